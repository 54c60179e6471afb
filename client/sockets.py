"""Unix sockets at paths of any length."""

import contextlib
import os
from collections.abc import Iterator

_MAX_PATH = 100  # the kernel's limit is 104 or 108 bytes


@contextlib.contextmanager
def short_path(path: str) -> Iterator[str]:
    """A name for the socket at `path` that `bind` and `connect` accept."""
    if len(os.fsencode(path)) <= _MAX_PATH:
        yield path
        return
    import tempfile

    folder, name = os.path.split(os.path.abspath(path))
    # Not $TMPDIR, which may be long too.
    with tempfile.TemporaryDirectory(dir="/tmp") as detour:
        os.symlink(folder, os.path.join(detour, "d"))
        yield os.path.join(detour, "d", name)
