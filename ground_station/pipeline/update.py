"""One update of the record: from a state and the packets up to an orbit's end, to a new state and its results.

It is a pure function, so the record is the same wherever and whenever it runs.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

from typing_extensions import TypedDict

from ground_station.estimators.coherent.outcome import Timing
from ground_station.estimators.flux.survey import Survey
from ground_station.estimators.plain import Plain
from ground_station.estimators.results import MAX_SIGMA_HZ
from ground_station.estimators.spin import CHANGED
from ground_station.estimators.stretches.harmonics import calibrate
from ground_station.pipeline.anomalies import AnomalyRegistry, RegistryState
from ground_station.pipeline.live_spin import LiveSpin
from ground_station.pipeline.messages import MessageFactory
from ground_station.pipeline.orbits import Window
from ground_station.pipeline.stages import ANALYSIS, Failure, Solutions, fit_stages, noting_failure, run_fits
from ground_station.pipeline.timeline import Day, ephemeris_for
from protocol.instrument import middle_time_s
from protocol.messages import Anomaly, Estimate, FluxMap, Kind, MeasuredPolhode, Polhode, Spin, Stage

if TYPE_CHECKING:  # a type checker cannot follow a table
    SavedSolutions = Mapping[Stage, Any]
else:
    SavedSolutions = TypedDict("SavedSolutions", {row.name: row.solution_type for row in fit_stages()}, total=False)

_CONTRADICTION_SIGMAS = 3.0  # so that noise alone seldom makes a spin provisional
_RUN_UP_S = 600.0  # the filter starts among the last stretches of its fit
_UNCHECKED = "no fit vouches for this time"


@dataclass(frozen=True)
class UpdateState(Plain):
    """What one update hands to the next."""

    end_sample: int = 0  # it has taken the packets that start before this
    taken: Mapping[Kind, list[tuple[int, int]]] = field(default_factory=dict)  # their indices, to tell a late one
    saved_solutions: SavedSolutions = field(default_factory=dict)
    fits: Mapping[Stage, Estimate] = field(default_factory=dict)  # the last of each stage
    lost_locks: Mapping[Stage, str] = field(default_factory=dict)
    registry: RegistryState = field(default_factory=RegistryState)
    ephemeris: Polhode | None = None
    survey: Survey | None = None  # only if the fits depend on it: there is no ephemeris, or it is wrong
    # Fits up to these times were in the archive before the first update, as after an upgrade. They stand.
    inherited_until_s: Mapping[Stage, float] = field(default_factory=dict)
    failures: Mapping[str, Failure] = field(default_factory=dict)  # the stages that raised in this update
    version: Literal[1] = 1

    @property
    def solutions(self) -> Solutions:
        return Solutions(self.saved_solutions)

    @property
    def depends_on_surveys(self) -> bool:
        return not self.ephemeris or self.survey is not None


@dataclass(frozen=True)
class SurveyState(Plain):
    """What one survey hands to the next."""

    end_sample: int = 0  # of the update whose day it surveyed
    survey: Survey | None = None
    first_search_sample: int | None = None  # the first time that the data allowed a search
    has_been_ok: bool = False
    failures: Mapping[str, Failure] = field(default_factory=dict)  # its own, and the update's as it has left them
    version: Literal[1] = 1


@dataclass(frozen=True)
class Outcome:
    """What an update or a survey adds to the record."""

    window: Window = field(default_factory=lambda: Window({}))
    state: UpdateState | None = None  # None if the fits are as they were
    survey_state: SurveyState | None = None
    fits: Sequence[Estimate] = ()
    anomalies: Sequence[Anomaly] = ()
    spins: Sequence[Spin] = ()
    surveys: Sequence[MeasuredPolhode | FluxMap] = ()
    solutions: Solutions = field(default_factory=Solutions)  # with what only a report needs
    loss: Failure | None = None  # why the job never ended. Only such a job can end otherwise if it runs again


@dataclass(frozen=True)
class Update:
    factory: MessageFactory
    state: UpdateState
    end_sample: int
    window: Window
    ephemerides: Sequence[Polhode]  # at least those since the state's
    taken: Mapping[Kind, list[tuple[int, int]]] = field(default_factory=dict)

    @cached_property
    def _window_as_read(self) -> Window:
        return self.window.all_read()

    @property
    def day(self) -> Day:
        frames, snapshots = self._window_as_read.day("frame"), self._window_as_read.day("snapshot")
        return Day(frames, snapshots, ephemeris_for(snapshots, self.ephemerides), self.state.survey)

    def run(self) -> Outcome:
        try:
            return self._fitted()
        except Exception as error:
            return self.failed(Failure.of(error))

    def failed(self, failure: Failure) -> Outcome:
        """Return the outcome of an update that cannot be run. The record goes on without this orbit's fits."""
        failures = {ANALYSIS: failure}
        state = replace(self.state, end_sample=self.end_sample, taken=self.taken, saved_solutions={}, failures=failures)
        return Outcome(state=state)

    def _fitted(self) -> Outcome:
        window, day, before = self._window_as_read, self.day, self.state
        solutions = run_fits(self.factory, day, before.solutions) if window.read else Solutions()
        failures = dict(solutions.failed)
        state, fits = with_fits(before, solutions, self.factory)

        anomalies, spins = [], []
        with noting_failure("anomalies", failures):
            registry = AnomalyRegistry(self.factory, before.registry)
            if solutions.coherent and solutions.coherent.state.end_s > before.inherited_until_s.get("coherent", -1):
                anomalies = registry.review(solutions.coherent)
            state = replace(state, registry=registry.state())
        with noting_failure("spin", failures):
            spins = [_checked(spin, solutions.timing) for spin in self._spins(day)]
        state = replace(state, end_sample=self.end_sample, taken=self.taken, ephemeris=day.ephemeris, failures=failures)
        return Outcome(window, state, None, fits, anomalies, spins, solutions=solutions)

    def _spins(self, day: Day) -> list[Spin]:
        """Run the last fit's filter over the new stretches, as a quick look that keeps up would."""
        live, batches = LiveSpin(self.factory), [day.frames, day.snapshots]
        live.refit(self.state.solutions.timing)
        for readings in (day.frame_readings, day.snapshot_readings):  # the day leaves out those with no tone
            is_new = readings["start_sample"] >= self.state.end_sample
            batches.append(calibrate(readings[(readings["has_tone"] == 0) & is_new]))
        first_s = middle_time_s(self.state.end_sample)
        spins = live.add([batch[batch.time_s >= first_s - _RUN_UP_S] for batch in batches])
        return [spin for spin in spins if spin.time_s >= first_s]


def with_fits(state: UpdateState, solutions: Solutions, factory: MessageFactory) -> tuple[UpdateState, list[Estimate]]:
    """Return the state with these solutions in it, and the fits that they add to the record."""
    estimates = solutions.estimates(factory)
    fits = [fit for fit in estimates if fit.time_s > state.inherited_until_s.get(fit.stage, -1)]
    lost_locks = dict(state.lost_locks)
    for fit in fits:
        # A fit that is merely imprecise still has lock, and so a decay rate.
        if fit.decay_rate_hz_per_s is not None:
            lost_locks.pop(fit.stage, None)
        elif fit.stage in state.fits and state.fits[fit.stage].decay_rate_hz_per_s is not None:
            lost_locks[fit.stage] = f"{fit.stage}: {fit.reason}"
    saved = state.solutions.followed_by(solutions).without_plots().done
    last_fits = {**state.fits, **{fit.stage: fit for fit in fits}}
    return replace(state, saved_solutions=saved, fits=last_fits, lost_locks=lost_locks), fits


def _checked(spin: Spin, timing: Timing | None) -> Spin:
    """Keep a spin `ok` only if the new fit vouches for its time and agrees, since the filter sees a step late."""
    if spin.reason:
        return spin
    reason = _UNCHECKED
    if timing and timing.covers(spin.time_s) and timing.last_vouched_s(spin.time_s) == spin.time_s:
        lock, sigma_hz = timing.lock_at(spin.time_s)
        if sigma_hz <= MAX_SIGMA_HZ:
            if abs(spin.frequency_hz - lock.frequency_hz) <= _CONTRADICTION_SIGMAS * spin.frequency_sigma_hz:
                return spin
            reason = CHANGED
    return spin.model_copy(update={"quality": "provisional", "reason": reason})
