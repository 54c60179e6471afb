import re
from dataclasses import replace

import pytest

from replicad.protocol.errors import Invalid
from replicad.protocol.tlog.proof_file import check_proof
from support import tlog_samples as samples
from support.feeds import key_of
from support.tlog_samples import LOG, WITNESSES

PROOF = samples.proof()
TEXT = PROOF.encode()
IDS = [witness.public for witness in WITNESSES]


@pytest.mark.parametrize(
    "saved",
    [
        TEXT.encode(),
        TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
        TEXT.replace("\n", "\r\n").encode("utf-16"),
        TEXT.encode("utf-16-be"),
        TEXT.replace("\n", "\r").encode(),
        TEXT.upper().strip().encode() + b"\x1a",
        ("\n\n  " + TEXT.replace("\n", " \t\n\u00a0   ")).encode(),
        TEXT.replace("\n", " ").encode(),
        re.sub("([0-9a-f]{25})", "\\1\n", TEXT).encode(),
        (TEXT + "later:\n00ff\n").encode(),
    ],
    ids=range(10),
)
def test_a_proof_survives_editors(saved):
    assert check_proof(LOG.public, saved) == PROOF


def test_the_order_in_which_witnesses_cosigned_does_not_show():
    assert samples.proof(WITNESSES[::-1]).encode() == TEXT


def test_no_digit_can_be_changed():
    text = samples.proof(WITNESSES[:1]).encode()
    digits = [at for line in re.finditer("^[0-9a-f]+$", text, re.M) for at in range(*line.span())]
    for at in digits[::2]:
        changed = text[:at] + ("1" if text[at] == "0" else "0") + text[at + 1 :]
        with pytest.raises(Invalid):
            check_proof(LOG.public, changed.encode())


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "not a proof"),
        (b"\x89PNG\xff", "not a proof"),
        (bytes(2 << 20), "not a proof"),
        (TEXT.replace("proof 1", "proof 2").encode(), "newer replicad"),
        (TEXT[: TEXT.index("head:")].encode(), "'head:' is missing"),
        (TEXT[:-2].encode(), "cut short"),
        ((TEXT + "leaf:").encode(), "two sections"),
        ((TEXT + "regards").encode(), "hex digits"),
        (TEXT.encode() + b"caf\xe9", "'caf.' where"),
    ],
    ids=range(9),
)
def test_other_files_get_a_clear_error(data, cause):
    with pytest.raises(Invalid, match=cause):
        check_proof(LOG.public, data)


def test_a_cosignature_made_for_another_log_does_not_count():
    """The owner of two logs signs the same 56 bytes in both, and moves a cosignature across."""
    elsewhere = samples.head(samples.leaves(7), WITNESSES, log=key_of("second log"))
    assert elsewhere.item.signed_bytes == PROOF.head.item.signed_bytes
    moved = replace(PROOF, head=replace(PROOF.head, cosignatures=elsewhere.cosignatures))
    with pytest.raises(Invalid, match="wasn't made for this log"):
        check_proof(LOG.public, moved.encode().encode())


def test_a_head_that_only_witnesses_signed_is_not_the_logs():
    foreign = replace(PROOF, head=samples.head(samples.leaves(7), log=WITNESSES[0]))
    with pytest.raises(Invalid, match="another log"):
        check_proof(LOG.public, foreign.encode().encode())


def test_the_quorum_counts_distinct_named_witnesses():
    proof = samples.proof([*WITNESSES[:2], key_of("stranger")])
    proof.require_witnesses(IDS, 2)
    proof.require_witnesses(IDS[:2], None)
    proof.require_witnesses([], None)
    for named, quorum in [(IDS, 3), (IDS, None), ([IDS[0]] * 2, 2), ([], 1), ([LOG.public], 1)]:
        with pytest.raises(Invalid, match="too few witnesses"):
            proof.require_witnesses(named, quorum)
