"""Whole files, and their names."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from .commit import Commit, read_commit
from .header import LOG_FILE, SNAPSHOT_FILE, read_header
from .reader import Malformed, Reader
from .sums import Buffer

SUFFIXES = (".pip", ".piplog")
_NAME = re.compile(r"(?:(.*)-)?ss([0-9]{1,18})(?:\.pip|-cl([0-9]{1,18})\.piplog)", re.I | re.S)


class FileName(NamedTuple):
    """Sorts in the order in which files are read."""

    base: str
    snapshot: int
    log: int = -1
    """-1 for the snapshot itself."""

    @property
    def type(self) -> bytes:
        return SNAPSHOT_FILE if self.log < 0 else LOG_FILE

    def __str__(self) -> str:
        start = f"{self.base}-ss{self.snapshot}" if self.base else f"ss{self.snapshot}"
        return f"{start}.pip" if self.log < 0 else f"{start}-cl{self.log}.piplog"


def parse_name(name: str) -> FileName | None:
    match = _NAME.fullmatch(name)
    return FileName(match[1] or "", int(match[2]), int(match[3] or -1)) if match else None


class PippinFile:
    """Raises `Malformed`: for the header at once, and for the rest while iterating."""

    def __init__(self, data: Buffer) -> None:
        reader = Reader(data)
        self.type, self.version, self.header = read_header(reader)
        self._data, self._start = data, reader.offset

    def __iter__(self) -> Iterator[tuple[int, Commit]]:
        """The snapshot, or each commit, with its offset."""
        reader = Reader(self._data, self._start)
        if self.type == SNAPSHOT_FILE:
            snapshot = self._read(reader)
            if reader.left:
                raise Malformed(reader.offset, f"{reader.left:,} bytes follow the snapshot")
            yield self._start, snapshot
        while reader.left:
            yield reader.offset, self._read(reader)

    def _read(self, reader: Reader) -> Commit:
        start, commit = reader.offset, read_commit(reader, self.version)
        if commit.outline.is_snapshot != (self.type == SNAPSHOT_FILE):
            raise Malformed(start, "a snapshot belongs in a .pip file, and a commit in a .piplog")
        return commit
