"""Evidence that one key signed two trees with different hashes at one node."""

from collections.abc import Callable
from typing import Annotated

from msgspec import Meta, Struct

from .. import cbor
from ..cbor import Count
from ..errors import Damaged, Forked, Invalid
from ..keys import PublicKey
from . import flat
from .hashes import HASH_SIZE
from .head import Head, check_head, check_length, fold, roots_in, split_nodes

Lookup = Callable[[int], bytes | None]
"""A tree's node at an index, if it is known."""


class _Branch(Struct):
    length: Count
    signature: bytes
    nodes: bytes


class _Evidence(Struct):
    node: Count
    branches: Annotated[list[_Branch], Meta(min_length=2, max_length=2)]


def fork_at(key: PublicKey, node: int, *trees: tuple[Head, Lookup]) -> Forked:
    branches = [
        _Branch(
            head.length,
            head.signature,
            b"".join(lookup(index) or b"" for index in _path(node, head.length)),
        )
        for head, lookup in trees
    ]
    evidence = cbor.encode(_Evidence(node, branches))
    try:
        return Forked(check_fork(key, evidence), evidence)
    except Invalid:
        raise Damaged(f"tree node {node} doesn't match the signed head") from None


def check_fork(key: PublicKey, data: bytes) -> str:
    evidence = cbor.decode(data, _Evidence)
    start, stop = flat.span(evidence.node)
    hashes = set()
    for branch in evidence.branches:
        check_length(branch.length)
        if stop > branch.length:
            raise Invalid(f"node {evidence.node} is outside a tree of length {branch.length}")
        path = _path(evidence.node, branch.length)
        nodes = fold(dict(zip(path, split_nodes(branch.nodes, len(path)), strict=True)))
        check_head(key, branch.length, roots_in(nodes, branch.length), branch.signature)
        # Only the hash counts: anyone can move bytes between the sizes of two siblings.
        hashes.add(nodes[evidence.node][:HASH_SIZE])
    if len(hashes) == 1:
        raise Invalid("the two heads in the evidence agree")
    one, other = sorted(branch.length for branch in evidence.branches)
    return f"the heads signed at lengths {one} and {other} differ in blocks {start}:{stop}"


def _path(node: int, length: int) -> list[int]:
    return sorted([node, *flat.proof_nodes(length, *flat.span(node))])
