"""`make fuzz`: atheris on every parser, a process for each group of them."""

import argparse
import subprocess
import sys
import tempfile
from itertools import product
from pathlib import Path

import atheris

FINDINGS = Path("build/fuzz")


def fuzz(group, slow, seconds, scratch):
    with atheris.instrument_imports(include=["replicad"], enable_loader_override=False):
        from support.fuzzing import targets

        found = [item for item in targets(group, scratch).items() if item[1].slow == slow]
    # An input's first byte picks the parser.
    (corpus := scratch / "corpus").mkdir()
    for number, (_, target) in enumerate(found):
        for n, sample in enumerate(target.samples):
            (corpus / f"{number}-{n}").write_bytes(bytes([number]) + sample)

    def one_input(data):
        if data and data[0] < len(found):
            name, target = found[data[0]]
            try:
                target.feed(data[1:])
            except Exception as error:
                error.add_note(f"in the {group} parser {name!r}")
                raise

    limits = [f"-max_total_time={seconds}", "-timeout=20", "-rss_limit_mb=1024", "-max_len=16384"]
    atheris.Setup(
        [sys.argv[0], str(corpus), *limits, f"-artifact_prefix={FINDINGS}/{group}-"], one_input
    )
    atheris.Fuzz()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", help="general, or a kind; default: all")
    parser.add_argument("--seconds", type=int, default=30, help="for each of the twelve runs")
    parser.add_argument("--scratch", type=Path, help=argparse.SUPPRESS)
    parser.add_argument("--slow", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.scratch:
        return fuzz(options.groups[0], options.slow, options.seconds, options.scratch)
    from support.fuzzing import GROUPS

    FINDINGS.mkdir(parents=True, exist_ok=True)
    failed = False
    # Parsers that touch the disk run apart, or they would take all the time.
    for group, slow in product(options.groups or GROUPS, ([], ["--slow"])):
        with tempfile.TemporaryDirectory() as scratch:
            command = [
                "-m",
                __spec__.name,
                group,
                f"--seconds={options.seconds}",
                f"--scratch={scratch}",
            ]
            done = subprocess.run(
                [sys.executable, *command, *slow], stdout=subprocess.PIPE, stderr=subprocess.STDOUT
            )
        lines = done.stdout.decode(errors="replace").splitlines()
        print(
            " ".join([group, *slow]),
            *lines[-40 if done.returncode else -2 :],
            sep="\n  ",
            flush=True,
        )
        failed |= done.returncode != 0
    return failed


if __name__ == "__main__":
    sys.exit(main())
