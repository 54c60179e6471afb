"""Evidence that a log signed two histories."""

from ..errors import Forked, Invalid
from ..keys import PublicKey
from . import merkle
from .heads import Head
from .items import HASH_SIZE, ConsistencyProof, Reader
from .verifier import Bridge


def forked(shorter: Head, longer: Head, bridge: Bridge) -> Forked:
    """`bridge` leads to the root of `longer` from another root than that of `shorter`."""
    evidence = shorter.encode() + longer.encode() + bridge.proof.encode() + bridge.old_root
    return Forked(check_fork(longer.log, evidence), evidence)


def check_fork(log: PublicKey, evidence: bytes) -> str:
    """Say what the evidence proves.

    A proof that fails shows nothing, as anyone can make one. This one succeeds: it shows which
    root the longer tree had at the shorter one's size.
    """
    reader = Reader(evidence)
    shorter, longer = Head.read(log, reader).verified(), Head.read(log, reader).verified()
    proof = reader.item(ConsistencyProof)
    root_then = reader.take(HASH_SIZE, "the old root")
    reader.end("the evidence of a fork")
    if (proof.log, proof.old_size, proof.new_size) != (log, shorter.size, longer.size):
        raise Invalid("the consistency proof isn't about these two tree heads")
    merkle.verify_consistency(shorter.size, longer.size, root_then, longer.root, proof.path)
    if root_then == shorter.root:
        raise Invalid("the two tree heads are consistent")
    return (
        f"the log signed two histories: size {shorter.size} with root {shorter.root[:8].hex()}"
        f" and size {longer.size} with root {longer.root[:8].hex()} are inconsistent"
    )
