"""What the commands draw in a terminal: tables of estimates and runs, and progress."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console, JustifyMethod
from rich.progress import Progress
from rich.table import Table
from rich.text import Text

from gpb.display.units import duration, format_hz, to_precision
from gpb.display.words import ESTIMATE_COLUMNS, estimate_cells
from protocol.messages import STAGE_KINDS, Estimate
from protocol.messages.status import STALE_AFTER_MISSION_S

if TYPE_CHECKING:
    from gpb.history.query import RunInfo

_PAPER_HZ = 30e-9  # the accuracy that the paper reports
_STALE_S = 8 * 3600  # bursts of snapshots can be six hours apart, and a fit follows within an orbit
_PLAIN_INTERVAL_S = 5.0  # short work prints nothing, and long work does not flood a log


def _table(*columns: str) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for column in columns:
        justify: JustifyMethod = "right" if column in ("±", "error", "age") else "left"
        table.add_column(column, no_wrap=True, min_width=len(column), overflow="fold", justify=justify)
    return table


def _quality(estimate: Estimate, otherwise: str) -> Text:
    return Text("ok", "green") if estimate.quality == "ok" else Text(otherwise, "yellow")


def print_estimates(estimates: Sequence[Estimate]) -> None:
    table = _table(*ESTIMATE_COLUMNS)
    for estimate in estimates:
        table.add_row(*estimate_cells(estimate)[:-1], _quality(estimate, "provisional"))  # a reason would not fit
    console = Console(highlight=False)
    console.print(table, width=None if console.is_terminal else 200, crop=False)
    for estimate in estimates:
        if estimate.reason:
            console.print(f"{estimate.stage} is provisional: {estimate.reason}", markup=False, soft_wrap=True)


def beside_truth(
    estimates: Iterable[Estimate], truth_hz: Callable[[Estimate], float], clock_s: float, *, live: bool
) -> Table:
    """Show each estimate's age in mission time, and its error at its own instant.

    The live table trades the true value for a bar, one block for each factor of ten better than the 0.54 Hz FFT bin.
    """
    table = _table("", "stage", "estimate (Hz)", "±", "error", "decades won" if live else "truth (Hz)", "age", "")
    table.padding = (0, 0, 0, 0) if live else table.padding  # to fit 80 columns
    previous_gyro = None
    for e in estimates:
        true_hz = truth_hz(e)
        error_hz = e.frequency_hz - true_hz
        decades = sum(max(abs(error_hz), e.frequency_sigma_hz) < 0.54 / 10**k for k in range(1, 12))
        stale_s = STALE_AFTER_MISSION_S if STAGE_KINDS.get(e.stage) == "frame" else _STALE_S
        table.add_row(
            "" if e.gyro == previous_gyro else f"G{e.gyro}",
            e.stage,
            to_precision(e.frequency_hz, e.frequency_sigma_hz),
            format_hz(e.frequency_sigma_hz),
            format_hz(error_hz, signed=True),
            Text("■" * decades, "green" if abs(error_hz) < _PAPER_HZ else "cyan")
            if live
            else to_precision(true_hz, e.frequency_sigma_hz),
            duration(age_s := max(clock_s - e.time_s, 0)),
            Text("stale", "red") if age_s > stale_s else _quality(e, "prov."),
        )
        previous_gyro = e.gyro
    return table


def print_runs(runs: Iterable["RunInfo"]) -> None:
    table = _table("craft", "run", "gyroscopes", "from hour", "to hour", "pruned")
    for run in runs:
        hours = ("" if time_s is None else f"{time_s / 3600:.2f}" for time_s in (run.first_s, run.last_s))
        pruned = (f"G{one.gyro} " + (f"before hour {one.to_s / 3600:.2f}" if one.to_s else "all") for one in run.pruned)
        table.add_row(run.craft, run.run, " ".join(map(str, run.gyros)), *hours, ", ".join(pruned) or "no")
    Console(highlight=False, markup=False, width=200).print(table)


def print_table(columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a table in Markdown, which reads well on a terminal too."""
    table = Table(*columns, box=box.MARKDOWN)
    for row in rows:
        table.add_row(*(Text(str(cell)) for cell in row))
    Console(highlight=False, width=200).print(table)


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
