"""The older files that log rotation leaves beside a log."""

import contextlib
import gzip
import re
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import BinaryIO, cast

_COUNTER = r"\.(?P<counter>[0-9]{1,3})"
_DATE = r"[._-](?P<date>[0-9]{4}-?[0-9]{2}[0-9T_.:-]*)"


@dataclass(frozen=True)
class Rotated:
    path: Path
    changed: int
    """In nanoseconds. Compressing a file may or may not have kept this."""
    counter: int
    date: str


def families(log: Path) -> list[list[Rotated]]:
    """A list for each way of naming, oldest file first.

    Names like app.1.log come last. They may as well be another live log, so they count only
    when the file that was being read is among them.
    """
    name, stem, suffix = map(re.escape, (log.name, log.stem, log.suffix))
    siblings = list(log.parent.glob("*"))
    patterns = [rf"{name}(?:{_COUNTER}|{_DATE}|\.old)", rf"{stem}(?:{_COUNTER}|{_DATE}){suffix}"]
    return [_in_order(_matching(siblings, rf"{pattern}(?:\.gz)?")) for pattern in patterns]


def open_log(path: Path) -> BinaryIO:
    if path.suffix == ".gz":
        return cast(BinaryIO, gzip.open(path))
    # Unbuffered, or a truncation could hide behind bytes read earlier.
    return open(path, "rb", buffering=0)


def _matching(paths: list[Path], pattern: str) -> list[Rotated]:
    found = []
    for path in paths:
        match = re.fullmatch(pattern, path.name)
        # While both exist, the compressed one is still being written.
        if match and not (path.suffix == ".gz" and path.with_suffix("").exists()):
            with contextlib.suppress(FileNotFoundError):
                counter, date = int(match["counter"] or 0), match["date"] or ""
                found.append(Rotated(path, path.stat().st_mtime_ns, counter, date))
    return found


def _in_order(files: list[Rotated]) -> list[Rotated]:
    """By name, since times mislead. A higher counter is older, unless the times all disagree."""
    plain = sorted((f.counter, f.changed) for f in files if f.counter and f.path.suffix != ".gz")
    upward = len(plain) > 1 and all(a[1] < b[1] for a, b in pairwise(plain))
    return sorted(files, key=lambda f: (not f.date, f.date, f.counter if upward else -f.counter))
