"""Reading a log file line by line, through rotation and truncation, from a saved position."""

import contextlib
import gzip
import json
import os
import re
import time
import zlib
from collections.abc import Callable
from dataclasses import asdict, dataclass
from hashlib import sha256
from pathlib import Path
from typing import BinaryIO, cast

from ...protocol.errors import Refused
from ...protocol.limits import MAX_ENTRY, MIB
from ...protocol.text import detect_encoding

_SAMPLE = 512
_MAX_LINES = 4096
_QUIET = 1.0  # a writer may go on with a renamed file until it is told to reopen
_UNREADABLE = (OSError, EOFError, zlib.error)


@dataclass(frozen=True)
class _Place:
    """A file is known by its content, since copying or compressing gives it a new inode."""

    offset: int = 0
    digest: str = ""
    """Of the file's first bytes, and of those just before `offset`."""
    inode: int = 0
    time: int = 0
    """When the file was last changed, in nanoseconds."""


class LogFile:
    def __init__(self, path: Path, position: str | None, warn: Callable[[str], None]) -> None:
        self._path = path
        self._warn = warn
        self._file: BinaryIO | None = None
        self._place = _Place(**json.loads(position)) if position else _Place()
        self._recorded = position is not None
        self._quiet_since: float | None = None

    @property
    def position(self) -> str:
        return json.dumps(asdict(self._place))

    def close(self) -> None:
        if self._file:
            self._file.close()
            self._file = None

    def read_lines(self, skip: int) -> list[bytes] | None:
        """The next lines of one file less the first `skip`, or None if there are none yet.

        An empty list is a move to another file, which must be recorded before its lines are.
        """
        if self._file is None or not self._is_place_in(self._file):
            self.close()
            self._file = self._find_place()
            if self._file is None:
                return self._move_on(lost=self._recorded)
        data, finished = self._read(), False
        lines, size = self._split(data, skip)
        if not lines:
            if not self._is_superseded():
                return None
            data, finished = self._read(), True
            lines, size = self._split(data, skip, to_the_end=True)
        if not self._is_place_in(self._file):  # cut while it was being read
            return None
        if lines:
            self._advance(self._place.offset + size)
            self._quiet_since = self._quiet_since if finished else None
            return lines[skip:]
        return self._move_on(lost=False)

    def _read(self) -> bytes:
        assert self._file
        self._file.seek(self._place.offset)
        data = self._file.read(MIB)
        return data if len(data) < MIB or b"\n" in data else data + self._file.read(MAX_ENTRY)

    def _split(
        self, data: bytes, skip: int, *, to_the_end: bool = False
    ) -> tuple[list[bytes], int]:
        """Whole lines as UTF-8, and the bytes that they took."""
        assert self._file
        self._file.seek(0)
        encoding, mark_size = detect_encoding(self._file.read(8))
        newline = "\n".encode(encoding)
        lines: list[bytes] = []
        start = mark_size if self._place.offset == 0 else 0
        search = start
        while len(lines) < skip + _MAX_LINES and start < len(data):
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

    def _advance(self, offset: int) -> None:
        assert self._file
        found = os.fstat(self._file.fileno())
        self._place = _Place(offset, _digest(self._file, offset), found.st_ino, found.st_mtime_ns)

    def _is_place_in(self, file: BinaryIO) -> bool:
        if not self._place.offset:
            return os.fstat(file.fileno()).st_ino == self._place.inode
        return _digest(file, self._place.offset) == self._place.digest

    def _find_place(self) -> BinaryIO | None:
        """The file that we were reading, under whatever name it has now."""
        candidates = [self._path, *reversed(self._rotated())] if self._recorded else []
        for path in sorted(candidates, key=lambda path: _inode(path) != self._place.inode):
            with contextlib.suppress(*_UNREADABLE), contextlib.ExitStack() as stack:
                file = stack.enter_context(_open(path))
                if self._is_place_in(file):
                    stack.pop_all()
                    return file
        return None

    def _is_superseded(self) -> bool:
        """Whether our file has been rotated away, and its writer has moved on."""
        assert self._file
        if _inode(self._path) in (None, os.fstat(self._file.fileno()).st_ino):
            return False
        self._quiet_since = self._quiet_since or time.monotonic()
        return time.monotonic() - self._quiet_since >= _QUIET

    def _move_on(self, *, lost: bool) -> list[bytes] | None:
        """To the start of the oldest file that is newer than the one just read."""
        after, ours = self._place.time, None
        if self._file:
            found = os.fstat(self._file.fileno())
            after, ours = found.st_mtime_ns, found.st_ino
        rotated = self._rotated() if self._recorded else []
        inodes = [_inode(path) for path in rotated]
        if ours in inodes:
            newer = rotated[inodes.index(ours) + 1 :]
        else:
            newer = [path for path in rotated if path.stat().st_mtime_ns > after]
        try:
            file = _open([*newer, self._path][0])
        except FileNotFoundError:
            return None
        if lost and self._place.offset:
            self._warn(f"{self._path} was truncated or replaced: going on with what is there now")
        self.close()
        self._file, self._recorded, self._quiet_since = file, True, None
        self._place = _Place(inode=os.fstat(file.fileno()).st_ino, time=after)
        return []

    def _rotated(self) -> list[Path]:
        """Such as app.log.2.gz, app.log-20260101 and app.1.log, oldest first."""
        stem, suffix = re.escape(self._path.stem), re.escape(self._path.suffix)
        stamp = r"[.-][0-9][0-9T_.-]*"
        pattern = re.compile(rf"(?:{stem}{suffix}(?:{stamp}|\.old)|{stem}{stamp}{suffix})(?:\.gz)?")
        found = []
        for path in self._path.parent.glob("*"):
            # While both exist, the compressed one is still being written.
            if pattern.fullmatch(path.name) and not (
                path.suffix == ".gz" and path.with_suffix("").exists()
            ):
                with contextlib.suppress(FileNotFoundError):
                    counter = re.search(
                        r"\.([0-9]{1,3})(?:\.|$)", path.name[len(self._path.stem) :]
                    )
                    found.append(
                        (path.stat().st_mtime_ns, -int(counter[1]) if counter else 0, path)
                    )
        return [path for *_, path in sorted(found)]


def _open(path: Path) -> BinaryIO:
    # Unbuffered, or a truncation could hide behind bytes read earlier.
    return cast(
        BinaryIO, gzip.open(path) if path.suffix == ".gz" else open(path, "rb", buffering=0)
    )


def _inode(path: Path) -> int | None:
    try:
        return path.stat().st_ino
    except FileNotFoundError:
        return None


def _digest(file: BinaryIO, offset: int) -> str:
    size = min(offset, _SAMPLE)
    file.seek(0)
    start = file.read(size)
    file.seek(offset - size)
    return sha256(start + file.read(size)).hexdigest()[:32]
