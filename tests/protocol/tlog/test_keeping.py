from hypothesis import given
from hypothesis import strategies as st

from replicad.protocol.tlog.keeping import MAX_HEADS, sizes_to_keep

SEATS = "abcdefgh"


def test_checkpoints_are_the_first_heads_past_each_round_number():
    assert sizes_to_keep(dict.fromkeys(range(1, 300, 3), ""), "") == {1, 256, 289, 298}


def test_a_head_stays_until_a_newer_one_has_its_seated_witnesses():
    heads = {64: "", 65: "abc", 66: "abz", 67: "ab", 68: "a", 69: ""}
    assert sizes_to_keep(heads, "abc") == {64, 65, 67, 68, 69}
    assert sizes_to_keep(heads | {69: "abc"}, "abc") == {64, 68, 69}


@given(st.dictionaries(st.integers(1, 2**22), st.sets(st.sampled_from(SEATS)), min_size=1))
def test_the_choice_is_bounded_and_stable(heads):
    kept = sizes_to_keep(heads, SEATS)
    assert max(heads) in kept
    assert len(kept) <= MAX_HEADS
    assert sizes_to_keep({size: heads[size] for size in kept}, SEATS) == kept
