"""Latency, start-up and idle cost."""

import contextlib
import os
import threading
import time
from pathlib import Path

from replicad.client import Client, NoDaemon
from support import all_kinds
from support.daemons import eventually


def live_latencies(writer, reader, count, turn=None, pause=0.01):
    """Seconds from calling `append` on one node to a line from `cat --follow` on the other."""
    link = writer.client.create(f"live-{time.monotonic_ns()}")["link"]
    reader.client.follow(link)
    latencies = []
    with reader.spawn("cat", link, "--follow", "--lines") as cat:
        for n in range(count + 1):
            with turn or contextlib.nullcontext():
                started = time.perf_counter()
                writer.client.append(link, [line := b"%0100d" % n])
                assert cat.stdout.readline() == line + b"\n"
                latencies.append(time.perf_counter() - started)
            time.sleep(pause)
        cat.kill()
    return latencies[1:]  # the first includes starting `cat`


@contextlib.contextmanager
def cloning_again_and_again(node, link):
    """Yields a lock that is taken between clones, while the finished copy is deleted."""
    stop, turn = threading.Event(), threading.Lock()

    def clone():
        with Client(node.client.path) as client:
            client.follow(link, "bulk")
            while not stop.is_set():
                client.wait("bulk")
                with turn:
                    client.unfollow("bulk", delete=True)
                    client.follow(link, "bulk")

    (thread := threading.Thread(target=clone)).start()
    try:
        yield turn
        assert thread.is_alive()
    finally:
        stop.set()
        thread.join()


def start_up(node):
    """Seconds from launching the daemon to its first status."""
    node.stop()
    started = time.perf_counter()
    node.launch()
    while True:
        with contextlib.suppress(NoDaemon):
            feeds = node.client.status()["feeds"]
            assert all(feed["state"] == "synced" for feed in feeds)
            return time.perf_counter() - started
        time.sleep(0.005)


def fill_with_feeds(node, count, kinds=all_kinds.KINDS):
    for n in range(count):
        kind = kinds[n % len(kinds)]
        node.client.create(f"f{n}", kind)
        method, params = all_kinds.driver_of(kind).write_request(f"f{n}", [b"one"])
        node.client.call(method, **params)


def command_time(node, *args):
    started = time.perf_counter()
    node.run(*args)
    return time.perf_counter() - started


def idle_share(cluster, peers, seconds):
    """The share of one core that a node uses while its peers are connected and nothing happens."""
    hub, *others = cluster.nodes(*(f"idle-{n}" for n in range(peers + 1)))
    all_kinds.create(hub, *(other.connect(hub) for other in others))
    eventually(lambda: all(len(feed["peers"]) == peers for feed in hub.client.status()["feeds"]))

    def used():
        fields = Path(f"/proc/{hub.process.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    before = used()
    time.sleep(seconds)
    share = (used() - before) / seconds
    for node in (hub, *others):
        node.stop()
    return share
