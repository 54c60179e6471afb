"""Other implementations, installed from npm once per checkout."""

import fcntl
import os
import shutil
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def node_project(name):
    """Install `tests/interop/<name>/`. Returns a function that runs one of its scripts."""
    if not shutil.which("npm"):
        if os.environ.get("CI"):
            pytest.fail("interop tests must run in CI, and Node is missing")
        pytest.skip("install Node.js and npm to run the interop tests")
    target = install(ROOT / "tests" / "interop" / name)
    return lambda script, *args: _run(["node", script, *map(str, args)], target)


def install(source):
    """Copy a folder with a package.json under build/, install its packages, and say where."""
    target = ROOT / "build" / "npm" / source.name
    target.mkdir(parents=True, exist_ok=True)
    with open(target / "lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        wanted, stamp = (source / "package.json").read_text(), target / "installed"
        shutil.copytree(source, target, dirs_exist_ok=True)
        if not stamp.exists() or stamp.read_text() != wanted:
            _run(["npm", "install", "--ignore-scripts", "--no-audit", "--no-fund"], target)
            stamp.write_text(wanted)
    return target


def _run(command, folder):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
