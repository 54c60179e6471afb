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
        await await_grant(node, replica)
        return
    if not replica.own_key:
        return
    if not force:
        if not replica.safe_to_write or replica.record.recovering:
            await _hear_from_peers(node, replica)
        await replica.fetch(
            lambda: not replica.behind and replica.feed.length >= replica.floor,
            lambda: _risk(
                replica, f"it had {replica.floor:,} entries, and no peer has sent them all"
            ),
        )
        if not replica.safe_to_write:  # what else peers have, such as a log's list of writers
            with trio.move_on_after(_ROUND_TRIP_LIMIT):
                await replica.until(lambda: not replica.downloads.busy)
    replica.floor, replica.safe_to_write = 0, True
    if replica.record.recovering or replica.record.restored or replica.record.floor:
        await replica.amend(recovering=False, restored=False, floor=0)


async def await_grant(node: "Node", replica: Replica) -> None:
    """If this node may not write, give a grant that is on its way time to arrive."""
    if not replica.feed.writable:
        await node.peers.catch_up(_ROUND_TRIP_LIMIT, replica)
        with trio.move_on_after(_START_GRACE):
            await replica.until(lambda: replica.feed.writable or not replica.downloads.busy)


async def _hear_from_peers(node: "Node", replica: Replica) -> None:
    def heard() -> bool:
        return any(channel.offer and channel.offer.length for channel in replica.channels)

    if replica.record.restored and not replica.record.recovering:
        with trio.move_on_at(node.started_at + RESTORE_GRACE):
            await replica.until(heard)
        if not replica.heard:
            log.warning("appending to a restored copy that no peer confirmed", feed=replica.name)
    young = node.started_at + _START_GRACE - trio.current_time()
    await node.peers.catch_up(max(young, _ROUND_TRIP_LIMIT), replica)
    if replica.record.recovering:
        await replica.fetch(
            heard, lambda: _risk(replica, "it is being recovered, and no peer has shown its head")
        )


def _risk(replica: Replica, why: str) -> str:
    return (
        f"writing to {replica.name} could fork it: {why}; connect a peer that has it,"
        " or use --force if nothing newer exists"
    )
