import contextlib
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from support.daemons import Cluster

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=100,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def vectors():
    """The folder of files that other implementations wrote. Read-only: copy before changing."""
    if not os.environ.get("REPLICAD_VECTORS"):
        pytest.skip("set REPLICAD_VECTORS to a folder of files from other implementations")
    return Path(os.environ["REPLICAD_VECTORS"]).resolve()


@pytest.fixture
def cluster(tmp_path, request):
    """Makes real daemons, and at the end checks that none logged a traceback."""
    forked = not request.node.get_closest_marker("fresh_processes")
    with contextlib.closing(Cluster(tmp_path, forked)) as made:
        yield made
