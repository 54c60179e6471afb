"""A follower's cap on the disk space of one feed's folder."""

from pathlib import Path

from ..protocol.errors import Refused
from ..protocol.sizes import format_size
from .disk import space_used

_WORST_GROWTH = 32  # bytes on disk for each byte received, with tiny entries and their hashes


class OverQuota(Refused):
    pass


class Quota:
    def __init__(self, folder: Path, limit: int | None) -> None:
        self._folder = folder
        self._limit = limit
        self._at_most: int | None = None

    @property
    def parts_at_once(self) -> int | None:
        return None if self._limit is None else 1

    def reserve(self, size: int) -> None:
        """Raises `OverQuota` unless `size` more bytes fit. Measures only when they may not."""
        if self._limit is None:
            return
        if self._at_most is None or self._at_most + size > self._limit:
            self._at_most = space_used(self._folder)
        if self._at_most + size > self._limit:
            raise OverQuota(
                f"the feed has reached its cap of {format_size(self._limit)}:"
                " follow it with a higher --max-bytes, or clear a range"
            )
        self._at_most += _WORST_GROWTH * size
