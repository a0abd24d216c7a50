"""Which packets came from the spacecraft's recorder, and not live. A packet's bytes are the same either way."""

from collections import OrderedDict

from ground_station.ingest.holder import Holder
from ground_station.ingest.inbox import Arrival
from protocol.instrument import FRAME_INTERVAL_S, SAMPLE_RATE_HZ, STRETCH_SAMPLES, middle_time_s
from protocol.messages import FIT_STAGES, STAGE_KINDS, ContactPlan, Estimate
from protocol.streams import Stream

# A mark is wanted only until the quick look has read its packet. This is two days' packets from four gyroscopes.
_MOST_HELD_OVER = 40_000


class Playback:
    """A test of which packets were played back. One is live only if it came down in the pass that it was made in."""

    def __init__(self, holder: Holder) -> None:
        self._holder = holder
        self._held_over: OrderedDict[tuple[str, Stream, int], None] = OrderedDict()  # run, stream and end sample

    def arrived(self, arrival: Arrival) -> None:
        """Remember a packet that was made in one pass and has come in a later one."""
        if (plan := self._plan) and (spacecraft := self._holder.spacecraft):
            end_sample = arrival.start_sample + STRETCH_SAMPLES
            made_in = plan.pass_at(end_sample)
            if end_sample in made_in and made_in.stop <= round(spacecraft.mission_time_s * SAMPLE_RATE_HZ):
                self._held_over[arrival.item.run, arrival.stream, end_sample] = None
                if len(self._held_over) > _MOST_HELD_OVER:
                    self._held_over.popitem(last=False)

    def has_stretch(self, run: str, stream: Stream, time_s: float) -> bool:
        """Say whether the stretch whose middle is at this time was played back."""
        end_sample = round((time_s - middle_time_s(0)) * SAMPLE_RATE_HZ) + STRETCH_SAMPLES
        plan = self._plan
        return plan is not None and (not plan.holds(end_sample) or (run, stream, end_sample) in self._held_over)

    def has_estimate(self, estimate: Estimate) -> bool:
        """Say whether the estimate is from the first three stages, and any stretch in it was played back."""
        if not self._plan or estimate.stage in FIT_STAGES:
            return False
        stream = Stream(estimate.gyro or 0, STAGE_KINDS[estimate.stage])
        offsets_s = (-FRAME_INTERVAL_S / 2, FRAME_INTERVAL_S / 2) if estimate.stage == "phase_difference" else (0,)
        return any(self.has_stretch(estimate.run, stream, estimate.time_s + offset_s) for offset_s in offsets_s)

    @property
    def _plan(self) -> ContactPlan | None:
        spacecraft = self._holder.spacecraft
        return spacecraft.recorder.plan if spacecraft and spacecraft.recorder else None
