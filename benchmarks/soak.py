"""`make soak`: ten real daemons, all five kinds, cuts and restarts, for a bounded time."""

import argparse
import contextlib
import os
import random
import statistics
import tempfile
import time
from pathlib import Path

from replicad.client import CallError
from support import all_kinds
from support.all_kinds import KINDS, SINGLE_WRITER
from support.daemons import Cluster, eventually
from support.feeds import values_from

NODES, STEADY = 10, 5  # the steady ones are never restarted, so that a leak has time to show
PERIODS = 6


def usage(node):
    status = Path(f"/proc/{node.process.pid}/status").read_text()
    return int(status.split("VmRSS:")[1].split()[0]) / 1000, len(
        os.listdir(f"/proc/{node.process.pid}/fd")
    )


def disturb(nodes, rng):
    node, dice = rng.choice(nodes), rng.random()
    other = nodes[nodes.index(node) - rng.choice([1, 3])]
    if dice < 0.05:
        with contextlib.suppress(CallError):  # the link may be down already
            node.client.disconnect(other.address)
        node.connect(other)
    elif dice < 0.07 and nodes.index(node) >= STEADY:
        node.kill() if dice < 0.06 else node.stop()
        node.start()


def soak(cluster, seconds, rng):
    nodes = cluster.nodes(*(f"n{n}" for n in range(NODES)))
    for n, node in enumerate(nodes):
        node.connect(nodes[n - 1], nodes[n - 3])
    writers = {kind: rng.sample(nodes, 1 if kind in SINGLE_WRITER else 3) for kind in KINDS}
    for kind, (first, *others) in writers.items():
        link = first.client.create(kind, kind, [other.id for other in others])["link"]
        for node in nodes:
            node.client.follow(link, kind)
        for node in nodes:
            node.wait(kind)

    written, total, periods = {kind: [] for kind in KINDS}, 0, []
    print("seconds  values  MB a node  descriptors (the highest of a steady node)")
    for period in range(1, PERIODS + 1):
        end, samples = time.monotonic() + seconds / PERIODS, []
        while time.monotonic() < end:
            kind, values = rng.choice(KINDS), values_from(total, total := total + rng.randint(1, 5))
            all_kinds.write(rng.choice(writers[kind]), values, [kind])
            written[kind] += values
            disturb(nodes, rng)
            samples.append(
                [max(column) for column in zip(*map(usage, nodes[:STEADY]), strict=True)]
            )
            time.sleep(0.02)
        periods.append([statistics.median(column) for column in zip(*samples, strict=True)])
        print(
            f"{seconds * period / PERIODS:7.0f} {total:7}",
            "{:10.1f} {:12.0f}".format(*periods[-1]),
            flush=True,
        )

    for node in nodes:
        for kind, values in written.items():
            eventually(
                lambda n=node, k=kind, v=values: all_kinds.read(n, k) == v, f"{kind} to agree"
            )
            all_kinds.assert_holds(node, values, [kind])
    (memory, descriptors), (last_memory, last_descriptors) = periods[PERIODS // 2 - 1], periods[-1]
    assert last_memory < 1.15 * memory, "memory grew by over 15% in the second half"
    assert last_descriptors <= descriptors + 5, "descriptors grew in the second half"
    print(f"all {NODES} nodes hold the same {total:,} values, verified")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=180)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as root, contextlib.closing(Cluster(Path(root))) as cluster:
        soak(cluster, options.seconds, random.Random(options.seed))


if __name__ == "__main__":
    main()
