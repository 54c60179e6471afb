"""The bytes of SLEEP files: their headers, and the pages of the bitfield."""

import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass

from ..errors import Invalid
from ..ranges import Ranges

HEADER_SIZE = 32
_HEADER = struct.Struct(">3sBBHB24s")
_MAGIC = b"\x05\x02\x57"
_SET_BYTES = re.compile(rb"\xff+|[^\x00\xff]")


@dataclass(frozen=True)
class Layout:
    """One of the three files that have a header."""

    name: str
    type: int
    entry_size: int
    algorithm: bytes

    def header(self) -> bytes:
        name = self.algorithm
        return _HEADER.pack(_MAGIC, self.type, 0, self.entry_size, len(name), name)

    def offset(self, entry: int) -> int:
        return HEADER_SIZE + entry * self.entry_size

    def read_header(self, data: bytes) -> "Layout":
        """This layout, with the page size that a bitfield's header gives."""
        if len(data) < HEADER_SIZE:
            raise Invalid(f"{self.name} has {len(data)} bytes, less than a SLEEP header")
        magic, type_, version, entry_size, name_size, padded = _HEADER.unpack_from(data)
        pages = self is BITFIELD and entry_size >= INDEX_AT
        for what, found, expected in (
            ("magic bytes", magic, _MAGIC),
            ("file type", type_, self.type),
            ("version", version, 0),
            ("entry size", entry_size, entry_size if pages else self.entry_size),
            ("algorithm", padded[:name_size], self.algorithm),
        ):
            if found != expected:
                raise Invalid(f"{self.name} has the {what} {found!r}, not {expected!r}")
        return Layout(self.name, self.type, entry_size, self.algorithm)


BITFIELD = Layout("bitfield", 0, 3328, b"")
SIGNATURES = Layout("signatures", 1, 64, b"Ed25519")
TREE = Layout("tree", 2, 40, b"BLAKE2b")


@dataclass(frozen=True)
class Bits:
    """Where one set of bits lies in each page of the bitfield. The high bit of a byte is first."""

    at: int
    size: int

    def pages(self, members: Ranges) -> Ranges:
        per_page = 8 * self.size
        return Ranges((start // per_page, -(-stop // per_page)) for start, stop in members)

    def encode(self, members: Ranges, page: int) -> bytes:
        first, end = 8 * self.size * page, 8 * self.size * (page + 1)
        bits = 0
        for start, stop in members.within(first, end):
            bits |= (1 << stop - start) - 1 << end - stop
        return bits.to_bytes(self.size)

    def decode(self, data: bytes, page: int) -> Iterator[tuple[int, int]]:
        first = 8 * self.size * page
        for match in _SET_BYTES.finditer(data[self.at : self.at + self.size].rstrip(b"\0")):
            start, byte = first + 8 * match.start(), match[0][0]
            if byte == 0xFF:
                yield start, first + 8 * match.end()
            else:
                yield from ((start + n, start + n + 1) for n in range(8) if byte & 0x80 >> n)


BLOCK_BITS = Bits(0, 1024)
NODE_BITS = Bits(1024, 2048)
INDEX_AT = 3072


def encode_page(layout: Layout, blocks: Ranges, nodes: Ranges, page: int) -> bytes:
    # The index only lets hypercore skip over full stretches; zeros make it look at each.
    bits = BLOCK_BITS.encode(blocks, page) + NODE_BITS.encode(nodes, page)
    return bits.ljust(layout.entry_size, b"\0")
