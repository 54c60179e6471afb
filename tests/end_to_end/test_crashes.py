"""Kill -9 at seeded random moments. Power cuts are in storage/test_contract.py."""

import contextlib
import random
import threading
import time

import pytest

from replicad.client import Client, NoDaemon
from support import all_kinds
from support.all_kinds import KINDS, assert_holds, read
from support.drivers import driver_of
from support.feeds import values_from

SEEDS = [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 8))]
KILLS = 3


def kill_during(node, rng, work):
    """Run `work(client, kind)` for all kinds at once, kill the node, and start it again."""
    errors = []

    def run(kind):
        try:
            with Client(node.client.path) as client, contextlib.suppress(NoDaemon):
                work(client, kind)
        except Exception as error:
            errors.append(error)

    threads = [threading.Thread(target=run, args=[kind]) for kind in KINDS]
    for thread in threads:
        thread.start()
    time.sleep(rng.uniform(0.01, 0.3))  # the seeded moment
    node.kill()
    for thread in threads:
        thread.join()
    assert errors == []
    node.start()
    for feed in node.client.status()["feeds"]:
        assert node.client.verify(feed["name"])["errors"] == [], feed


def filled(node, count=600):
    links, values = all_kinds.create(node), values_from(0, count)
    for start in range(0, count, 100):
        all_kinds.write(node, values[start : start + 100])
    return links, values


@pytest.mark.parametrize("seed", SEEDS)
def test_killed_while_appending(cluster, seed):
    (a, b), rng = cluster.nodes("a", "b"), random.Random(seed)
    all_kinds.create(a, b.connect(a))
    acknowledged, sent = {kind: [] for kind in KINDS}, dict.fromkeys(KINDS, 0)

    def append(client, kind):
        while True:
            values = values_from(sent[kind], sent[kind] + 1 + sent[kind] % 17)
            sent[kind] += len(values)
            all_kinds.write(a, values, [kind], client)
            acknowledged[kind] += values

    for _ in range(KILLS):
        b.client.disconnect(a.id), b.connect(a)
        kill_during(a, rng, append)
        for kind in KINDS:
            assert set(acknowledged[kind]) <= set(read(a, kind))
            assert a.feed(kind)["length"] >= b.feed(kind)["length"]
    all_kinds.write(a, [b"last"])
    for kind in KINDS:
        b.wait(kind, length=a.feed(kind)["length"])
        assert_holds(b, read(a, kind), [kind])
    assert any(acknowledged.values())


@pytest.mark.parametrize("seed", SEEDS)
def test_killed_while_syncing_and_clearing(cluster, seed):
    a, b = cluster.node("a", 'upload_limit = "1MB"'), cluster.node("b")
    (links, values), rng = filled(a), random.Random(seed)
    all_kinds.follow(b, links)
    for _ in range(KILLS):
        held = {kind: b.feed(kind)["have"] for kind in KINDS}
        kill_during(b, rng, lambda client, _: client.connect(a.address))
        assert all(b.feed(kind)["have"] >= held[kind] for kind in KINDS)
    assert_holds(b.connect(a), values)

    def clear(client, kind):
        for start in range(100, 550, 50) if driver_of(kind).can_clear else ():
            client.clear(kind, f"{start}:{start + 40}")

    for _ in range(KILLS - 1):
        kill_during(b, rng, clear)
    all_kinds.follow(b, links)
    assert_holds(b.connect(a), values)


@pytest.mark.parametrize("seed", SEEDS)
def test_killed_while_importing(cluster, tmp_path, seed):
    (a, b), rng = cluster.nodes("a", "b"), random.Random(seed)
    _, values = filled(a)
    for kind in KINDS:
        a.client.export(kind, tmp_path / kind)
    for _ in range(KILLS):
        kill_during(b, rng, lambda client, kind: client.import_(tmp_path / kind, kind))
    for kind in KINDS:
        assert b.client.import_(tmp_path / kind, kind)["errors"] == []
    assert_holds(b, values)
