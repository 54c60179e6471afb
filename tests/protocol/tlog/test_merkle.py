import json
from base64 import b64decode

import pytest

from replicad.protocol.errors import Invalid
from replicad.protocol.tlog import merkle
from support.tlog_samples import naive_consistency, naive_inclusion, naive_root

LARGEST = 260
LEAVES = tuple(b"leaf %d" % number for number in range(LARGEST))


def tree_of(leaves):
    grown, _ = merkle.grow(0, [], map(merkle.hash_leaf, leaves))
    return merkle.Tree(lambda span: grown[merkle.node_position(span) * 32 :][:32] or None)


def passes(check, *arguments):
    try:
        check(*arguments)
    except Invalid:
        return False
    return True


def cases(path):
    for line in path.read_text().splitlines():
        case = json.loads(line)
        yield case, [b64decode(node) for node in case["proof"] or []]


def test_every_vector_gets_its_verdict(vectors):
    verdicts = []
    for case, path in cases(vectors / "rfc6962" / "inclusion.jsonl"):
        leaf, root = b64decode(case["leafHash"]), b64decode(case["root"])
        ok = passes(merkle.verify_inclusion, case["leafIdx"], case["treeSize"], leaf, path, root)
        verdicts.append((case, ok))
    for case, path in cases(vectors / "rfc6962" / "consistency.jsonl"):
        roots = b64decode(case["root1"]), b64decode(case["root2"])
        ok = passes(merkle.verify_consistency, case["size1"], case["size2"], *roots, path)
        verdicts.append((case, ok))
    assert len(verdicts) == 196
    assert [case for case, ok in verdicts if ok == case["wantErr"]] == []


def test_roots_and_proofs_match_the_naive_tree_at_every_size():
    tree = tree_of(LEAVES)
    assert tree.root(0) == naive_root(())
    for size in range(1, LARGEST + 1):
        leaves = LEAVES[:size]
        assert tree.root(size) == naive_root(leaves)
        for index in range(size):
            assert tree.inclusion(index, size) == naive_inclusion(index, leaves)
            assert tree.consistency(index + 1, size) == naive_consistency(index + 1, leaves)


def test_a_tree_grown_in_two_steps_is_the_same():
    hashes = list(map(merkle.hash_leaf, LEAVES[:37]))
    whole, peaks = merkle.grow(0, [], hashes)
    for split in range(38):
        first, middle = merkle.grow(0, [], hashes[:split])
        assert len(first) == 32 * merkle.node_count(split)
        assert merkle.grow(split, middle, hashes[split:]) == (whole[len(first) :], peaks)


def variations(path):
    yield (*path, bytes(32))
    for at, node in enumerate(path):
        yield path[:at] + path[at + 1 :]
        yield (*path[:at], bytes([node[0] ^ 1]) + node[1:], *path[at + 1 :])


@pytest.mark.parametrize("size", [1, 2, 7, 8, 21])
def test_proofs_verify_and_no_changed_one_does(size):
    leaves, root = LEAVES[:size], naive_root(LEAVES[:size])
    for index in range(size):
        leaf, path = merkle.hash_leaf(leaves[index]), naive_inclusion(index, leaves)
        merkle.verify_inclusion(index, size, leaf, path, root)
        assert not passes(merkle.verify_inclusion, index + 1, size, leaf, path, root)
        for changed in variations(path):
            assert not passes(merkle.verify_inclusion, index, size, leaf, changed, root)

        old = index + 1
        old_root, path = naive_root(leaves[:old]), naive_consistency(old, leaves)
        nodes = merkle.verify_consistency(old, size, old_root, root, path)
        assert all(node == naive_root(leaves[a:b]) for (a, b), node in nodes.items())
        assert not passes(merkle.verify_consistency, old, size, bytes(32), root, path)
        for changed in variations(path):
            assert not passes(merkle.verify_consistency, old, size, old_root, root, changed)
