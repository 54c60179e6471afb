import pytest
from hypothesis import given
from hypothesis import strategies as st

from replicad.protocol.errors import Invalid
from replicad.protocol.keys import is_signed
from replicad.protocol.tlog import items
from support.tlog_samples import SUBMITTER, every_item

KEY, HASH, SIGNATURE = b"K" * 32, b"H" * 32, b"S" * 64


def n(number):
    return bytes(7) + bytes([number])


@pytest.mark.parametrize(
    ("item", "data"),
    [
        (items.GetEntries(2, 5), n(1) + n(2) + n(5)),
        (items.GetProofByHash(9, HASH), n(2) + n(9) + HASH),
        (items.GetConsistencyProof(3, 7), n(3) + n(3) + n(7)),
        (
            items.InclusionProof(KEY, 7, 2, (HASH, HASH)),
            n(4) + n(8) + KEY + n(7) + n(2) + n(64) + HASH + HASH,
        ),
        (items.ConsistencyProof(KEY, 7, 7, ()), n(5) + n(8) + KEY + n(7) + n(7) + n(0)),
        (
            items.SignedTreeHead(99, 7, HASH, ((KEY, SIGNATURE),)),
            n(6) + n(99) + n(7) + HASH + n(104) + SIGNATURE + n(8) + KEY,
        ),
        (
            items.SignedChecksum(HASH, b"name", SIGNATURE, KEY),
            n(7) + HASH + n(4) + b"name" + SIGNATURE + n(8) + KEY,
        ),
        (items.Namespace(KEY), n(8) + KEY),
    ],
)
def test_items_byte_for_byte(item, data):
    assert item.encode() == data
    assert type(item).parse(data) == item


@pytest.mark.parametrize("item", every_item(), ids=lambda item: item.NAME)
def test_short_long_and_mistyped_items_are_refused(item):
    data = item.encode()
    others = [other.encode() for other in every_item() if other != item]
    for bad in [*(data[:size] for size in range(len(data))), data + b"\0", *others]:
        with pytest.raises(Invalid):
            type(item).parse(bad)


@pytest.mark.parametrize(
    ("shape", "data", "cause"),
    [
        (items.GetEntries, n(1) + n(5) + n(4), "after its end"),
        (items.GetConsistencyProof, n(3) + n(5) + n(4), "above its new size"),
        (items.SignedTreeHead, n(6) + n(0) + n(1) + HASH + n(0), "no signature"),
        (items.SignedTreeHead, n(6) + n(0) + n(1) + HASH + n(64) + SIGNATURE, "multiple of 104"),
        (items.SignedTreeHead, n(6) + n(0) + n(1) + HASH + n(104) + bytes(104), "ed25519_v1"),
        (items.InclusionProof, n(4) + n(8) + KEY + n(2) + n(0) + b"\xff" * 8, "cut short"),
        (items.SignedChecksum, n(7) + HASH + n(0) + SIGNATURE + n(8) + KEY, "not 1 to 128"),
        (items.SignedChecksum, n(7) + HASH + n(129) + bytes(300), "not 1 to 128"),
    ],
)
def test_errors_name_the_cause(shape, data, cause):
    with pytest.raises(Invalid, match=cause):
        shape.parse(data)


def test_names_of_128_bytes_are_read_but_not_written():
    longest = items.SignedChecksum(HASH, b"x" * 128, SIGNATURE, KEY).encode()
    assert items.split_leaves(longest) == [longest]
    assert len(longest) == items.MAX_LEAF
    assert items.SignedChecksum.parse(items.sign_leaf(SUBMITTER, HASH, b"x" * 127))
    for name in (b"", b"x" * 128):
        with pytest.raises(Invalid, match="1 to 127 bytes"):
            items.sign_leaf(SUBMITTER, HASH, name)


def test_a_leaf_is_signed_up_to_the_end_of_its_name():
    leaf = items.sign_leaf(SUBMITTER, HASH, b"name")
    signed = SUBMITTER.public, n(7) + HASH + n(4) + b"name", leaf[52:116]
    assert items.leaf_signature(leaf) == signed
    assert is_signed(*signed)


@given(st.data())
def test_the_bulk_reader_agrees_with_the_strict_one(data):
    leaf = bytearray(items.SignedChecksum(HASH, b"name", SIGNATURE, KEY).encode())
    leaf[data.draw(st.integers(0, len(leaf) - 1))] = data.draw(st.integers(0, 255))
    leaf = bytes(leaf[: data.draw(st.sampled_from([None, None, -1, 50]))])
    try:
        expected = items.SignedChecksum.parse(leaf).encode()
    except Invalid:
        with pytest.raises(Invalid):
            items.split_leaves(leaf)
    else:
        assert items.split_leaves(leaf) == [expected]
