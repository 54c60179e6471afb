"""`make bench`: replicad beside its rivals. docs/performance.md explains each figure."""

import argparse
import contextlib
import os
import platform
import shutil
import statistics
import tempfile
from functools import cache, partial
from pathlib import Path

from benchmarks import chart, responsiveness, rivals, signatures, work
from replicad.storage.cores import usable_cores
from support.daemons import Cluster

SMALL, LARGE, MESSAGE = 256, 65536, 100
MEMORY_LIMIT = 150e6


def median(timings):
    return statistics.median(timing.seconds for timing in timings)


def rate(data, seconds):
    per_second = data.count / seconds
    return f"{per_second * LARGE / 1e6:,.0f} MB/s" if data.size == LARGE else f"{per_second:,.0f}/s"


def summary(data, timings):
    """The median rate, and how far apart the slowest and fastest runs were."""
    seconds = [timing.seconds for timing in timings]
    return (
        f"{rate(data, median(timings))} ±{(max(seconds) - min(seconds)) / 2 / median(timings):.0%}"
    )


def peak(timings):
    return max(timing.peak for timing in timings)


def settled(measure):
    """So that neither side pays for flushing what the other wrote or deleted."""
    os.sync()
    return measure()


def verdict(holds):
    return "met" if holds else "NOT MET"


def table(*titles):
    print()
    row(*titles)
    row(*["---"] * len(titles))


def row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


class Bench:
    def __init__(self, cluster, runs):
        self.cluster, self.runs, self.charted = cluster, range(runs), []
        self.data = cache(lambda n, size: work.Data(cluster.root, n, size, text=size == MESSAGE))
        self.source = cache(lambda kind, n, size: work.Source(cluster, kind, self.data(n, size)))

    def compare(self, title, data, ours, rival, theirs, required, aim, limit):
        """In turn, so that noise falls on both alike."""
        mine, other = zip(*((settled(ours), settled(theirs)) for _ in self.runs), strict=True)
        ratio = median(other) / median(mine)
        share = data.count / median(mine) / statistics.median(limit(data) for _ in range(3))
        row(
            title,
            summary(data, mine),
            f"{rival.name}: {summary(data, other)}",
            f"{ratio:.1f}×",
            f"{required}× {verdict(ratio >= required)}; aim {aim}× {verdict(ratio >= aim)}",
            f"{peak(mine) / 1e6:.0f} / {peak(other) / 1e6:.0f} MB",
            f"{share:.0%} of {limit.__name__.replace('_', ' ')}",
        )
        ours_then, theirs_then = median(mine), median(other)
        self.charted.append(
            (
                title,
                1 / ours_then,
                rate(data, ours_then),
                rival.name,
                1 / theirs_then,
                rate(data, theirs_then),
            )
        )

    def rivals(self):
        table("Work", "replicad", "Rival", "Ratio", "Target", "Peak memory", "Share of the limit")
        hypercore, ssb, root = rivals.HYPERCORE, rivals.SSB, self.cluster.root
        for title, kinds, n, size, rival, required, aim, limit in (
            (
                "Clone 256-byte blocks",
                ["hypercore"],
                100_000,
                SMALL,
                hypercore,
                15,
                30,
                work.bare_hashing,
            ),
            (
                "Clone 64 KiB blocks",
                ["hypercore"],
                8192,
                LARGE,
                hypercore,
                2.5,
                5,
                work.bare_hashing,
            ),
            (
                "Clone messages, {}",
                ["pigeon", "ipfs-log"],
                20_000,
                MESSAGE,
                ssb,
                2.5,
                5,
                work.bare_signatures,
            ),
        ):
            data, folder = self.data(n, size), root / f"rival-{size}"
            rival.write(folder, data)
            with rival.serving(folder, data) as theirs:
                for kind in kinds:
                    ours = self.source(kind, n, size).clone
                    self.compare(
                        title.format(kind), data, ours, rival, theirs, required, aim, limit
                    )
            shutil.rmtree(folder)

        def their_append():
            shutil.rmtree(root / "rival-append", ignore_errors=True)
            return hypercore.write(root / "rival-append", data)

        data = self.data(100_000, SMALL)
        ours = partial(work.append, self.cluster, data)
        self.compare(
            "Append 256-byte blocks", data, ours, hypercore, their_append, 2, 3, work.bare_hashing
        )

    def scale(self):
        table("Clone", "Rate", "At ten times the size", "Change", "Peak memory", "Target")
        for kind, n, size in (
            ("hypercore", 100_000, SMALL),
            *((kind, 20_000, MESSAGE) for kind in ("pigeon", "ipfs-log", "tlog", "pippin")),
        ):
            short, long = self.source(kind, n, size), self.source(kind, 10 * n, size)
            few, many = zip(*((short.clone(), long.clone()) for _ in self.runs[:3]), strict=True)
            change = 10 * median(few) / median(many) - 1
            row(
                f"{kind}, {n:,} entries",
                summary(short.data, few),
                summary(long.data, many),
                f"{change:+.0%}",
                f"{peak(many) / 1e6:.0f} MB",
                verdict(change > -0.2 and peak(many) < MEMORY_LIMIT),
            )

    def distance(self):
        table("Clone", "Loopback", "With 100 ms of round trip", "Kept", "Target")
        for kind, n, size in (
            ("hypercore", 8192, LARGE),
            ("hypercore", 1_000_000, SMALL),
            *((kind, 200_000, MESSAGE) for kind in ("pigeon", "ipfs-log")),
        ):
            source = self.source(kind, n, size)
            near, far = zip(
                *((source.clone(), source.clone(0.1)) for _ in self.runs[:3]), strict=True
            )
            kept = median(near) / median(far)
            holds = kept >= 0.5 or n * size / median(far) >= 50e6
            title = f"{kind}, {n:,} of {size:,} bytes"
            row(
                title,
                summary(source.data, near),
                summary(source.data, far),
                f"{kept:.0%}",
                verdict(holds),
            )

    def latency(self):
        table("From append to cat --follow", "Median", "99th percentile", "Target")
        for kind, n, size in (
            (None, 0, 0),
            ("hypercore", 1_000_000, SMALL),
            ("hypercore", 8192, LARGE),
            ("pigeon", 200_000, MESSAGE),
            ("ipfs-log", 200_000, MESSAGE),
        ):
            source = self.source(kind or "hypercore", n or 100_000, size or SMALL)
            with work.fresh_node(self.cluster) as reader, contextlib.ExitStack() as stack:
                reader.connect(source.node)
                cloning = responsiveness.cloning_again_and_again(reader, source.link)
                turn = stack.enter_context(cloning) if kind else None
                seconds = responsiveness.live_latencies(source.node, reader, 500, turn)
            middle, high = statistics.median(seconds), statistics.quantiles(seconds, n=100)[98]
            row(
                f"while cloning {kind}, {size:,}-byte entries" if kind else "at rest",
                f"{middle * 1000:.1f} ms",
                f"{high * 1000:.1f} ms",
                f"p99 under 100 ms {verdict(high < 0.1)}"
                if kind
                else f"median under 10 ms {verdict(middle < 0.01)}",
            )

    def overhead(self):
        table("Overhead", "Measured", "Target")
        empty, crowded, mixed = self.cluster.nodes("empty", "crowded", "mixed")
        responsiveness.fill_with_feeds(crowded, 1000, ["hypercore"])
        responsiveness.fill_with_feeds(mixed, 1000)
        nodes = empty, self.source("hypercore", 1_000_000, SMALL).node, crowded, mixed
        runs = [[responsiveness.start_up(node) for node in nodes] for _ in self.runs]
        base, *others = map(statistics.median, zip(*runs, strict=True))
        row("Start to first status, empty", f"{base:.2f} s", "")
        for title, seconds in zip(
            ("1,000,000 entries", "1,000 hypercore feeds", "1,000 feeds of five kinds"),
            others,
            strict=True,
        ):
            row(
                f"The same with {title}",
                f"{seconds:.2f} s",
                f"within 1 s of that {verdict(seconds < base + 1)}",
            )
        empty.client.create("f")
        for args in (["status"], ["status", "--json"], ["append", "f", "x"]):
            seconds = statistics.median(
                responsiveness.command_time(empty, *args) for _ in range(21)
            )
            row(
                f"`replicad {' '.join(args)}`, whole",
                f"{seconds * 1000:.0f} ms",
                f"under 150 ms {verdict(seconds < 0.15)}",
            )
        share = responsiveness.idle_share(self.cluster, peers=10, seconds=20)
        row("Idle with 10 peers", f"{share:.2%} of a core", f"under 1% {verdict(share < 0.01)}")

    def signatures(self):
        table("Signatures checked by", "Alone", "Beside a busy thread")
        for name, *rates in signatures.rates():
            row(name, *(f"{one:,.0f}/s" for one in rates))


SECTIONS = ["rivals", "signatures", "scale", "distance", "latency", "overhead"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; default: all")
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--chart", type=Path, help="write the ratios here as an SVG")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no such section: {', '.join(unknown)}")
    processor = (
        Path("/proc/cpuinfo").read_text().partition("model name")[2].split("\n")[0].strip("\t: ")
    )
    print(
        f"{usable_cores()} cores of {processor},"
        f" Python {platform.python_version()}, Node {rivals.node_version()}"
    )
    # Under build/, since /tmp is often memory, where an fsync is free.
    with (
        tempfile.TemporaryDirectory(dir="build") as root,
        contextlib.closing(Cluster(Path(root).absolute())) as cluster,
    ):
        bench = Bench(cluster, options.runs)
        for section in options.sections or SECTIONS:
            getattr(bench, section)()
    if options.chart:
        options.chart.write_text(chart.draw(bench.charted))


if __name__ == "__main__":
    main()
