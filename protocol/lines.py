"""Splitting a stream of bytes into lines."""

from collections.abc import Iterable, Iterator

from .errors import Invalid
from .limits import MAX_ENTRY


def split_lines(data: bytes) -> list[bytes]:
    """The lines of `data`, which ends with one, without their LF or CRLF."""
    return data.replace(b"\r\n", b"\n").split(b"\n")[:-1]


def line_batches(chunks: Iterable[bytes], limit: int = MAX_ENTRY) -> Iterator[list[bytes]]:
    """The lines that each chunk completes. A last line needs no newline."""
    rest, count = b"", 0
    for chunk in chunks:
        whole, newline, rest = (rest + chunk).rpartition(b"\n")
        if lines := split_lines(whole + newline):
            count += len(lines)
            yield lines
        if len(rest) > limit:
            raise Invalid(f"line {count + 1:,} is over the limit of {limit:,} bytes: use --file")
    if rest:
        # A lone CR is part of a line, unless the whole input has no other line end.
        last = rest.removesuffix(b"\r")
        yield [last] if count else last.split(b"\r")
