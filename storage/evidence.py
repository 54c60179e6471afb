"""The file that proves a fork to anyone, with no node and no other files."""

from pathlib import Path

from msgspec import Struct

from ..protocol import cbor
from ..protocol.errors import Invalid
from ..protocol.limits import MAX_CBOR
from .links import Link

_MAGIC = b"replicad-fork-1\n"


class _Evidence(Struct):
    link: str
    evidence: bytes


def encode(link: Link, evidence: bytes) -> bytes:
    return _MAGIC + cbor.encode(_Evidence(str(link), evidence))


def recognises(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(_MAGIC)) == _MAGIC


def read(path: Path) -> tuple[Link, bytes]:
    """The feed and its evidence, which is yet to be checked."""
    with path.open("rb") as file:
        if file.read(len(_MAGIC)) != _MAGIC:
            raise Invalid(f"{path} is not evidence of a fork")
        found = cbor.decode(file.read(MAX_CBOR + 1), _Evidence)
    return Link.parse(found.link), found.evidence
