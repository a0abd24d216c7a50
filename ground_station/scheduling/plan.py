"""The pure functions that choose one gyroscope's next update and next survey from where its record stands."""

from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

from ground_station.pipeline.timeline import DAY_SAMPLES


@dataclass(frozen=True)
class Position:
    """Where one gyroscope's record stands. A state is named by its update's end, and the one before the first is 0."""

    states: tuple[int, ...] = ()  # those that are saved, in order
    unfitted_sample: int | None = None  # the start of the earliest stored packet that the newest state has not taken
    surveyed_sample: int = 0  # the state that was last surveyed
    survey_due_sample: int = 1
    depends_on_surveys: bool = False
    watermark_sample: int = 0
    has_stopped: bool = False

    @property
    def sound_states(self) -> tuple[int, ...]:
        """The states that have taken every packet before their end. A packet that comes late spoils the others."""
        return tuple(end for end in self.states if self.unfitted_sample is None or end <= self.unfitted_sample)

    @property
    def base_sample(self) -> int:
        """The state that the next update starts from."""
        return max(self.sound_states, default=0)


class SurveyOrder(NamedTuple):
    state_sample: int
    is_closing: bool  # it is made only because the data have stopped, so nothing builds on it


def is_update_due(position: Position, end_sample: int) -> bool:
    """Say whether the update that ends here can run. If the data stop in mid-orbit, it runs early.

    More packets of that orbit then count as late, so it runs again and no later update builds on the early one.
    """
    survey = next_survey(position)
    awaits_a_survey = position.depends_on_surveys and survey is not None and not survey.is_closing
    return (position.has_stopped or end_sample <= position.watermark_sample) and not awaits_a_survey


def next_survey(position: Position) -> SurveyOrder | None:
    if due := [end for end in position.sound_states if end >= position.survey_due_sample]:
        return SurveyOrder(due[0], is_closing=False)
    is_at_rest = position.has_stopped and position.unfitted_sample is None
    if is_at_rest and position.base_sample > position.surveyed_sample:
        return SurveyOrder(position.base_sample, is_closing=True)
    return None


def needless_states(position: Position) -> list[int]:
    """List the states that can go once the next update is saved. The first of each day stays, for late packets."""
    states = position.sound_states
    daily = {next(of_a_day) for _, of_a_day in groupby(states, lambda end: end // DAY_SAMPLES)}
    return [end for end in states[:-1] if end < position.survey_due_sample and end not in daily]


def oldest_needed_sample(position: Position) -> int:
    """Return the end of the earliest day that a job may still read. The newest update may have to run again."""
    survey = next_survey(position)
    return min(max(position.sound_states[:-1], default=0), survey.state_sample if survey else position.base_sample)
