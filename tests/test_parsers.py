import random

import pytest

from support.fuzzing import GROUPS, mutate, targets


@pytest.mark.parametrize("group", GROUPS)
def test_only_typed_errors_leave_a_parser(group, tmp_path):
    for name, target in targets(group, tmp_path).items():
        rng = random.Random(name)
        for _ in range(60 if target.slow else 600):
            data = mutate(rng.choice(target.samples), rng)
            try:
                target.feed(data)
            except Exception as error:
                raise AssertionError(f"{name} on {data!r}") from error
