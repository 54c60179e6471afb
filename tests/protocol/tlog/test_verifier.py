from dataclasses import replace

import pytest

from replicad.protocol.errors import Invalid
from replicad.protocol.keys import first_bad_signature
from replicad.protocol.tlog import items
from replicad.protocol.tlog.fork import check_fork
from replicad.protocol.tlog.heads import Head, check_head
from replicad.protocol.tlog.state import State, rescue_heads
from replicad.protocol.tlog.verifier import check_run, checked_before
from support import tlog_samples as samples
from support.feeds import key_of
from support.tlog_samples import LOG, inclusion, naive_root

HISTORY = samples.leaves(11)
OTHER = samples.leaves(11, "other")


def test_a_run_proves_every_leaf_in_it():
    for start in range(11):
        for stop in range(start + 1, 12):
            proofs = inclusion(start, HISTORY), inclusion(stop - 1, HISTORY)
            leaves = list(HISTORY[start:stop])
            assert check_run(LOG.public, leaves, *proofs, checked_before).root == naive_root(
                HISTORY
            )
            for at in range(len(leaves) if len(leaves) > 1 else 0):
                changed = [*leaves[:at], OTHER[0], *leaves[at + 1 :]]
                with pytest.raises(Invalid, match="don't match"):
                    check_run(LOG.public, changed, *proofs, checked_before)


def test_a_leaf_that_claims_one_submitter_and_is_signed_by_another_is_refused():
    claimed = replace(items.SignedChecksum.parse(HISTORY[1]), submitter=key_of("victim").public)
    history = (HISTORY[0], claimed.encode(), HISTORY[2])
    proofs = inclusion(0, history), inclusion(2, history)
    with pytest.raises(Invalid, match="signature on leaf 1"):
        check_run(LOG.public, history, *proofs, first_bad_signature)


@pytest.mark.parametrize("size", [0, 2**40])
def test_a_head_of_an_absurd_size_is_refused_though_signed(size):
    with pytest.raises(Invalid, match="has size"):
        check_head(LOG.public, Head.sign(LOG, 0, size, bytes(32)).encode())


@pytest.mark.parametrize("size", [1, 3, 4, 8, 11])
def test_only_heads_that_really_differ_are_evidence(size):
    assert "two histories" in check_fork(LOG.public, samples.evidence(OTHER[:size], HISTORY))
    honest = samples.evidence(HISTORY[:size], HISTORY)
    with pytest.raises(Invalid, match="are consistent"):
        check_fork(LOG.public, honest)
    with pytest.raises(Invalid, match="leads to root"):
        check_fork(LOG.public, honest[:-32] + bytes(32))
    with pytest.raises(Invalid, match="another log"):
        check_fork(key_of("innocent").public, samples.evidence(OTHER[:size], HISTORY))


def test_roots_of_different_sizes_are_no_evidence():
    with pytest.raises(Invalid, match="different sizes"):
        check_fork(LOG.public, samples.fork_side(HISTORY, 3) + samples.fork_side(HISTORY, 4))


def test_a_roster_needs_the_logs_signature():
    roster = samples.state().roster
    assert roster.verified(LOG.public) == roster
    for forged in (replace(roster, seats=()), replace(roster, serial=0)):
        with pytest.raises(Invalid, match="roster"):
            forged.verified(LOG.public)


def test_one_changed_byte_in_the_heads_file_is_noticed_and_costs_at_most_one_head():
    data = samples.state().encode()
    assert State.parse(LOG.public, data) == samples.state()
    for at in range(0, len(data), 7):
        changed = data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]
        with pytest.raises(Invalid):
            State.parse(LOG.public, changed)
        assert list(rescue_heads(LOG.public, changed))
