"""The long fits on one sliding day."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from ground_station.estimators.coherent.fit import CoherentSolution
from ground_station.estimators.coherent.outcome import Timing
from ground_station.estimators.nelder_mead.fit import SimplexSolution
from ground_station.pipeline.day import Day
from ground_station.pipeline.failures import Failure, noting_failure
from ground_station.pipeline.messages import MessageFactory
from ground_station.pipeline.stages import fit_stages
from protocol.messages import STAGES, Estimate, Stage


@dataclass(frozen=True)
class Solutions:
    """How each stage of a job ended. One that is done has None if it had nothing new to say."""

    done: Mapping[Stage, Any] = field(default_factory=dict)
    failed: Mapping[str, Failure] = field(default_factory=dict)

    @property
    def nelder_mead(self) -> SimplexSolution | None:
        return self.done.get("nelder_mead")

    @property
    def coherent(self) -> CoherentSolution | None:
        return self.done.get("coherent")

    @property
    def timing(self) -> Timing | None:
        return self.coherent.timing if self.coherent else None

    def followed_by(self, later: "Solutions") -> "Solutions":
        """Return each stage's last solution."""
        return Solutions({**self.done, **{stage: solution for stage, solution in later.done.items() if solution}})

    def estimates(self, factory: MessageFactory, failures: dict[str, Failure]) -> list[Estimate]:
        """Make a message of each solution. A result that is not a number goes into `failures`."""
        estimates = []
        for stage in (stage for stage in STAGES if self.done.get(stage)):
            with noting_failure(stage, failures):
                estimates.append(factory.from_fit(stage, self.done[stage].fit))
        return estimates

    def without_plots(self) -> "Solutions":
        light = dict(self.done)
        for stage in fit_stages():
            if light.get(stage.name):
                light[stage.name] = replace(light[stage.name], **{stage.plots: None})
        return replace(self, done=light)


@dataclass(frozen=True)
class FitJob:
    """The long fits, as a pure function of the day and the last solutions. It can run in another process."""

    day: Day
    previous: Solutions
    follows_a_survey: bool = False  # the day has been fitted, so only the stages that use the polhode run again

    def run(self) -> Solutions:
        given = self.previous.done if self.follows_a_survey else {}
        done: dict[Stage, Any] = {}
        failed: dict[str, Failure] = {}
        for stage in fit_stages():
            if stage.uses_polhode or not self.follows_a_survey:
                with noting_failure(stage.name, failed):
                    done[stage.name] = stage.run(self.day, self.previous.done.get(stage.name), {**given, **done})
        return Solutions(done, failed)
