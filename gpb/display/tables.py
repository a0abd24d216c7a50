"""Estimates and runs as terminal tables."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

from rich import box
from rich.table import Table
from rich.text import Text

from gpb.display.units import decay_nhz_per_s, duration, format_hz, seconds, to_precision
from protocol.messages import Estimate
from protocol.messages.status import STALE_AFTER_MISSION_S

if TYPE_CHECKING:
    from gpb.history.query import RunInfo

_PAPER_HZ = 30e-9  # the accuracy that the paper reports
_STALE_S = 8 * 3600  # bursts of snapshots can be six hours apart, and a fit follows within an orbit


def _table(*columns: str) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for column in columns:
        table.add_column(
            column,
            no_wrap=True,
            min_width=len(column),
            overflow="fold",
            justify="right" if column in ("±", "error", "age") else "left",
        )
    return table


def _quality(estimate: Estimate, *, brief: bool = False) -> Text:
    if estimate.quality == "ok":
        return Text("ok", "green")
    return Text("prov." if brief else "provisional", "yellow")


def estimates_table(estimates: Iterable[Estimate]) -> Table:
    table = _table("stage", "time (s)", "frequency (Hz)", "±", "decay (nHz/s)", "quality")
    for e in estimates:
        table.add_row(
            e.stage,
            seconds(e.time_s),
            to_precision(e.frequency_hz, e.frequency_sigma_hz),
            format_hz(e.frequency_sigma_hz),
            decay_nhz_per_s(e.decay_rate_hz_per_s, e.decay_rate_sigma_hz_per_s),
            _quality(e),
        )
    return table


def _quality_at_age(estimate: Estimate, age_s: float) -> Text:
    is_from_frames = estimate.stage in ("interpolation", "phase_difference")
    if age_s > (STALE_AFTER_MISSION_S if is_from_frames else _STALE_S):
        return Text("stale", "red")
    return _quality(estimate, brief=True)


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
            _quality_at_age(e, age_s),
        )
        previous_gyro = e.gyro
    return table


def runs_table(runs: Iterable["RunInfo"]) -> Table:
    table = _table("craft", "run", "gyroscopes", "from hour", "to hour", "pruned")
    for run in runs:
        hours = ("" if time_s is None else f"{time_s / 3600:.2f}" for time_s in (run.first_s, run.last_s))
        pruned = (f"G{one.gyro} " + (f"before hour {one.to_s / 3600:.2f}" if one.to_s else "all") for one in run.pruned)
        table.add_row(run.craft, run.run, " ".join(map(str, run.gyros)), *hours, ", ".join(pruned) or "no")
    return table


def estimate_line(e: Estimate) -> str:
    """Format an estimate as one line, for output that is too long to be a table."""
    value = f"{to_precision(e.frequency_hz, e.frequency_sigma_hz)} Hz ± {format_hz(e.frequency_sigma_hz)}"
    quality = f"provisional: {e.reason}" if e.reason else "ok"
    return f"{seconds(e.time_s, 3):>12} s  {e.stage:16}  {value:32}  {quality}"
