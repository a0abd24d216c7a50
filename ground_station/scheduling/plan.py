"""The pure functions that choose one gyroscope's next update and next survey from where its record stands."""

import math
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

from ground_station.archive.record import Chain
from ground_station.pipeline.timeline import DAY_SAMPLES


@dataclass(frozen=True)
class Position:
    """Where one gyroscope's record stands. A state is named by its update's end, and the one before the first is 0."""

    states: tuple[int, ...] = ()  # those that are saved, in order
    unfitted_sample: int | None = None  # the start of the earliest stored packet that the newest state has not taken
    next_end_sample: int | None = None  # of the update that takes that packet
    surveyed_sample: int = 0  # the state that was last surveyed
    survey_due_sample: int = 1
    depends_on_surveys: bool = False
    stored_until_sample: int = 0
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


def due_sample(position: Position, chain: Chain) -> float:
    """Return the mission time of this chain's next job, in samples, or infinity if none is due.

    If the data stop in mid-orbit, its update runs early. More packets of that orbit then count as late, so it runs
    again and no later update builds on the early one.
    """
    survey, end_sample = next_survey(position), position.next_end_sample
    if chain == "survey":
        return survey.state_sample if survey else math.inf
    if not end_sample or (position.depends_on_surveys and survey and not survey.is_closing):
        return math.inf
    return end_sample if position.has_stopped or end_sample <= position.stored_until_sample else math.inf


def is_due(position: Position) -> bool:
    """Say whether the fits wait for a job: an update, or a survey that they depend on."""
    return due_sample(position, "update") < math.inf or _awaited_survey(position) is not None


def fitted_until_sample(position: Position) -> int:
    """Return the sample before which every fit that is due is in the archive."""
    limits = [position.stored_until_sample]
    if position.unfitted_sample is not None:
        limits.append(position.unfitted_sample)
    if survey := _awaited_survey(position):  # it amends its update's fits
        limits.append(max((end for end in position.states if end < survey.state_sample), default=0))
    return max(min(limits), 0)


def _awaited_survey(position: Position) -> SurveyOrder | None:
    return next_survey(position) if position.depends_on_surveys else None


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
