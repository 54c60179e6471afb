"""Small JSON files of state: what a node must remember that no feed's folder can tell it."""

import os
from pathlib import Path
from typing import TypeVar

import msgspec

from ..protocol.errors import Damaged, Invalid
from ..protocol.text import decode_text
from .disk import Disk, read_whole

T = TypeVar("T")


def save(disk: Disk, path: Path, value: object) -> None:
    """All or nothing, and readable by this user only."""
    disk.make_folder(path.parent, 0o700)
    disk.write_file(path, msgspec.json.format(msgspec.json.encode(value)) + b"\n", 0o600)


def load(path: Path | str, shape: type[T]) -> T | None:
    if (content := read_whole(path)) is None:
        return None
    try:
        return msgspec.json.decode(decode_text(content), type=shape)
    except (msgspec.DecodeError, Invalid, RecursionError) as error:
        raise Damaged(f"{path} is damaged ({error})") from None


def names_in(folder: Path) -> list[str]:
    """Of the files of state in a folder, without their suffix, in order."""
    try:
        names = os.listdir(folder)
    except (FileNotFoundError, NotADirectoryError):
        return []
    return sorted(n.removesuffix(".json") for n in names if n.endswith(".json") and n[0] != ".")
