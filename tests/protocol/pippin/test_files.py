import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from replicad.protocol.errors import Invalid, Refused
from replicad.protocol.pippin import payload
from replicad.protocol.pippin.commit import parse_commit
from replicad.protocol.pippin.files import FileName, PippinFile, parse_name
from replicad.protocol.pippin.header import SNAPSHOT_FILE, VERSIONS, Header, fit_name, write_header
from replicad.protocol.pippin.meta import Meta, inherit
from replicad.protocol.pippin.reader import Malformed
from support.pippin_files import Model, header, pad, sealed

ROOT = Model({1: b"one", 2: b""})
LEFT = ROOT.child({1: b"uno", 2: None, 2**64 - 1: b"last"}, text="größer".encode())
RIGHT = ROOT.child({3: b"x" * 16}, timestamp=-5)
MERGE = LEFT.child({3: b"x" * 16}, RIGHT)


def log(version=20160815):
    commits = (state.commit(version) for state in (LEFT, RIGHT, MERGE))
    return header(b"CL", version=version) + b"".join(commits)


def rewritten(data):
    file = PippinFile([data])
    return write_header(file.type, file.header) + b"".join(commit.encode() for _, commit in file)


def test_pippins_own_files_are_written_back_byte_for_byte(vectors):
    paths = sorted((vectors / "pippin").glob("20160815*/*"))
    assert len(paths) == 14
    for path in paths:
        assert rewritten(path.read_bytes()) == path.read_bytes(), path


def test_an_old_file_of_pippins_becomes_what_pippin_wrote_later(vectors):
    for name in ("pn1-ss0.pip", "pn1-ss1.pip"):
        old, new = (vectors / "pippin" / f"{day}-partid" / name for day in (20160516, 20160815))
        assert rewritten(old.read_bytes()) == new.read_bytes()


@pytest.mark.parametrize("version", VERSIONS)
def test_every_version_is_read_and_the_newest_written(version):
    assert rewritten(log(version)) == log()
    snapshot = header(b"SS", version=version) + MERGE.snapshot(version)
    assert rewritten(snapshot) == header(b"SS") + MERGE.snapshot()


@pytest.mark.parametrize("size", [1, 16, 100, 333])
def test_a_file_may_come_in_chunks_of_any_size(size):
    chunks = [log()[start : start + size] for start in range(0, len(log()), size)]
    found = [(offset, commit.encode()) for offset, commit in PippinFile(chunks)]
    commits = [state.commit() for state in (LEFT, RIGHT, MERGE)]
    assert found == [(log().index(commit), commit) for commit in commits]


def test_a_commit_gives_its_changes_and_metadata():
    commit = parse_commit(LEFT.commit())
    assert [(op, record, bytes(value)) for op, record, value in commit.edits()] == [
        (b"ELT REPL", 1, b"uno"),
        (b"ELT DEL\0", 2, b""),
        (b"ELT INS\0", 2**64 - 1, b"last"),
    ]
    assert commit.outline.meta.known == (1, 1000, 0, "größer".encode())
    assert parse_commit(MERGE.commit()).outline.parents == (LEFT.sum, RIGHT.sum)


def test_header_blocks_of_every_form():
    blocks = b"".join(
        (
            pad(b"HRshort"),
            pad("Q2Ra remark of two lines ω".encode()),
            pad(b"B\0\0\x0aUfive\0"),
            b"QAU" + b"u" * 157,
            pad(b"Hoptional"),
            pad(b"HCSFprop"),
            b"HPARTID 12345678",
        )
    )
    data = header(b"SS", blocks) + ROOT.snapshot()
    found = PippinFile([data]).header
    assert found.remarks == ["short", "a remark of two lines ω"]
    assert found.user_fields == [b"five\0", b"u" * 157]
    assert found.partition == b"12345678"
    assert rewritten(data) == data


@given(st.lists(st.integers(0, 600), max_size=4))
def test_a_user_field_keeps_its_exact_length(sizes):
    written = Header("name", tuple(b"U" + b"\1" * size for size in sizes))
    assert PippinFile([write_header(SNAPSHOT_FILE, written)]).header == written


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (header(b"SS", pad(b"HZIPPED")), "offset 32: the header block 'ZIPPED' is essential"),
        (header(b"SS", pad(b"H7up")), "'7up' doesn't start with a letter"),
        (header(b"SS", pad(b"Q0R")), "offset 32: the length of a Q block"),
        (header(b"SS", pad(b"B\xff\xff\xffU")), "offset 32: a B block can't have 16,777,215"),
        (header(b"SS", pad(b"HSUM SHA-2 256")), "'SUM SHA-2 256' isn't"),
        (header(b"SS", version=20160227), "offset 8: format version '20160227'"),
        (header(b"SS", name=b"\xff"), "name isn't UTF-8"),
        (header(b"SS") + Model({}, flags=0b1100).snapshot(), "extension flag 2 is essential"),
        (header(b"SS") + Model({}, flags=1 << 14).snapshot(), "extension flag 14 is essential"),
        (header(b"SS") + Model({}, text=b"a\xff").snapshot(), "offset 113: the message isn't"),
        (header(b"SS") + LEFT.commit(), "a commit in a .piplog"),
        (header(b"SS") + ROOT.snapshot() + b"\0", "more bytes follow the snapshot"),
        (header(b"CL") + LEFT.commit().replace(b"ELT DEL\0", b"ELT MOVO"), "'ELT MOVO' is none"),
        (header(b"CL") + MERGE.commit().replace(b"MERGE\2", b"MERGE\1"), "at least 2 parents"),
        (
            header(b"CL")
            + LEFT.commit().replace(b"DEL\0" + (2).to_bytes(8), b"DEL\0" + (1).to_bytes(8)),
            "record 1 appears twice",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_understood_stops_us_by_name(data, message):
    with pytest.raises(Malformed, match=message):
        list(PippinFile([data]))


def test_inessential_flags_and_their_data_are_carried_along():
    data = ROOT.child({5: b"v"}, flags=0b100011, extension=b"12345678", text=b"hi").commit()
    commit = parse_commit(data)
    assert commit.outline.meta == Meta(1, 1000, 0b100011, b"12345678", b"TT", b"hi")
    assert commit.encode() == data


def test_a_child_inherits_the_flags_of_all_parents_but_no_extension_data():
    parents = [Meta(3, 9, 0b1000, b"12345678"), Meta(7, 1, 0b100000)]
    assert inherit(parents, 5) == Meta(8, 5, 0b101000)
    assert inherit([Meta(2**32 - 1, 0)], 0).number == 2**32 - 1


def test_the_specifications_spelling_and_an_empty_list_of_moves_are_read():
    assert rewritten(log().replace(pad(b"COMMIT LOG"), b"COMMIT LOG      ")) == log()
    moves = sealed(ROOT.snapshot()[:-32].replace(b"STATESUM", pad(b"ELTMOVES") + b"STATESUM"))
    assert parse_commit(moves).encode() == ROOT.snapshot()


@pytest.mark.parametrize("data", [log(), header(b"SS") + LEFT.snapshot()], ids=["log", "snapshot"])
def test_every_changed_byte_is_found_near_where_it_is(data):
    longest_section = len(LEFT.snapshot()) + 16
    for offset in range(len(data)):
        for bit in (1, 0x80):
            changed = data[:offset] + bytes([data[offset] ^ bit]) + data[offset + 1 :]
            with pytest.raises(Malformed) as caught:
                list(PippinFile([changed]))
            assert abs(caught.value.offset - offset) < longest_section


@given(st.integers(0, len(log())), st.integers(0, 40), st.binary(max_size=40))
def test_only_a_typed_error_leaves_the_parser(start, size, junk):
    data = log()[:start] + junk + log()[start + size :]
    with contextlib.suppress(Malformed):
        assert rewritten(data) == data


def test_file_names():
    assert parse_name("a-b-ss10-cl2.piplog") == FileName("a-b", 10, 2)
    assert parse_name("SS3.PIP") == FileName("", 3)
    assert parse_name("data-ss1-cl0.pip") is None
    assert sorted([FileName("d", 10), FileName("d", 2, 0), FileName("d", 2)])[0] == FileName("d", 2)
    assert fit_name("a" + "ä" * 10) == "a" + "ä" * 7


@pytest.mark.parametrize("size", [0, 23, 24, 256, 65536, 2**20, 2**20 + 1, 3 * 2**20])
def test_pieces_join_up_to_the_commit(size):
    commit = (b"0123456789" * (size // 10 + 1))[:size]
    payloads = payload.to_payloads(commit)
    pieces = [payload.parse_payload(each) for each in payloads]
    assert [piece[:2] for piece in pieces] == [(n, len(pieces)) for n in range(len(pieces))]
    assert b"".join(each[p.start :] for each, p in zip(payloads, pieces, strict=True)) == commit


def test_limits_of_what_travels(monkeypatch):
    monkeypatch.setattr(payload, "MAX_COMMIT", 100)
    with pytest.raises(Refused, match="101 bytes is over the limit"):
        payload.to_payloads(bytes(101))
    with pytest.raises(Refused, match="header of .* over the limit"):
        payload.Charter(Header("a", (b"U" * 70_000,))).extra()
    with pytest.raises(Invalid, match="no piece 2 of 2"):
        payload.parse_payload(b"\x50PIECE\0\0\0\0\0\0\2\0\0\0\2")
