"""The options of `gpb analyze`, and the printing of estimates that they control."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from rich.console import Console

from gpb.archives.recordings import Choice
from gpb.display.tables import estimate_line, estimates_table
from gpb.report.tracks import Tracks
from ground_station.pipeline.orbits import Cadence
from protocol.messages import STAGES, Estimate, Stage


@dataclass(frozen=True)
class Request:
    path: Path
    near_hz: float | None
    every: bool
    json: bool
    report: Path | None
    rate_hz: float | None
    stretch_samples: int | None
    channel: str | None
    findings: Path | None = None
    choice: Choice = field(default_factory=Choice)
    cadence: Cadence = field(default_factory=Cadence)
    force: bool = False
    iq: bool = False


def print_as_they_come(request: Request, estimates: Iterable[Estimate], tracks: Tracks) -> list[Estimate]:
    """Consume the estimates, printing each with --all and tracking it with --report. Return each stage's last."""
    latest: dict[Stage, Estimate] = {}
    for estimate in estimates:
        latest[estimate.stage] = estimate
        if request.report:
            tracks.add(estimate)
        if request.every:
            print(estimate.model_dump_json() if request.json else estimate_line(estimate))
    return [latest[stage] for stage in STAGES if stage in latest]


def print_last(request: Request, latest: list[Estimate]) -> None:
    """Print each stage's last estimate, unless --all has printed them already."""
    if request.every:
        return
    if request.json:
        print(*(estimate.model_dump_json() for estimate in latest), sep="\n")
    else:
        console = Console(highlight=False)
        console.print(estimates_table(latest), width=None if console.is_terminal else 200, crop=False)
        for estimate in (estimate for estimate in latest if estimate.reason):
            console.print(f"{estimate.stage} is provisional: {estimate.reason}", markup=False, soft_wrap=True)
