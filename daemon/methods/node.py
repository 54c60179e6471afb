"""Control methods for the node as a whole."""

from ...protocol.address import Address
from ...protocol.keys import parse_key
from ..status import Json, node_status
from .call import Call, Params, method


class Status(Params):
    feeds: list[str] | None = None


class Connect(Params):
    address: str
    id: str | None = None


class Disconnect(Params):
    peer: str


@method("status")
async def status(call: Call, params: Status) -> Json:
    chosen = [call.node.feeds.find(feed) for feed in params.feeds or ()]
    return node_status(call.node, chosen)


@method("connect")
async def connect(call: Call, params: Connect) -> Json:
    address = Address.parse(params.address)
    pinned = None if params.id is None else parse_key(params.id)
    session = await call.node.contacts.connect(address, pinned)
    return {"id": session.peer_id.hex(), "address": str(address)}


@method("disconnect")
async def disconnect(call: Call, params: Disconnect) -> Json:
    return {"configured": await call.node.contacts.disconnect(params.peer)}


@method("reload")
async def reload(call: Call, params: Params) -> Json:
    await call.reload()
    return {"needs_restart": call.node.needs_restart}


@method("stop")
async def stop(call: Call, params: Params) -> Json:
    """The control server stops the node, once this answer is out."""
    return {}
