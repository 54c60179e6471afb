"""A position in a Pippin file, and errors that say where they are."""

from ..errors import Invalid
from .sums import SUM_SIZE, Buffer, checksum

LINE = 16


class Malformed(Invalid):
    def __init__(self, offset: int, reason: str) -> None:
        super().__init__(f"offset {offset}: {reason}")
        self.offset = offset
        self.reason = reason


def padded(data: bytes) -> bytes:
    return data + bytes(-len(data) % LINE)


def shown(data: bytes) -> str:
    """A marker or a block's name, fit for a message."""
    return repr(data.rstrip(b"\0")[:24])[1:]


class Reader:
    def __init__(self, data: Buffer, offset: int = 0) -> None:
        self.data = memoryview(data)
        self.offset = offset

    @property
    def left(self) -> int:
        return len(self.data) - self.offset

    def view(self, size: int) -> memoryview:
        if size > self.left:
            raise Malformed(self.offset, f"{size:,} bytes are needed, and {self.left:,} are left")
        self.offset += size
        return self.data[self.offset - size : self.offset]

    def take(self, size: int) -> bytes:
        return bytes(self.view(size))

    def peek(self, size: int) -> bytes:
        return bytes(self.data[self.offset : self.offset + size])

    def number(self, size: int) -> int:
        return int.from_bytes(self.view(size))

    def expect(self, marker: bytes) -> None:
        found = self.view(len(marker))
        if found != marker:
            raise Malformed(
                self.offset - len(marker), f"expected {shown(marker)}, found {shown(bytes(found))}"
            )

    def sized(self, width: int) -> memoryview:
        """A length of `width` bytes, that many bytes, and their padding."""
        start, size = self.offset, self.number(width)
        if size > self.left:
            raise Malformed(start, f"a length of {size:,} bytes runs past the end")
        data = self.view(size)
        padding = self.take(-size % LINE)
        if any(padding):
            raise Malformed(start, f"the padding that ends at offset {self.offset} isn't zeros")
        return data

    def close(self, start: int, what: str) -> None:
        """Read the checksum of all that has been read since `start`."""
        if checksum(self.data[start : self.offset]) != self.view(SUM_SIZE):
            raise Malformed(start, f"the {what} from here to {self.offset} fails its checksum")
