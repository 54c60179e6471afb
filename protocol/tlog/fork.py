"""Evidence that a log signed two histories: each head, and the root it had at one same size."""

from ..errors import Forked, Invalid
from ..keys import PublicKey
from . import merkle
from .heads import Head
from .items import HASH_SIZE, ConsistencyProof, Reader
from .verifier import Bridge


def forked(*sides: tuple[Head, Bridge | None]) -> Forked:
    """Each bridge leads to its head. A head without one is itself of the size compared at."""
    evidence = b""
    for head, bridge in sides:
        proof = bridge.proof if bridge else ConsistencyProof(head.log, head.size, head.size, ())
        evidence += head.encode() + proof.encode() + (bridge.old_root if bridge else head.root)
    return Forked(check_fork(sides[0][0].log, evidence), evidence)


def check_fork(log: PublicKey, evidence: bytes) -> str:
    """Say what the evidence proves.

    A proof that fails shows nothing, as anyone can make one. These succeed, from different roots.
    """
    reader = Reader(evidence)
    one, size, root = _check_side(log, reader)
    other, other_size, other_root = _check_side(log, reader)
    reader.end("the evidence of a fork")
    if size != other_size:
        raise Invalid(f"the two proofs start at different sizes, {size} and {other_size}")
    if root == other_root:
        raise Invalid(f"the two tree heads are consistent up to size {size}")
    return (
        f"the log signed two histories: size {one.size} with root {one.root[:8].hex()} and"
        f" size {other.size} with root {other.root[:8].hex()} differ before leaf {size}"
    )


def _check_side(log: PublicKey, reader: Reader) -> tuple[Head, int, bytes]:
    head = Head.read(log, reader).verified()
    proof = reader.item(ConsistencyProof)
    root_then = reader.take(HASH_SIZE, "the old root")
    if (proof.log, proof.new_size) != (log, head.size):
        raise Invalid("a consistency proof isn't about its tree head")
    merkle.verify_consistency(proof.old_size, head.size, root_then, head.root, proof.path)
    return head, proof.old_size, root_then
