"""Progress bars."""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.progress import Progress


@contextlib.contextmanager
def progress_bar(
    label: str, delay: float, *, in_bytes: bool
) -> Iterator[Callable[[int, int], None]]:
    """The bar, and the import of rich, wait until the work has taken `delay` seconds."""
    show_at, bar = time.monotonic() + delay, None

    def update(done: int, total: int) -> None:
        nonlocal bar
        if bar is None and time.monotonic() >= show_at:
            bar = _start(label, in_bytes)
        if bar:
            bar.update(bar.task_ids[0], completed=done, total=total or None)

    try:
        yield update
    finally:
        if bar:
            bar.stop()


def _start(label: str, in_bytes: bool) -> "Progress":
    from rich import progress
    from rich.console import Console

    amounts = [progress.DownloadColumn(), progress.TransferSpeedColumn()] if in_bytes else []
    bar = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        *amounts,
        progress.TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
    bar.add_task(label, total=None)
    bar.start()
    return bar
