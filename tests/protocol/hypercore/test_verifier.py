"""The fast code against a naive twin, and each field of a proof corrupted in turn."""

import hashlib
import random
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from replicad.protocol import cbor
from replicad.protocol.errors import Forked, Invalid
from replicad.protocol.hypercore import flat, messages, sleep
from replicad.protocol.hypercore.fork import check_fork
from replicad.protocol.hypercore.head import Head, sign
from replicad.protocol.hypercore.messages import Run
from replicad.protocol.hypercore.verifier import extend, tie, verify
from replicad.protocol.ranges import Ranges
from support.feeds import key_of

KEY = key_of("author")


def blake(*parts):
    return hashlib.blake2b(b"".join(parts), digest_size=32).digest()


class Tree:
    def __init__(self, blocks):
        self.blocks, self.length = blocks, len(blocks)

    def node(self, index):
        start, stop = flat.span(index)
        if stop > self.length:
            return None
        size = sum(map(len, self.blocks[start:stop])).to_bytes(8)
        if stop == start + 1:
            return blake(b"\0", size, self.blocks[start]) + size
        left, right = map(self.node, flat.children(index))
        return blake(b"\1", size, left[:32], right[:32]) + size

    @property
    def head(self):
        roots = [(index, self.node(index)) for index in flat.roots(self.length)]
        signed = blake(b"\2", *(node[:32] + index.to_bytes(8) + node[32:] for index, node in roots))
        signature = KEY.sign(signed + self.length.to_bytes(8))
        return Head(self.length, tuple(node for _, node in roots), signature)

    def run(self, start, stop, since=0):
        nodes = b"".join(map(self.node, flat.proof_nodes(self.length, start, stop, since)))
        blocks = self.blocks[start:stop]
        sizes = [len(block) for block in blocks]
        return Run(self.length, self.head.signature, since, start, sizes, nodes, b"".join(blocks))


def numbered(count, word=b"block"):
    return [b"%s %d" % (word, n) * (n % 4) for n in range(count)]


@given(st.lists(st.binary(max_size=9), min_size=1, max_size=40), st.data())
def test_any_run_gives_the_naive_trees_nodes(blocks, data):
    tree = Tree(blocks)
    start, stop, since = (data.draw(st.integers(0, tree.length)) for _ in range(3))
    start, stop = sorted((start, stop))
    sent = messages.encode_run(tree.run(start, stop, since))
    proven = verify(KEY.public, messages.decode_run(sent))
    assert proven.head == tree.head
    for index in range(2 * tree.length):
        assert proven.node(index) in (None, tree.node(index))
    assert all(proven.node(2 * block) for block in range(start, stop))
    older = Tree(blocks[:since])
    assert tie(KEY.public, proven, older.head if since else Head(), older.node).head == tree.head


def test_appending_in_any_batches_gives_the_naive_head():
    blocks, rng, head = [*numbered(70), bytes(20_000)], random.Random(0), Head()
    while head.length < len(blocks):
        head = extend(KEY, head, blocks[head.length : head.length + rng.randint(1, 9)]).head
        assert head == Tree(blocks[: head.length]).head


def flipped(data):
    return [data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :] for at in range(len(data))]


def test_every_changed_field_is_refused():
    run = Tree(numbered(13)).run(5, 8)
    for field, values in {
        "data": flipped(run.data),
        "nodes": [*flipped(run.nodes), run.nodes[:-40], run.nodes + bytes(40)],
        "signature": [*flipped(run.signature), b""],
        "length": [0, 7, 12, 14, 2**40],
        "start": [4, 6, 12],
        "sizes": [run.sizes[::-1], run.sizes[1:], [*run.sizes, 0]],
    }.items():
        for value in values:
            with pytest.raises(Invalid):
                verify(KEY.public, replace(run, **{field: value}))
    with pytest.raises(Invalid):
        verify(key_of("other").public, run)


def test_a_relay_can_not_move_bytes_between_two_sizes():
    tree = Tree(numbered(8))
    run = tree.run(0, 0, since=2)  # gives nodes 1 and 5, whose parent signs only their sum
    nodes = bytearray(run.nodes)
    nodes[39] += 1
    nodes[79] -= 1
    proven = verify(KEY.public, replace(run, nodes=bytes(nodes)))
    older = Tree(tree.blocks[:2])
    with pytest.raises(Invalid, match="wrong size"):
        tie(KEY.public, proven, older.head, older.node)
    stored = tie(KEY.public, proven, Head(), lambda _: None).nodes
    assert stored and all(node == tree.node(index) for index, node in stored.items())


def test_a_longer_head_is_taken_only_with_a_proof_that_it_extends_ours():
    ours, theirs = Tree(numbered(5)), Tree(numbered(16))
    update = tie(KEY.public, verify(KEY.public, theirs.run(12, 14)), ours.head, ours.node)
    assert (update.head, update.data) == (ours.head, b"")
    update = tie(KEY.public, verify(KEY.public, theirs.run(2, 7)), ours.head, ours.node)
    assert (update.head, update.start, update.stop) == (theirs.head, 2, 7)


def test_evidence_holds_only_for_two_signed_heads_that_differ():
    ours, theirs = Tree(numbered(6)), Tree(numbered(5) + numbered(6, b"other")[1:])
    with pytest.raises(Forked, match="lengths 6 and 10 differ in blocks 4:6") as caught:
        tie(KEY.public, verify(KEY.public, theirs.run(0, 0, 6)), ours.head, ours.node)
    evidence = cbor.load(caught.value.evidence)
    for branch in evidence["branches"]:
        with pytest.raises(Invalid, match="agree"):
            check_fork(KEY.public, cbor.encode(evidence | {"branches": [branch, branch]}))
        for nodes in flipped(branch["nodes"]):
            forged = evidence | {"branches": [branch, branch | {"nodes": nodes}]}
            with pytest.raises(Invalid):
                check_fork(KEY.public, cbor.encode(forged))


def test_an_offer_of_two_to_the_fortieth_is_refused_even_when_signed():
    roots = (bytes(range(32)) + bytes(8),)
    offer = messages.encode_offer(
        Head(2**40, roots, sign(KEY, 2**40, roots)), Ranges.span(0, 2**40)
    )
    with pytest.raises(Invalid, match="over the limit"):
        messages.decode_offer(offer, KEY.public, Head())


@given(st.lists(st.tuples(st.integers(0, 20_000), st.integers(0, 3000)), max_size=8))
def test_bitfield_pages_round_trip(runs):
    members = Ranges((start, start + size) for start, size in runs)
    pages = [sleep.encode_page(sleep.BITFIELD, members, members, page) for page in range(3)]
    for bits in (sleep.BLOCK_BITS, sleep.NODE_BITS):
        found = Ranges(run for n, page in enumerate(pages) for run in bits.decode(page, n))
        assert found == members
