"""Offline analysis of a recording: its quick look and its record, by the same updates and surveys as a station's."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import groupby

from ground_station.pipeline.failures import Failure
from ground_station.pipeline.fitting import Solutions
from ground_station.pipeline.messages import MessageFactory
from ground_station.pipeline.orbits import Cadence, Window
from ground_station.pipeline.quick_look import QuickLook
from ground_station.pipeline.state import SurveyState, UpdateState
from ground_station.pipeline.surveying import SurveyJob, survey_due_sample
from ground_station.pipeline.update import Outcome, Update
from protocol.messages import Anomaly, Estimate, FluxMap, MeasuredPolhode, Spin
from protocol.packets import Packet
from protocol.recording import Recording


class Analysis:
    """The analysis of one recording. Iterate over `estimates` to run it; the attributes then hold the other results."""

    def __init__(
        self,
        recording: Recording,
        cadence: Cadence | None = None,
        near_hz: float | None = None,
        *,
        keeps_spins: bool = True,  # a month's take about 100 MB
    ) -> None:
        self._keeps_spins = keeps_spins
        self._recording, self._cadence, self._near_hz = recording, cadence or Cadence(), near_hz
        self._factory = MessageFactory(recording.craft, recording.run, recording.gyro)
        self._state, self._surveyed, self._window = UpdateState(), SurveyState(), Window({})
        self.anomalies: dict[str, Anomaly] = {}
        self.spins: list[Spin] = []
        self.polhodes: list[MeasuredPolhode] = []
        self.flux_maps: list[FluxMap] = []
        self.failures: dict[str, Failure] = {}
        self.plots = Solutions()

    def estimates(self, progress: Callable[[float], None] = lambda _: None) -> Iterator[Estimate]:
        """Yield every estimate, an update at a time. A later fit with the same stage and time replaces an earlier."""
        recording, look, done = self._recording, QuickLook(self._factory, self._near_hz), 0
        packets: list[Packet] = sorted([*recording.frames, *recording.snapshots], key=lambda p: p.start_sample)
        for end_sample, group in groupby(packets, lambda packet: self._cadence.update_end_sample(packet.start_sample)):
            batch = list(group)
            done += len(batch)
            yield from sorted(look.add(batch)[0], key=lambda estimate: estimate.time_s)
            self.failures |= look.failures
            window = replace(self._window, unread=batch, near_hz=self._near_hz)
            updated = Update(self._factory, self._state, end_sample, window, recording.ephemerides).run()
            self._window = updated.window
            yield from self._take(updated)
            if end_sample >= survey_due_sample(self._surveyed, self._cadence) or done == len(packets):
                yield from self._take(SurveyJob(self._factory, self._state, self._surveyed, self._window).run())
            progress(done / len(packets))

    def _take(self, outcome: Outcome) -> Iterator[Estimate]:
        # A station's states pass through its archive, which can change an array's layout and so the rounding.
        if outcome.state:
            self._state = UpdateState.from_bytes(outcome.state.to_bytes())
        if outcome.survey_state:
            self._surveyed = SurveyState.from_bytes(outcome.survey_state.to_bytes())
        self.anomalies |= {anomaly.id: anomaly for anomaly in outcome.anomalies}
        self.spins += outcome.spins if self._keeps_spins else ()
        self.polhodes += [message for message in outcome.surveys if isinstance(message, MeasuredPolhode)]
        self.flux_maps += [message for message in outcome.surveys if isinstance(message, FluxMap)]
        self.failures |= outcome.failures
        self.plots = self.plots.followed_by(outcome.plots)
        yield from outcome.fits
