"""`status` for people: what needs attention first, fitted to the terminal."""

import contextlib
import sys
import time
from collections import Counter
from collections.abc import Iterator, Sequence

from rich.console import Console, Group, RenderableType
from rich.text import Text

from ...client import NoDaemon
from ...protocol.sizes import format_size
from ...protocol.text import printable
from .frame import Cli, Json, count_of

_STYLES = {
    "forked": "bold red",
    "error": "red",
    "waiting": "yellow",
    "syncing": "cyan",
    "synced": "green",
}
_URGENCY = list(_STYLES)
_WIDE = 76
_UNLIMITED = 10_000


def show(cli: Cli, feeds: Sequence[str]) -> None:
    console = _console()
    for line in render(cli.client.status(feeds), console.width, links=bool(feeds)):
        console.print(line, soft_wrap=True)


def watch(cli: Cli, feeds: Sequence[str]) -> None:
    """On a terminal, one screen kept fresh. Elsewhere, a new status every second."""
    with contextlib.suppress(KeyboardInterrupt):
        if cli.json or not sys.stdout.isatty():
            while True:
                if cli.json:
                    cli.result(cli.client.status(feeds))
                else:
                    show(cli, feeds)
                print(end="" if cli.json else "\n", flush=True)
                time.sleep(1)
        from rich.live import Live

        console = _console()
        cli.client.status(feeds)  # so that a wrong name or a missing daemon is said plainly
        with Live(console=console, screen=True, auto_refresh=False) as live:
            while True:
                live.update(_screen(cli, feeds, console), refresh=True)
                time.sleep(0.5)


def _console() -> Console:
    return Console(highlight=False, width=None if sys.stdout.isatty() else _UNLIMITED)


def _screen(cli: Cli, feeds: Sequence[str], console: Console) -> RenderableType:
    try:
        status = cli.client.status(feeds)
    except NoDaemon as error:
        return _text(f"{error}; waiting for it", "yellow")
    # Nothing scrolls here, so the feeds that need attention come first.
    status["feeds"].sort(key=lambda feed: _URGENCY.index(feed["state"]))
    lines = list(render(status, console.width, links=bool(feeds), summary_first=True))
    if len(lines) > console.height:
        hidden = len(lines) - console.height + 1
        lines[-hidden:] = [_text(f"… {hidden} more lines: see `replicad status`", "dim")]
    for line in lines:
        line.truncate(console.width, overflow="ellipsis")
    return Group(*lines)


def render(status: Json, width: int, *, links: bool, summary_first: bool = False) -> Iterator[Text]:
    yield Text.assemble(("node   ", "dim"), status["node"])
    yield Text.assemble(("listen ", "dim"), _text(status["listen"]))
    for problem in status["problems"]:
        yield _text(problem, "bold red")
    yield Text()
    yield from _peers(status["peers"], width)
    yield Text()
    feeds = status["feeds"]
    states = Counter(feed["state"] for feed in feeds)
    counts = (
        _text(f"{states[state]:,} {state}", _STYLES[state]) for state in _URGENCY if states[state]
    )
    summary = Text.assemble(count_of(len(feeds), "feed"), ": ", Text(", ").join(counts))
    if not feeds:
        yield _text("no feeds: make one with `replicad create NAME`", "dim")
    elif summary_first:
        yield summary
    yield from _feeds(feeds, width, links)
    if len(feeds) > 5 and not summary_first:
        yield summary
    if status["unfollowed"]:
        yield _text(
            f"unfollowed: {', '.join(feed['name'] for feed in status['unfollowed'])}", "dim"
        )


def _peers(peers: list[Json], width: int) -> Iterator[Text]:
    if not peers:
        yield _text("no peers: add one with `replicad connect HOST:PORT`", "dim")
        return
    rows: list[list[Text]] = []
    notes: list[list[Text]] = []
    for peer in peers:
        name = [_text((peer["id"] or "?")[:8]), _text(peer["address"])]
        if peer["connected"]:
            rates = f"↓ {format_size(peer['rate_in'])}/s  ↑ {format_size(peer['rate_out'])}/s"
            rows.append([*name, _text("up", "green"), _text(rates)])
            notes.append([])
        else:
            retry = (
                f"next try in {peer['retry_in']:.0f} s" if peer["retry_in"] >= 0.5 else "dialling"
            )
            rows.append([*name, _text("down", "red"), _text(retry)])
            notes.append([_text(peer["error"], "red")] if peer["error"] else [])
    yield from _table(["PEER", "ADDRESS", "STATE", "RATE"], rows, notes, width)


def _feeds(feeds: list[Json], width: int, links: bool) -> Iterator[Text]:
    wide, rows, notes = width >= _WIDE, [], []
    for feed in feeds:
        name, have, length = printable(feed["name"]), feed["have"], feed["length"]
        room = max(8, width // 4)
        held = f"{length:,}" if have == length else f"{have:,}/{length:,}"
        row = [
            Text(name if len(name) <= room else f"{name[: room // 2]}…{name[1 - room // 2 :]}"),
            _text(feed["kind"] + (" (rw)" if feed["writable"] else "")),
            _text(feed["state"], _STYLES[feed["state"]]),
            _text(f"{held} {_share(have, length)}" if have < length and wide else held),
            _holders(feed, brief=not wide or (len(feed["peers"]) > max(1, (width - 56) // 15))),
        ]
        rows.append(row if wide else [row[0], *row[2:]])
        notes.append([_text(feed["reason"], "red")] if feed["reason"] else [])
        if links:
            notes[-1] += [
                _text(feed["link"]),
                _text(f"selected: {', '.join(feed['selection']) or 'nothing'}"),
            ]
            notes[-1] += [
                _text(f"peer {p['id'][:8]} holds {p['have']:,} of {p['length']:,}")
                for p in feed["peers"]
            ]
    if feeds:
        titles = ["FEED", *(["KIND"] if wide else []), "STATE", "HELD", "PEERS"]
        yield from _table(titles, rows, notes, width)


def _holders(feed: Json, *, brief: bool) -> Text:
    """Answers: does the other side have everything?"""
    peers = feed["peers"]
    if not peers:
        return _text("none", "dim")
    if brief:
        complete = sum(peer["complete"] for peer in peers)
        return _text(
            f"{complete}/{len(peers)} full", "green" if complete == len(peers) else "yellow"
        )
    return Text(", ").join(
        _text(f"{peer['id'][:8]} all", "green")
        if peer["complete"]
        else _text(f"{peer['id'][:8]} {_share(peer['have'], feed['length'])}", "yellow")
        for peer in peers
    )


def _share(part: int, whole: int) -> str:
    return f"{min(99, 100 * part // max(1, whole))}%"


def _table(
    titles: list[str], rows: list[list[Text]], notes: list[list[Text]], width: int
) -> Iterator[Text]:
    """A line a row, so that lines can be counted and searched; notes go beneath their row."""
    header = [_text(title, "dim") for title in titles]
    widths = [max(cell.cell_len for cell in column) for column in zip(header, *rows, strict=True)]
    for row, beneath in zip([header, *rows], [[], *notes], strict=True):
        for cell, cell_width in zip(row[:-1], widths, strict=False):
            cell.pad_right(cell_width - cell.cell_len)
        if (line := Text("  ").join(row)).cell_len <= width or row is header:
            line.truncate(width)
            yield line
        else:
            yield Text("  ").join(row[:-1])
            beneath = [row[-1], *beneath]
        yield from (Text.assemble("  ", note) for note in beneath)


def _text(content: str, style: str = "") -> Text:
    return Text(printable(content), style)
