"""Deciding that it is safe to write: a stale copy that appends would fork its feed for ever."""

from typing import TYPE_CHECKING

import structlog
import trio

from .peers import LAST_REDIAL
from .replica import Replica

if TYPE_CHECKING:
    from .node import Node

log = structlog.get_logger()

RESTORE_GRACE = LAST_REDIAL + 2
"""How long a restored copy waits for peers: enough for each to have redialled."""
_START_GRACE = 5.0
_ROUND_TRIP_LIMIT = 2.0


async def prepare_to_write(node: "Node", replica: Replica, *, force: bool = False) -> None:
    """Call before each write. `force` takes this copy for the newest there is."""
    replica.check_not_forked()
    if not replica.link.kind.single_writer:
        if not replica.feed.writable:  # a grant may be on its way
            await node.peers.catch_up(_ROUND_TRIP_LIMIT)
            with trio.move_on_after(_START_GRACE):
                await replica.until(lambda: replica.feed.writable or not replica.downloads.busy)
        return
    if not replica.own_key:
        return
    record = replica.record
    if not force:
        if not replica.safe_to_write or record.recovering:
            await _hear_from_peers(node, replica)
        if replica.behind or replica.feed.length < record.floor:
            await replica.fetch(
                lambda: not replica.behind and replica.feed.length >= record.floor,
                lambda: _risk(
                    replica, "it was longer than this copy, and no peer has sent the rest"
                ),
            )
    if record.recovering or record.floor:
        await replica.amend(recovering=False, floor=0)
    replica.safe_to_write = True


async def _hear_from_peers(node: "Node", replica: Replica) -> None:
    def heard() -> bool:
        return any(channel.offer and channel.offer.length for channel in replica.channels)

    if node.folder.restored and not replica.record.recovering:
        with trio.move_on_at(node.started_at + RESTORE_GRACE):
            await replica.until(heard)
        if not heard():
            log.warning("appending to a restored copy that no peer confirmed", feed=replica.name)
    young = node.started_at + _START_GRACE - trio.current_time()
    await node.peers.catch_up(max(young, _ROUND_TRIP_LIMIT))
    if replica.record.recovering:
        await replica.fetch(
            heard, lambda: _risk(replica, "it is being recovered, and no peer has shown its head")
        )


def _risk(replica: Replica, why: str) -> str:
    return (
        f"writing to {replica.name} could fork it: {why}; connect a peer that has it,"
        " or use --force if nothing newer exists"
    )
