import pytest

from replicad.protocol.errors import Invalid
from replicad.protocol.ipfs_log import dagcbor, graph
from replicad.protocol.ipfs_log.entry import encode_data, read_entry, seal
from replicad.protocol.ipfs_log.identity import read_identity
from replicad.protocol.ipfs_log.manifest import derive_manifest, new_manifest, read_manifest
from replicad.protocol.ipfs_log.verifier import Verifier
from replicad.protocol.keys import first_bad_signature
from support.feeds import key_of
from support.ipfs_log_samples import Author, EcdsaAuthor, flipped, named, rewrapped

MANIFEST = new_manifest("ipfs-log", key_of("creator").public, [key_of("listed").public], b"nonce")
CREATOR, LISTED, GUEST, STRANGER = (
    Author(name, MANIFEST) for name in ("creator", "listed", "guest", "stranger")
)
IDENTITIES = [author.identity for author in (CREATOR, LISTED, GUEST, STRANGER)]
GRANT = CREATOR.grant(GUEST)


def verify(*blocks, manifest=MANIFEST):
    return Verifier(manifest, first_bad_signature).verify([*IDENTITIES, *blocks], {})


def test_a_granted_entry_holds_whether_its_grant_comes_first_or_last():
    entry = GUEST.entry("hello", refs=[GRANT])
    for blocks in ((GRANT, entry), (entry, GRANT)):
        verified = verify(*blocks)
        assert [found.cid for found in verified.entries] == [entry[0]]
        assert verified.credentials.keys() == {CREATOR.identity[0], GRANT[0], GUEST.identity[0]}


@pytest.mark.parametrize(
    ("blocks", "reason"),
    [
        ([STRANGER.entry("x")], "may not write"),
        ([GRANT, GUEST.entry("names no grant")], "may not write"),
        ([GRANT, STRANGER.entry("another's grant", refs=[GRANT])], "may not write"),
        ([STRANGER.entry("an identity for a grant", refs=[CREATOR.identity])], "may not write"),
        ([LISTED.grant(STRANGER)], "not by the creator"),
        ([rewrapped(LISTED.grant(STRANGER), auth=CREATOR.identity[0])], "bad signature"),
        ([CREATOR.entry({"replicad/grant": b"short"})], "not a well-formed grant"),
        ([CREATOR.entry("replayed", tag=b"another log")], "tag of another log"),
        ([rewrapped(STRANGER.entry("x"), auth=CREATOR.identity[0])], "bad signature"),
        ([rewrapped(CREATOR.entry("x"), auth=GRANT[0])], "without its identity"),
        ([(GRANT[0], CREATOR.entry("x")[1])], "doesn't match its CID"),
        ([EcdsaAuthor(1).entry("x", tag=MANIFEST.tag)], "has no clock"),
        (
            [
                seal(
                    CREATOR.key,
                    CREATOR.identity[0],
                    encode_data(MANIFEST.tag, 0, [], [], b"\x18\1"),
                )
            ],
            "bad payload",
        ),
    ],
)
def test_refusals(blocks, reason):
    with pytest.raises(Invalid, match=reason):
        verify(*blocks)


def test_no_changed_bit_makes_a_second_entry():
    block = CREATOR.entry("once", 1, [GRANT])[1]
    for at in range(len(block)):
        changed = block[:at] + bytes([block[at] ^ 1 << at % 8]) + block[at + 1 :]
        with pytest.raises(Invalid):
            verify(named(changed))


def test_a_relay_cannot_make_two_entries_of_one():
    entry = CREATOR.entry("once")
    swapped = LISTED.vouch_for(CREATOR)
    padded = named(dagcbor.encode({**dagcbor.decode(CREATOR.identity[1]), "zzzz": 0}))
    signature = read_entry(*entry).signature
    group_order = 2**252 + 27742317777372353535851937790883648493
    unreduced = (int.from_bytes(signature[32:], "little") + group_order).to_bytes(32, "little")
    for copy in [
        [swapped, rewrapped(entry, auth=swapped[0])],
        [padded, rewrapped(entry, auth=padded[0])],
        [rewrapped(entry, signature=signature[:32] + unreduced)],
        [named(entry[1].replace(b"\x63sig\x58\x40", b"\x63sig\x59\x00\x40"))],
        [named(dagcbor.encode({**dagcbor.decode(entry[1]), "zzzzz": 0}))],
        [named(entry[1] + b"\0")],
    ]:
        with pytest.raises(Invalid):
            verify(*copy)


def test_an_ecdsa_entry_has_one_signature_and_one_identity():
    owner = EcdsaAuthor(1)
    author = EcdsaAuthor(2, owner)
    manifest = derive_manifest("ipfs-log", b"tag", [read_identity(author.identity[1])])
    entry = author.entry("once")
    assert manifest.writers == {owner.pub}
    assert len(verify(author.identity, entry, manifest=manifest).entries) == 1
    signature = read_entry(*entry).signature
    fields = dagcbor.decode(author.identity[1])
    twin = named(dagcbor.encode({**fields, "sig": flipped(fields["sig"])}))
    thief = EcdsaAuthor(2, EcdsaAuthor(3)).identity
    for copy in [
        [rewrapped(entry, signature=flipped(signature))],
        [rewrapped(entry, signature=signature + b"\0")],
        [twin, rewrapped(entry, auth=twin[0])],
        [thief, rewrapped(entry, auth=thief[0])],
    ]:
        with pytest.raises(Invalid):
            verify(author.identity, *copy, manifest=manifest)
    with pytest.raises(Invalid, match="two identities claim"):
        derive_manifest("ipfs-log", b"tag", map(read_identity, [author.identity[1], thief[1]]))


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"nonce": b"another log with the same tag"}, "not the hash"),
        ({"access": "revocable"}, "upgrade replicad"),
        ({"replicad": 2}, "upgrade replicad"),
        ({"writers": [b"short"]}, "not a replicad manifest"),
        ({"creator": None}, "not among its writers"),
    ],
)
def test_a_changed_manifest_is_refused(change, reason):
    with pytest.raises(Invalid, match=reason):
        read_manifest(dagcbor.encode(dagcbor.decode(MANIFEST.block) | change))


def test_refs_reach_back_at_growing_distances_and_follow_from_the_parent():
    assert graph.landmarks(100_000) == [99_996, 99_984, 99_968, 99_840, 99_328, 98_304, 65_536, 0]
    assert graph.landmarks(0) == graph.landmarks(1) == []
    for clock in range(1, 5000):
        assert set(graph.landmarks(clock + 1)) <= {clock - 1, *graph.landmarks(clock)}
