"""Reading a log file line by line, through rotation and truncation, from a saved position."""

import contextlib
import json
import os
import time
import zlib
from collections.abc import Callable
from dataclasses import asdict, dataclass
from hashlib import sha256
from pathlib import Path
from typing import BinaryIO

from ...protocol.errors import Refused
from ...protocol.limits import MAX_ENTRY, MIB
from ...protocol.text import detect_encoding
from .rotation import families, open_log

_SAMPLE = 512
_MAX_LINES = 4096
_QUIET = 1.0  # a writer may go on with a renamed file until it is told to reopen
_UNREADABLE = (OSError, EOFError, zlib.error)


@dataclass(frozen=True)
class _Place:
    """A file is known by its content, since copying or compressing gives it a new inode."""

    time: int
    """When the file was last changed, in nanoseconds."""
    offset: int = 0
    known: int = 0
    """How many of the file's bytes have been seen. 0 is a place before any file."""
    digest: str = ""
    inode: int = 0

    @classmethod
    def at(cls, file: BinaryIO, offset: int, known: int) -> "_Place":
        found = os.fstat(file.fileno())
        return cls(found.st_mtime_ns, offset, known, _digest(file, known), found.st_ino)

    def is_in(self, file: BinaryIO) -> bool:
        return self.known > 0 and _digest(file, self.known) == self.digest


class LogFile:
    def __init__(self, path: Path, position: str | None, warn: Callable[[str], None]) -> None:
        self._path = path
        self._warn = warn
        self._file: BinaryIO | None = None
        self._place = _Place(**json.loads(position)) if position else None
        self._quiet_since: float | None = None

    @property
    def position(self) -> str:
        assert self._place
        return json.dumps(asdict(self._place))

    def close(self) -> None:
        if self._file:
            self._file.close()
            self._file = None

    def read_lines(self, skip: int) -> list[bytes] | None:
        """The next lines of one file less the first `skip`, or None if there are none yet.

        An empty list is a move to another file, which must be recorded before its lines are.
        """
        if self._place is None:  # files rotated before now aren't ours to ship
            rotated = (file.changed for family in families(self._path) for file in family)
            self._place = _Place(max(rotated, default=0))
            return []
        place = self._place
        if self._file is None or not place.is_in(self._file):
            self.close()
            self._file = self._find(place)
        if self._file is None:
            return self._move_on(place)
        file = self._file
        lines, size = self._read(file, place.offset, skip + _MAX_LINES, to_the_end=False)
        if lines:
            self._quiet_since = None
        elif self._is_superseded(file):
            lines, size = self._read(file, place.offset, skip + _MAX_LINES, to_the_end=True)
            if not lines:
                return self._move_on(place)
        after = _Place.at(file, place.offset + size, max(place.known, place.offset + size))
        if not lines or not place.is_in(file):  # it may have been cut while it was being read
            return None
        self._place = after
        return lines[skip:]

    def _read(
        self, file: BinaryIO, offset: int, most: int, *, to_the_end: bool
    ) -> tuple[list[bytes], int]:
        """Whole lines as UTF-8, and the bytes that they took."""
        file.seek(0)
        encoding, mark_size = detect_encoding(file.read(8))
        file.seek(offset)
        newline, data = "\n".encode(encoding), file.read(MIB)
        if len(data) == MIB and newline not in data:
            data += file.read(MAX_ENTRY)
        lines: list[bytes] = []
        start = search = mark_size if offset == 0 else 0
        while len(lines) < most and start < len(data):
            end = data.find(newline, search)
            if end >= 0 and (end - start) % len(newline):  # inside a wider character
                search = end + 1
                continue
            if end < 0:
                if len(data) - start > MAX_ENTRY:
                    raise Refused(f"{self._path} has a line over the limit of {MAX_ENTRY:,} bytes")
                if not to_the_end or lines:
                    break
                end = len(data)
            line = data[start:end]
            if encoding != "utf-8":
                line = line.decode(encoding, "replace").encode()
            lines.append(line.removesuffix(b"\r"))
            start = search = min(len(data), end + len(newline))
        return lines, start

    def _find(self, place: _Place) -> BinaryIO | None:
        """The file that we were reading, under whatever name it has now."""
        rotated = (file.path for family in families(self._path) for file in reversed(family))
        path = _holding(place, [self._path, *rotated])
        with contextlib.suppress(FileNotFoundError):
            return open_log(path) if path else None
        return None

    def _is_superseded(self, file: BinaryIO) -> bool:
        """Whether our file has been rotated away, and its writer has moved on."""
        if _inode(self._path) in (None, os.fstat(file.fileno()).st_ino):
            return False
        self._quiet_since = self._quiet_since or time.monotonic()
        return time.monotonic() - self._quiet_since >= _QUIET

    def _move_on(self, place: _Place) -> list[bytes] | None:
        """To the start of the next file, once it has some content to be known by."""
        found = families(self._path)
        for family in found:
            paths = [file.path for file in family]
            if ours := _holding(place, paths[::-1]):
                newer = paths[paths.index(ours) + 1 :]
                break
        else:
            newer = [file.path for file in found[0] if file.changed > place.time]
        for path in [*newer, self._path]:
            try:
                with open_log(path) as file:
                    known = len(file.read(_SAMPLE))
                    start = _Place.at(file, 0, known)
            except FileNotFoundError:
                return None  # a rotation is under way
            if known:
                if place.known and not self._file:
                    self._warn(f"{self._path} was truncated or replaced: going on from its start")
                self.close()
                self._place, self._quiet_since = start, None
                return []
        return None


def _holding(place: _Place, paths: list[Path]) -> Path | None:
    for path in sorted(paths, key=lambda path: _inode(path) != place.inode) if place.known else ():
        with contextlib.suppress(*_UNREADABLE), open_log(path) as file:
            if place.is_in(file):
                return path
    return None


def _inode(path: Path) -> int | None:
    try:
        return path.stat().st_ino
    except FileNotFoundError:
        return None


def _digest(file: BinaryIO, known: int) -> str:
    """Of both ends of the file's first `known` bytes."""
    size = min(known, _SAMPLE)
    file.seek(0)
    start = file.read(size)
    file.seek(known - size)
    return sha256(start + file.read(size)).hexdigest()[:32]
