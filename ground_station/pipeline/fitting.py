"""The long fits on one sliding day."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from ground_station.estimators.coherent.fit import CoherentSolution
from ground_station.estimators.coherent.outcome import Timing
from ground_station.pipeline.day import Day
from ground_station.pipeline.messages import MessageFactory
from ground_station.pipeline.stages import Failure, fit_stages, noting_failure
from protocol.messages import STAGES, Estimate, Stage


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
        return [factory.from_fit(stage, self.done[stage].fit) for stage in STAGES if self.done.get(stage)]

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
