"""Progress on standard error, for work that turns out to be long."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress

_PLAIN_INTERVAL_S = 5.0  # short work prints nothing, and long work does not flood a log


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float], None]]:
    """Show a progress bar, and yield a function that takes the fraction done. A log file gets occasional lines."""
    console = Console(stderr=True)
    if console.is_terminal:
        with Progress(console=console, transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(label, total=1)
            yield lambda done: bar.update(task, completed=done)
        return
    printed_s = time.monotonic()

    def report(done: float) -> None:
        nonlocal printed_s
        if time.monotonic() - printed_s > _PLAIN_INTERVAL_S:
            printed_s = time.monotonic()
            console.print(f"{label}: {done:.0%}")

    yield report
