"""Commands that write and read entries."""

import base64
import contextlib
import json
import os
import stat
import sys
from collections.abc import Iterable, Iterator
from functools import partial

import click

from ...client import ClientError, Entry
from ...client.client import batches
from ...protocol.errors import Invalid, ReplicadError
from ...protocol.limits import KIB, MAX_ENTRY
from ...protocol.lines import line_batches
from ...protocol.text import as_utf8
from .feeds import size
from .frame import (
    Cli,
    Json,
    OnProgress,
    command,
    count_of,
    feed_argument,
    force_option,
    pass_cli,
    read_stdin,
)

_CHUNK = 64 * KIB


@command(
    "append",
    'replicad append notes "first entry" "second entry"\n'
    "dmesg | replicad append notes --lines\n"
    "replicad append video --file film.mkv\n"
    "replicad append audit --tail /var/log/auth.log",
)
@feed_argument
@click.argument("values", metavar="[VALUE]...", nargs=-1)
@click.option("--lines", is_flag=True, help="An entry for each line of standard input.")
@click.option("--from-json", is_flag=True, help="An entry for each line from `cat --json`.")
@click.option("--file", type=click.Path(allow_dash=True), help="An entry for each chunk of a file.")
@click.option("--chunk", metavar="BYTES", callback=size, help="A chunk's size. Default: 64KiB.")
@click.option("--tail", type=click.Path(), help="An entry for each line of a growing file.")
@force_option
@pass_cli
def append(
    cli: Cli,
    feed: str,
    values: tuple[str, ...],
    lines: bool,
    from_json: bool,
    file: str | None,
    chunk: int | None,
    tail: str | None,
    force: bool,
) -> None:
    """Add entries to a feed. They are on disk when this returns."""
    if sum([bool(values), lines, from_json, file is not None, tail is not None]) != 1:
        raise click.UsageError("Give values, or one of --lines, --from-json, --file and --tail.")
    if chunk is not None and (file is None or not 0 < chunk <= MAX_ENTRY):
        raise click.UsageError(f"--chunk goes with --file, and is from 1 to {MAX_ENTRY} bytes.")
    if tail is not None:
        from .tail import ship

        ship(cli, feed, tail, force)
    elif file is not None:
        with click.open_file(file, "rb") as source, cli.progress("appending", in_bytes=True) as bar:
            found = os.fstat(source.fileno())
            total = found.st_size if stat.S_ISREG(found.st_mode) else 0
            chunks = iter(partial(source.read, chunk or _CHUNK), b"")
            done = _append_all(cli, feed, batches(chunks), force, bar, total)
    elif from_json:
        done = _append_all(cli, feed, batches(_payloads(as_utf8(read_stdin()))), force)
    elif lines:
        arriving = (
            batch for found in line_batches(as_utf8(read_stdin())) for batch in batches(found)
        )
        done = _append_all(cli, feed, arriving, force)
    else:
        done = _append_all(cli, feed, batches(map(os.fsencode, values)), force)
    if tail is None:
        cli.result(
            done,
            f"appended {count_of(done['added'], 'entry', 'entries')}; length {done['length']:,}",
        )


def _payloads(chunks: Iterable[bytes]) -> Iterator[bytes]:
    # Escaped, the largest entry is six times as long.
    lines = (line for found in line_batches(chunks, 6 * MAX_ENTRY + KIB) for line in found)
    for number, line in enumerate(lines, 1):
        try:
            if line.strip():
                yield _payload(json.loads(line))
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
            raise Invalid(f'line {number:,} is no JSON object with "text" or "base64"') from None


def _payload(entry: Json) -> bytes:
    text: str | None = entry.get("text")
    return base64.b64decode(entry["base64"], validate=True) if text is None else text.encode()


def _append_all(
    cli: Cli,
    feed: str,
    batched: Iterable[list[bytes]],
    force: bool,
    bar: OnProgress | None = None,
    total: int = 0,
) -> Json:
    done, added, sent = None, 0, 0
    try:
        for batch in batched:
            done = cli.client.append(feed, batch, force=force)
            added, sent = added + len(batch), sent + sum(map(len, batch))
            if bar:
                bar(sent, total)
    except (ClientError, ReplicadError, OSError, KeyboardInterrupt):
        if added:
            cli.note(f"the first {count_of(added, 'entry was', 'entries were')} appended")
        raise
    return (done or cli.client.append(feed, [], force=force)) | {"added": added}


@command(
    "cat",
    "replicad cat notes --lines\nreplicad cat video > film.mkv\n"
    "replicad cat notes --range 100: --lines --follow",
)
@feed_argument
@click.option(
    "--range", "range_", metavar="A:B", help="These entries, fetched if they aren't held."
)
@click.option("--lines", is_flag=True, help="End each entry with a newline.")
@click.option("--follow", is_flag=True, help="Go on printing entries as they arrive.")
@click.option("--entry", metavar="ID", help="One entry, for kinds whose entries have ids.")
@pass_cli
def cat(
    cli: Cli, feed: str, range_: str | None, lines: bool, follow: bool, entry: str | None
) -> None:
    """Print a feed's entries."""
    end = b"\n" if lines else b""
    if entry is not None:
        if range_ is not None or follow:
            raise click.UsageError("--entry goes with neither --range nor --follow.")
        found = cli.client.entry(feed, entry)
        cli.write(json.dumps(found).encode() + b"\n" if cli.json else _payload(found) + end)
        return
    pages = cli.client.pages(feed, range_, follow=follow, details=cli.json)
    quiet = follow or not stat.S_ISREG(os.fstat(sys.stdout.fileno()).st_mode)
    with (
        contextlib.suppress(*[KeyboardInterrupt] if follow else []),  # the usual way to end it
        contextlib.nullcontext() if quiet else cli.progress(feed, in_bytes=True) as bar,
    ):
        written, page = 0, None
        for page in pages:
            if cli.json:
                data = "".join(json.dumps(_as_json(one)) + "\n" for one in page).encode()
            else:
                data = end.join(one.payload for one in page) + end
            cli.write(data)
            if bar:
                bar(written := written + len(data), 0)
        if range_ and page is None and sys.stderr.isatty():
            length = cli.client.status([feed])["feeds"][0]["length"]
            cli.note(f"nothing is in that range: the length of {feed} is {length:,}")


def _as_json(entry: Entry) -> Json:
    try:
        content = {"text": entry.payload.decode()}
    except UnicodeDecodeError:
        content = {"base64": base64.b64encode(entry.payload).decode()}
    return {"index": entry.position, **content, **entry.details}


COMMANDS = (append, cat)
