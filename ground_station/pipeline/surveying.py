"""The record's surveys of the polhode and the flux. Each uses the day and the coherent fit of one update."""

from dataclasses import dataclass, replace

from ground_station.estimators.flux.survey import LEAST_SNAPSHOTS, Survey, survey
from ground_station.pipeline.messages import MessageFactory
from ground_station.pipeline.orbits import Cadence, Window
from ground_station.pipeline.stages import Failure, run_fits
from ground_station.pipeline.timeline import Day
from ground_station.pipeline.update import Outcome, SurveyState, UpdateState, with_fits
from protocol.instrument import SAMPLE_RATE_HZ
from protocol.streams import IndexSet

SURVEY = "polhode"  # its name among the failures


def survey_due_sample(last: SurveyState, cadence: Cadence) -> int:
    """Return the sample from which a survey is due: the first update that ends there or later is surveyed.

    Until a survey is `ok` each update is tried. Searches that keep failing come ever more rarely, since each is costly.
    """
    wait_samples = round(cadence.survey_hours * 3600 * SAMPLE_RATE_HZ)
    if not last.has_been_ok:
        wait_samples = min(wait_samples, (last.end_sample - (last.first_search_sample or last.end_sample)) // 2)
    return last.end_sample + max(wait_samples, 1)


def standing_failures(update: UpdateState, survey: SurveyState) -> dict[str, Failure]:
    """Return the stages whose last run raised. The survey of an update has the last word on it."""
    if survey.end_sample == update.end_sample:
        return dict(survey.failures)
    return {**{stage: failure for stage, failure in survey.failures.items() if stage == SURVEY}, **update.failures}


@dataclass(frozen=True)
class SurveyJob:
    """One survey, as a pure function. If the fits depend on its result, it amends the update's state."""

    factory: MessageFactory
    state: UpdateState
    last: SurveyState
    window: Window

    @property
    def may_search(self) -> bool:
        """Whether the survey may search, which takes seconds. That needs lock and enough snapshots."""
        coherent, snapshots = self.state.solutions.coherent, IndexSet(self.state.taken.get("snapshot", ()))
        return bool(coherent and coherent.timing) and len(snapshots) >= LEAST_SNAPSHOTS

    def run(self) -> Outcome:
        try:
            return self._surveyed()
        except Exception as error:
            return self.failed(Failure.of(error))

    def failed(self, failure: Failure) -> Outcome:
        """Return the outcome of a survey that cannot be run. The next is due as after a first search that failed."""
        end_sample, failures = self.state.end_sample, {**self.state.failures, SURVEY: failure}
        first_search_sample = self.last.first_search_sample if SURVEY in self.last.failures else end_sample
        return Outcome(survey_state=SurveyState(end_sample, None, first_search_sample, False, failures))

    def _surveyed(self) -> Outcome:
        window, state, last = self.window.all_read(), self.state, self.last
        day = Day(window.day("frame"), window.day("snapshot"), state.ephemeris)
        if not (coherent := state.solutions.coherent):
            return Outcome(survey_state=replace(last, end_sample=state.end_sample, failures=state.failures))
        result = survey(day.snapshots, coherent, last.survey)
        disagreement = replace(day, survey=result).disagreement
        messages = self.factory.polhode(result, disagreement), self.factory.flux(result)
        result = replace(result, pattern=None)
        first_search_sample = last.first_search_sample or (state.end_sample if result.has_searched else None)
        has_been_ok = last.has_been_ok or not result.reason
        after = SurveyState(state.end_sample, result, first_search_sample, has_been_ok, state.failures)
        if (used := self._used_by_the_fits(result, disagreement)) is state.survey:
            return Outcome(survey_state=after, surveys=messages)
        solutions = run_fits(self.factory, replace(day, survey=used), state.solutions, follows_a_survey=True)
        state, fits = with_fits(replace(state, survey=used), solutions, self.factory)
        failures = {stage: one for stage, one in state.failures.items() if stage not in solutions.done}
        after = replace(after, failures={**failures, **solutions.failed})
        return Outcome(state=state, survey_state=after, fits=fits, surveys=messages, solutions=solutions)

    def _used_by_the_fits(self, result: Survey, disagreement: str | None) -> Survey | None:
        """Return the survey that the fits depend on, if any. A disputed ephemeris stays so until a survey is `ok`."""
        if disagreement or not self.state.ephemeris:
            return result
        return self.state.survey if result.reason else None
