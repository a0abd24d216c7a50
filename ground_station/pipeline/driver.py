"""One gyroscope's chain in memory: the quick look, updates and surveys that a station runs, with no archive."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from ground_station.pipeline.messages import MessageFactory
from ground_station.pipeline.orbits import Cadence, Window
from ground_station.pipeline.quick_look import QuickLook
from ground_station.pipeline.stages import Failure, Solutions
from ground_station.pipeline.surveying import SurveyJob, standing_failures, survey_due_sample
from ground_station.pipeline.update import Outcome, SurveyState, Update, UpdateState
from ground_station.threads import one_thread
from protocol.messages import Anomaly, Estimate, Polhode, Spin
from protocol.packets import Packet


@dataclass(frozen=True)
class FitJob:
    """An update and any survey that follows it, as a pure function. It can run in another process."""

    update: Update
    last_survey: SurveyState | None  # None if no survey follows

    @one_thread()
    def run(self) -> list[Outcome]:
        updated = _as_archived(self.update.run())
        if not self.last_survey:
            return [updated]
        assert updated.state
        survey = SurveyJob(self.update.factory, updated.state, self.last_survey, self.update.window)
        return [updated, _as_archived(survey.run())]


class Pipeline:
    """One gyroscope's five stages, for a program that chooses for itself when to fit.

    `latest` has the newest estimate of each. A stage that raises does not stop the others. It is in `failures` until a
    later run of it is done.
    """

    def __init__(
        self, craft: str, run: str, gyro: int | None, near_hz: float | None = None, cadence: Cadence | None = None
    ) -> None:
        self._factory, self._cadence = MessageFactory(craft, run, gyro), cadence or Cadence()
        self._look = QuickLook(self._factory, near_hz)
        self._ephemerides: list[Polhode] = []
        self._state, self._last_survey = UpdateState(), SurveyState()
        self.latest, self.alarms = self._look.latest, self._look.alarms
        self.solutions = Solutions()  # each fit's last, with what a plot needs
        self.anomalies: dict[str, Anomaly] = {}  # by id, as each was last known
        self.spins: list[Spin] = []  # the live spins from the last `add` or `accept`

    @property
    def failures(self) -> dict[str, Failure]:
        return self._look.failures | standing_failures(self._state, self._last_survey)

    @one_thread()
    def add(self, items: Sequence[Packet | Polhode]) -> list[Estimate]:
        """Return the first three stages' estimates from these packets, which may come in any order."""
        self._ephemerides += [item for item in items if isinstance(item, Polhode)]
        estimates, self.spins = self._look.add([item for item in items if not isinstance(item, Polhode)])
        return estimates

    def fit_job(self, *, afresh: bool, survey: bool | None = None) -> FitJob:
        """Return the long fits over the sliding day, from the last result or `afresh`. It needs at least one packet.

        A survey of the polhode follows if one is due, as in a station, unless `survey` says otherwise. It takes
        seconds. `nelder_mead` needs one if there is no ephemeris, and only one can show that an ephemeris is wrong.
        """
        state = replace(self._state, saved_solutions={}) if afresh else self._state
        last_survey = SurveyState() if afresh else self._last_survey
        end_sample = self._cadence.update_end_sample(self._look.newest_sample)
        if survey is None:
            survey = end_sample >= survey_due_sample(last_survey, self._cadence)
        window = Window.of({kind: timeline.day() for kind, timeline in self._look.timelines.items()})
        update = Update(self._factory, state, end_sample, window, tuple(self._ephemerides))
        return FitJob(update, last_survey if survey else None)

    @one_thread()
    def accept(self, solutions: Sequence[Outcome]) -> list[Estimate]:
        """Take in what a job's `run` returned, and return its estimates. Of two from one stage, the later holds."""
        for outcome in solutions:
            self._state, self._last_survey = outcome.state or self._state, outcome.survey_state or self._last_survey
            self.solutions = self.solutions.followed_by(outcome.solutions)
            self.anomalies |= {anomaly.id: anomaly for anomaly in outcome.anomalies}
            self.latest |= {fit.stage: fit for fit in outcome.fits}
        self.spins = self._look.follow(self._state.solutions.timing)
        return [fit for outcome in solutions for fit in outcome.fits]


def _as_archived(outcome: Outcome) -> Outcome:
    """Pass the states through their saved form, which can change an array's layout and so the rounding."""
    state = outcome.state and UpdateState.from_bytes(outcome.state.to_bytes())
    survey_state = outcome.survey_state and SurveyState.from_bytes(outcome.survey_state.to_bytes())
    return replace(outcome, state=state, survey_state=survey_state)
