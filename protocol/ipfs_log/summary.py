"""How a node tells a peer what it holds, in a few kilobytes at any length.

The keys are cut into spans. A span either lists its entries, so that the peer can send the rest,
or has only a fingerprint, which the peer compares with its own. Spans that differ are cut finer.
"""

from bisect import bisect_right
from collections.abc import Collection, Iterable, Sequence
from hashlib import sha256
from typing import NamedTuple, Self

from ..limits import KIB

ID_SIZE = 16
RECENT = 128  # entries that are always listed
MAX_LISTED = 1024  # a span with more is cut rather than listed
FAN_OUT = 128
BUDGET = 128 * KIB  # for refining, which may pass it by one span's worth
MAX_SIZE = 192 * KIB

_SPAN_SIZE = 72  # on the wire, without ids
_MODULUS = 1 << 256


class Tally(NamedTuple):
    """A set of keys as their number and the sum of their hashes, so that tallies add up."""

    entries: int = 0
    total: int = 0

    @classmethod
    def of(cls, keys: Collection[bytes]) -> Self:
        return cls(len(keys), sum(map(int.from_bytes, keys)) % _MODULUS)

    def plus(self, other: "Tally") -> "Tally":
        return Tally(self.entries + other.entries, (self.total + other.total) % _MODULUS)

    def minus(self, other: "Tally") -> "Tally":
        return Tally(self.entries - other.entries, (self.total - other.total) % _MODULUS)

    @property
    def fingerprint(self) -> bytes:
        return sha256(self.entries.to_bytes(8) + self.total.to_bytes(32)).digest()[:ID_SIZE]


class Span(NamedTuple):
    """The entries held from the key `start` to where the next span starts."""

    start: bytes
    tally: Tally
    ids: bytes | None = None

    @classmethod
    def listing(cls, start: bytes, keys: Collection[bytes]) -> Self:
        return cls(start, Tally.of(keys), b"".join([key[-ID_SIZE:] for key in keys]))

    @classmethod
    def counting(cls, start: bytes, tally: Tally) -> Self:
        return cls(start, tally, None if tally.entries else b"")


def size_of(spans: Iterable[Span]) -> int:
    return sum(_SPAN_SIZE + len(span.ids or b"") for span in spans)


def holds(spans: Sequence[Span], key: bytes) -> bool | None:
    """Whether an entry is held, or None if its span isn't listed."""
    ids = spans[bisect_right(spans, key, key=lambda span: span.start) - 1].ids
    return None if ids is None else key[-ID_SIZE:] in ids


def with_keys(spans: Sequence[Span], keys: Iterable[bytes]) -> tuple[Span, ...]:
    """The same spans once more entries are held."""
    starts = [span.start for span in spans]
    added: dict[int, list[bytes]] = {}
    for key in keys:
        added.setdefault(bisect_right(starts, key) - 1, []).append(key)
    result = list(spans)
    room = MAX_SIZE - size_of(spans)
    for at, news in added.items():
        old, new = spans[at], Span.listing(b"", news)
        ids = None
        if old.ids is not None and new.ids and len(new.ids) <= room:
            ids = old.ids + new.ids
            room -= len(new.ids)
        result[at] = Span(old.start, old.tally.plus(new.tally), ids)
    return tuple(result)
