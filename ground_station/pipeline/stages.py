"""The table of how each stage runs, running the long fits on a day, and what is kept of a stage that raises.

docs/architecture.md says how to add one.
"""

import traceback
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from ground_station.estimators.coherent.fit import CoherentSolution, coherent
from ground_station.estimators.coherent.outcome import Timing, unvouched
from ground_station.estimators.nelder_mead.fit import SimplexSolution, contradiction, nelder_mead
from ground_station.estimators.results import Fit, Points, Undecided, mean_over_harmonics
from ground_station.estimators.stretches.harmonics import Harmonics
from ground_station.estimators.stretches.interpolation import read_frames
from ground_station.estimators.stretches.phase_difference import pair_starts, phase_difference
from ground_station.estimators.stretches.readings import FRAME_ROW, SNAPSHOT_ROW, Readings
from ground_station.estimators.stretches.snapshot_fit import read_snapshots
from ground_station.pipeline.messages import MessageFactory
from ground_station.pipeline.timeline import Day
from protocol import messages
from protocol.instrument import Bools, Ints, middle_time_s
from protocol.messages import STAGE_KINDS, Estimate, Kind, Stage

# How many stretches the first three stages learn the noise and the lines from: about 20 minutes of each.
FRAME_MEMORY = 120
SNAPSHOT_MEMORY = 40
ANALYSIS = "analysis"  # among the failures, the name for a fault outside any one stage


class Failure(NamedTuple):
    cause: str  # one line, for users
    trace: str = ""  # for the log

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        first_line = str(error).partition("\n")[0]
        return cls(f"{type(error).__name__}: {first_line:.200}", "".join(traceback.format_exception(error)))


@contextmanager
def noting_failure(stage: str, failures: dict[str, Failure]) -> Iterator[None]:
    """Run a stage. It is in `failures` afterwards if it raised, and otherwise not."""
    failures.pop(stage, None)
    try:
        yield
    except Exception as error:
        failures[stage] = Failure.of(error)


@dataclass(frozen=True)
class Reader:
    """How one kind of packet becomes readings, which all the stages of that kind share."""

    read: Callable[[Sequence[Any], float | None], Readings]  # from packets, and the user's hint of the frequency
    row_type: np.dtype[np.void]
    memory: int

    def read_what_it_can(
        self, packets: Sequence[Any], near_hz: float | None, on_error: Callable[[Exception], None]
    ) -> Readings:
        """Read the packets. If `read` raises, halve the batch until only the packets that cause it are lost."""
        try:
            return self.read(packets, near_hz)
        except Exception as error:
            if len(packets) == 1:
                on_error(error)
                return np.zeros(0, self.row_type)
        halves = packets[: len(packets) // 2], packets[len(packets) // 2 :]
        return np.concatenate([self.read_what_it_can(half, near_hz, on_error) for half in halves])


@dataclass(frozen=True)
class StretchStage:
    """A stage that runs on each packet of one kind as soon as it is stored."""

    name: Stage
    run: Callable[[Harmonics, Bools], Points]  # from neighbouring stretches, and which of them are new


class Solution(Protocol):
    @property
    def fit(self) -> Fit: ...


@dataclass(frozen=True)
class FitStage:
    """A stage that runs in each update, on the sliding day."""

    name: Stage
    # From the day, its own last solution, and those of the stages above it. None if it has nothing new to say.
    run: Callable[[Day, Any, Mapping[Stage, Any]], Solution | None]
    solution_type: type[Solution]  # a frozen dataclass of plain data, which is saved for the next update
    plots: str | None = None  # a field of it that only the report needs, which is not saved
    uses_polhode: bool = False  # if so, it runs again after a survey that it depends on


def _each_stretch(harmonics: Harmonics, new: Bools) -> Points:
    return mean_over_harmonics(harmonics[new])


def _each_pair(harmonics: Harmonics, new: Bools) -> Points:
    first = pair_starts(harmonics.start_sample)
    return phase_difference(harmonics, first[new[first] | new[first + 1]])


def _coherent(day: Day, previous: CoherentSolution | None, _: Mapping[Stage, Any]) -> CoherentSolution | None:
    solution = coherent(*day.ending_together(), previous.state if previous else None)
    # Fits stay in order of time, so new data that vouch for nothing after the last fit give a provisional one.
    if previous and solution and solution.timing:
        has_new_data = solution.state.end_s > previous.state.end_s
        if solution.fit.time_s < previous.fit.time_s or (has_new_data and solution.fit.time_s == previous.fit.time_s):
            return replace(solution, fit=unvouched(solution.fit, solution.timing))
    return solution


def _nelder_mead(day: Day, previous: SimplexSolution | None, done: Mapping[Stage, Any]) -> SimplexSolution | None:
    timed: CoherentSolution | None = done.get("coherent")
    if not (polhode := day.polhode(timed)):
        return None
    timing, misfit = (timed.timing, timed.misfit) if timed else (None, None)
    # It runs when a burst has added snapshots. Between bursts, the timing model may yet find a step in its batch.
    starts = day.snapshot_readings["start_sample"]
    source = day.ephemeris or (day.survey and day.survey.time_s, isinstance(polhode, Undecided))
    inputs = repr((zlib.crc32(starts.tobytes()), source, day.disagreement, _last_step(timing, starts)))
    if timing and timing.vouched_s < middle_time_s(int(starts.max(initial=0))):
        inputs += f" until {timing.vouched_s}"  # so it runs again when later data vouch for the rest of the burst
    if previous and previous.inputs == inputs and not _is_overtaken(previous.fit, timing):
        return None
    # Its day ends with the last snapshot, so a gap in the bursts does not wear it down.
    solution = nelder_mead(day.frames, day.snapshots, polhode, timing, misfit, previous.fit if previous else None)
    if not solution:
        return None
    reason = day.disagreement or solution.fit.reason
    fit = replace(solution.fit, reason=reason, polhode_source="ephemeris" if day.ephemeris else "measured")
    return replace(solution, fit=fit, inputs=inputs)


def _is_overtaken(fit: Fit, timing: Timing | None) -> bool:
    """Say whether later frames have moved the coherent fit away from this `ok` result, which then must not stand."""
    return bool(timing and not fit.reason and timing.covers(fit.time_s) and contradiction(fit, timing))


def _last_step(timing: Timing | None, start_samples: Ints) -> str | None:
    """Name the kind of the last step before the last of these stretches."""
    last_s = middle_time_s(int(start_samples.max(initial=0)))
    return next((c.kind for c in reversed(timing.changes) if c.earliest_s < last_s), "") if timing else None


READERS: dict[Kind, Reader] = {
    "frame": Reader(lambda frames, _: read_frames(frames), FRAME_ROW, FRAME_MEMORY),
    "snapshot": Reader(read_snapshots, SNAPSHOT_ROW, SNAPSHOT_MEMORY),
}

# The first stage of each kind gives one estimate for every packet, which is how a restart knows what is done.
STAGES: list[StretchStage | FitStage] = [
    StretchStage("interpolation", _each_stretch),
    StretchStage("phase_difference", _each_pair),
    StretchStage("snapshot_fit", _each_stretch),
    FitStage("coherent", _coherent, CoherentSolution, "residuals"),
    FitStage("nelder_mead", _nelder_mead, SimplexSolution, "search", uses_polhode=True),
]


def stretch_stages(kind: Kind) -> list[StretchStage]:
    return [stage for stage in STAGES if isinstance(stage, StretchStage) and STAGE_KINDS[stage.name] == kind]


def fit_stages() -> list[FitStage]:
    return [stage for stage in STAGES if isinstance(stage, FitStage)]


@dataclass(frozen=True)
class Solutions:
    """How each stage of a job ended. One that is done has None if it had nothing new to say."""

    done: Mapping[Stage, Any] = field(default_factory=dict)
    failed: Mapping[str, Failure] = field(default_factory=dict)

    @property
    def coherent(self) -> CoherentSolution | None:
        return self.done.get("coherent")

    @property
    def timing(self) -> Timing | None:
        return self.coherent.timing if self.coherent else None

    def followed_by(self, later: "Solutions") -> "Solutions":
        """Return each stage's last solution. One that has raised starts afresh, in case that solution was the cause."""
        news = {stage: solution for stage, solution in later.done.items() if solution}
        return Solutions({stage: one for stage, one in self.done.items() if stage not in later.failed} | news)

    def estimates(self, factory: MessageFactory) -> list[Estimate]:
        return [factory.from_fit(stage, self.done[stage].fit) for stage in messages.STAGES if self.done.get(stage)]

    def without_plots(self) -> "Solutions":
        light = dict(self.done)
        for stage in fit_stages():
            if stage.plots and light.get(stage.name):
                light[stage.name] = replace(light[stage.name], **{stage.plots: None})
        return replace(self, done=light)


def run_fits(factory: MessageFactory, day: Day, previous: Solutions, *, follows_a_survey: bool = False) -> Solutions:
    """Run each fit on the day. After a survey the day has been fitted, so only those that use the polhode run again."""
    done: dict[Stage, Any] = {}
    failed: dict[str, Failure] = {}
    for stage in fit_stages():
        if stage.uses_polhode or not follows_a_survey:
            with noting_failure(stage.name, failed):
                above = {**previous.done, **done} if follows_a_survey else done
                if solution := stage.run(day, previous.done.get(stage.name), above):
                    factory.from_fit(stage.name, solution.fit)  # this raises if a result is not a number
                done[stage.name] = solution
    return Solutions(done, failed)
