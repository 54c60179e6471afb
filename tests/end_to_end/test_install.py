"""Installed in a clean environment outside the checkout, the two-node run works."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from support.daemons import free_port, replicad

ROOT = Path(__file__).parents[2]
SHIPPED = ["client", "daemon", "protocol", "storage", "configs", "pyproject.toml", "README.md"]


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("how", ["wheel", "git"])
def test_installed_from(how, tmp_path):
    source, environment = tmp_path / "source", tmp_path / "environment"
    source.mkdir()
    for name in SHIPPED:
        if (ROOT / name).is_dir():
            shutil.copytree(
                ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__", "data")
            )
        else:
            shutil.copy(ROOT / name, source)
    if how == "wheel":
        run(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, source)
        [package] = tmp_path.glob("*.whl")
    else:
        git = ["git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.org"]
        run(*git, "init"), run(*git, "add", "."), run(*git, "commit", "--no-gpg-sign", "-m", "Test")
        package = f"git+{source.as_uri()}"
    run(sys.executable, "-m", "venv", "--without-pip", environment)
    run(sys.executable, "-m", "pip", "--python", environment, "install", "--no-compile", package)

    configs = (source / "configs").rename(tmp_path / "configs")
    shutil.rmtree(source)
    ports = {"7401": free_port(), "7402": free_port()}
    for path in configs.glob("[ab].toml"):
        path.write_text(re.sub("740[12]", lambda found: str(ports[found[0]]), path.read_text()))
    path = f"{environment / 'bin'}:/usr/bin:/bin"
    shown = run("sh", configs / "demo.sh", cwd=tmp_path, env={"PATH": path, "HOME": str(tmp_path)})
    assert "hello\nfrom node a\nand this one arrives live\n" in shown and shown.count("synced") == 2
    installed = os.fspath(environment / "bin" / "replicad")
    replicad("init", program=installed, cwd=tmp_path)
    assert "pippin" in replicad("--help", program=installed).out
