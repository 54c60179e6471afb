"""A naive RFC 6962 tree, written from the RFC's definitions, and small logs made with it."""

from functools import cache
from hashlib import sha256

from replicad.protocol.ranges import Ranges
from replicad.protocol.tlog import items
from replicad.protocol.tlog.heads import Head
from replicad.protocol.tlog.proof_file import Proof
from replicad.protocol.tlog.roster import Roster
from replicad.protocol.tlog.state import State
from support.feeds import key_of

LOG, SUBMITTER = key_of("log"), key_of("submitter")
WITNESSES = [key_of(f"witness {number}") for number in range(3)]


def _half(leaves):
    half = 1
    while half * 2 < len(leaves):
        half *= 2
    return half


@cache
def naive_root(leaves):
    if len(leaves) < 2:
        return sha256(b"\0" + leaves[0] if leaves else b"").digest()
    half = _half(leaves)
    return sha256(b"\1" + naive_root(leaves[:half]) + naive_root(leaves[half:])).digest()


def naive_inclusion(index, leaves):
    if len(leaves) == 1:
        return ()
    half = _half(leaves)
    if index < half:
        return (*naive_inclusion(index, leaves[:half]), naive_root(leaves[half:]))
    return (*naive_inclusion(index - half, leaves[half:]), naive_root(leaves[:half]))


def naive_consistency(old_size, leaves, whole=True):
    if old_size == len(leaves):
        return () if whole else (naive_root(leaves),)
    half = _half(leaves)
    if old_size <= half:
        return (*naive_consistency(old_size, leaves[:half], whole), naive_root(leaves[half:]))
    return (*naive_consistency(old_size - half, leaves[half:], False), naive_root(leaves[:half]))


def item(number, prefix="file"):
    """The checksum and name of a file whose content is its name."""
    name = f"{prefix}-{number}".encode()
    return sha256(name).digest(), name


def leaves(count, prefix="file"):
    return tuple(items.sign_leaf(SUBMITTER, *item(number, prefix)) for number in range(count))


def head(history, witnesses=(), log=LOG):
    signed = Head.sign(log, 1_700_000_000_000, len(history), naive_root(history))
    for witness in witnesses:
        signed = signed.cosigned(witness)
    return signed


def inclusion(index, history):
    return items.InclusionProof(LOG.public, len(history), index, naive_inclusion(index, history))


def consistency(old_size, history):
    path = naive_consistency(old_size, history)
    return items.ConsistencyProof(LOG.public, old_size, len(history), path)


def proof(witnesses=WITNESSES):
    """For `file-2`."""
    history = leaves(7)
    leaf = items.SignedChecksum.parse(history[2])
    return Proof(leaf, inclusion(2, history), head(history, witnesses))


def state():
    history = leaves(7)
    roster = Roster().amended(LOG, 5, [SUBMITTER.public], [WITNESSES[0].public])
    return State({4: head(history[:4], WITNESSES), 7: head(history)}, roster, Ranges.span(2, 5))


def evidence(shorter=None, longer=None):
    shorter, longer = shorter or leaves(3, "other"), longer or leaves(7)
    return fork_side(shorter, len(shorter)) + fork_side(longer, len(shorter))


def fork_side(history, size):
    return head(history).encode() + consistency(size, history).encode() + naive_root(history[:size])


def every_item():
    history = leaves(7)
    return [
        items.GetEntries(2, 5),
        items.GetProofByHash(7, bytes(range(32))),
        items.GetConsistencyProof(3, 7),
        inclusion(2, history),
        consistency(3, history),
        head(history, WITNESSES).item,
        items.SignedChecksum.parse(history[0]),
        items.Namespace(LOG.public),
    ]
