"""The rules of applying and merging, over a past that is kept in plain dictionaries."""

import random

import pytest

from replicad.protocol.errors import Refused
from replicad.protocol.pippin.apply import apply, compose
from replicad.protocol.pippin.commit import parse_commit
from replicad.protocol.pippin.merge import merge, resolve, rounds, tips_of
from replicad.protocol.pippin.state import Place, empty_start
from support.pippin_files import Model, blake


class Memory:
    """With `long_strands` off, each commit is a strand of its own: a reach is then a plain set."""

    def __init__(self, long_strands=True):
        self.long_strands = long_strands
        self.states, self.writes, self.bytes, self.named = {}, {}, {}, {}

    def latest(self, record, reach):
        found = {}
        for place in sorted(self.writes):
            if place.step <= reach.get(place.strand, 0) and record in self.writes[place]:
                found[place.strand] = self.writes[place][record]
        return list(found.values())

    def touched(self, reach, before):
        places = [p for p in self.writes if before.get(p[0], 0) < p[1] <= reach.get(p[0], 0)]
        return {record for place in places for record in self.writes[place]}

    def at(self, place):
        return self.states[place]

    def merged(self, *names):
        tips = tips_of(self.named[name] for name in names)
        state = tips[0] if tips else empty_start(b"")
        for others in rounds(tips):
            state = merge(self, b"", [state, *others])[0]
        return state

    def put(self, name, parents, values, timestamp=0):
        data = compose(self, b"", self.merged(*parents), values, timestamp, "")
        self.take(name, parents, data)
        return data

    def take(self, name, parents, data):
        base, place = self.merged(*parents), Place(len(self.states), 1)
        for strand, steps in base.reach.items() if self.long_strands else ():
            if (strand, steps + 1) not in self.states:
                place = Place(strand, steps + 1)
        states = [self.named[parent] for parent in parents]
        applied = apply(
            self,
            b"",
            parse_commit(data),
            parents=states,
            base=base,
            name=name.encode(),
            place=place,
        )
        self.named[name] = self.states[place] = applied.state
        self.writes[place], self.bytes[place] = applied.writes, data

    def values(self, record, *names):
        """The winner, then the values that it beat."""
        winner, losers = resolve(self, record, self.merged(*names).reach)
        return [
            self.bytes[write.holder][write.offset :][: write.size] if write.sum else None
            for write in ([winner, *losers] if winner else [])
        ]


@pytest.mark.parametrize(
    ("base", "left", "right", "expected"),
    [
        (b"b", [b"l"], [], [b"l"]),
        (b"b", [None], [], []),
        (b"b", [b"l"], [b"r"], [b"r", b"l"]),
        (None, [b"l"], [b"r"], [b"r", b"l"]),
        (b"b", [b"same"], [b"same"], [b"same"]),
        (b"b", [None], [None], []),
        (b"b", [b"l"], [None], [b"l", None]),
        (b"b", [b"l"], [b"r", b"b"], [b"l"]),
        (b"b", [None], [b"b"], []),
        (None, [b"l"], [b"r", None], [b"l"]),
        (b"b", [b""], [None], [b"", None]),
    ],
)
def test_one_record_merges_three_way(base, left, right, expected):
    past, tips = Memory(), []
    past.put("base", [], {7: base} if base else {})
    for timestamp, (side, values) in enumerate([("left", left), ("right", right)]):
        past.put(side, ["base"], {timestamp: b"another record"})
        tip = side
        for value in values:
            past.put(tip + "'", [tip], {7: value}, timestamp)
            tip += "'"
        tips.append(tip)
    assert past.values(7, *tips) == past.values(7, *tips[::-1]) == expected
    assert past.merged(*tips).totals.conflicts == (len(expected) > 1)


@pytest.mark.parametrize("value", [b"a", b"b", b"new", None])
def test_a_later_write_settles_a_conflict(value):
    past = Memory()
    past.put("a", [], {1: b"a"})
    past.put("b", [], {1: b"b"})
    past.put("unrelated", ["a", "b"], {2: b"x"})
    assert past.values(1, "unrelated") == [b"b", b"a"]
    past.put("settled", ["a", "b"], {1: value})
    assert past.values(1, "settled", "unrelated") == ([value] if value else [])
    assert past.merged("settled", "unrelated").totals.conflicts == 0


def test_a_conflict_settled_two_ways_in_a_criss_cross_is_open_again():
    past = Memory()
    past.put("a", [], {1: b"a"})
    past.put("b", [], {1: b"b"})
    past.put("keeps a", ["a", "b"], {1: b"a"}, 2)
    past.put("keeps b", ["a", "b"], {1: b"b"}, 1)
    assert past.values(1, "keeps a", "keeps b") == [b"a", b"b"]


def test_a_merge_made_elsewhere_overrules_ours():
    root = Model({1: b"base", 2: b"base"})
    left, right = root.child({1: b"left"}), root.child({1: b"right", 2: b"right"}, timestamp=2000)
    past = Memory()
    past.take("root", [], root.snapshot())
    past.take("left", ["root"], left.commit())
    past.take("right", ["root"], right.commit())
    past.take("merge", ["left", "right"], left.child({}, right).commit())
    assert (past.values(1, "merge"), past.values(2, "merge")) == ([b"left"], [b"base"])


def test_more_tips_than_a_merge_can_name():
    past, names = Memory(), [f"{number:03}" for number in range(300)]
    for number, name in enumerate(names):
        past.put(name, [], {number: b"v"})
    state = past.merged(*names)
    assert (state.totals.records, len(state.outline.parents)) == (300, 46)


def test_deleting_what_is_not_there_is_refused():
    with pytest.raises(Refused, match="no record 4"):
        Memory().put("a", [], {4: None})


@pytest.mark.parametrize("seed", range(12))
def test_the_merge_depends_on_the_commits_alone(seed):
    rng, first, commits = random.Random(seed), Memory(), {}
    for number in range(30):
        parents = rng.sample(list(commits)[-6:], min(number, rng.randint(1, 3)))
        record = rng.randrange(4)
        value = rng.choice([b"a", b"b", b"c", None if first.values(record, *parents) else b"d"])
        name = f"{rng.random()}"
        commits[name] = parents, first.put(name, parents, {record: value}, rng.randrange(3))
    second = Memory(long_strands=False)
    while waiting := [name for name in commits if name not in second.named]:
        name = rng.choice([n for n in waiting if all(p in second.named for p in commits[n][0])])
        second.take(name, *commits[name])
    for _ in range(8):
        heads = rng.sample(list(commits), 4)
        state, found = first.merged(*heads), [first.values(n, *heads) for n in range(4)]
        assert state.statesum == second.merged(*heads[::-1]).statesum
        assert found == [second.values(record, *heads) for record in range(4)]
        total = 0
        for record, values in enumerate(found):
            total ^= int.from_bytes(blake(record.to_bytes(8) + values[0])) if values else 0
        assert (state.totals.sum, state.totals.conflicts) == (total, sum(len(v) > 1 for v in found))
