"""Small JSON files of state: what a node must remember that no feed's folder can tell it."""

from pathlib import Path
from typing import TypeVar

import msgspec

from ..protocol.errors import Damaged, Invalid
from ..protocol.text import decode_text
from .disk import Disk

T = TypeVar("T")


def save(disk: Disk, path: Path, value: object) -> None:
    """All or nothing, and readable by this user only."""
    disk.make_folder(path.parent, 0o700)
    disk.write_file(path, msgspec.json.format(msgspec.json.encode(value)) + b"\n", 0o600)


def load(path: Path, shape: type[T]) -> T | None:
    try:
        with open(path, "rb", buffering=0) as file:
            return msgspec.json.decode(decode_text(file.read()), type=shape)
    except FileNotFoundError:
        return None
    except (msgspec.DecodeError, Invalid, RecursionError) as error:
        raise Damaged(f"{path} is damaged ({error})") from None
