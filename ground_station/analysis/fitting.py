"""The long fits as one job, which can run in another process."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from ground_station.analysis.day import Day
from ground_station.analysis.failures import Failure
from ground_station.analysis.stages import Solution, fit_stages
from ground_station.estimators.coherent.fit import CoherentSolution
from ground_station.estimators.coherent.outcome import Timing
from protocol.messages import Stage


@dataclass(frozen=True)
class Solutions:
    """How each stage of a job ended. One that is done has None if it had nothing new to say."""

    done: Mapping[Stage, Solution | None] = field(default_factory=dict)
    failed: Mapping[Stage, Failure] = field(default_factory=dict)

    @property
    def nelder_mead(self) -> Solution | None:
        return self.done.get("nelder_mead")

    @property
    def coherent(self) -> Solution | None:
        return self.done.get("coherent")

    @property
    def timing(self) -> Timing | None:
        return self.coherent.timing if isinstance(self.coherent, CoherentSolution) else None

    def without_plots(self) -> "Solutions":
        light: dict[Stage, Any] = dict(self.done)
        for stage in fit_stages():
            if light.get(stage.name):
                light[stage.name] = replace(light[stage.name], **{stage.plots: None})
        return replace(self, done=light)


@dataclass(frozen=True)
class FitJob:
    """With no `previous`, the result is a pure function of the day's packets."""

    revision: int
    day: Day
    previous: Solutions | None

    def run(self) -> Solutions:
        previous = self.previous or Solutions()
        done: dict[Stage, Solution | None] = {}
        failed = {}
        for stage in fit_stages():
            try:
                done[stage.name] = stage.run(self.day, previous.done.get(stage.name), done)
            except Exception as error:
                failed[stage.name] = Failure.of(error)
        return Solutions(done, failed)

    def failing(self, failure: Failure) -> Solutions:
        """The result of a job that could not be run at all."""
        return Solutions(failed={stage.name: failure for stage in fit_stages()})
