"""Offline analysis of a recording: a `Pipeline` that fits when a station would, and so gives the same record."""

from collections.abc import Callable, Iterator
from itertools import groupby

from ground_station.pipeline import Pipeline
from ground_station.pipeline.orbits import Cadence, orbit_of
from ground_station.pipeline.stages import Failure
from protocol.messages import Estimate, FluxMap, MeasuredPolhode, Spin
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
        self._recording, self._cadence, self._keeps_spins = recording, cadence or Cadence(), keeps_spins
        self.pipeline = Pipeline(recording.craft, recording.run, recording.gyro, near_hz, self._cadence)
        self.spins: list[Spin] = []
        self.polhodes: list[MeasuredPolhode] = []
        self.flux_maps: list[FluxMap] = []
        self.failures: dict[str, Failure] = {}  # of any orbit

    def estimates(self, progress: Callable[[float], None] = lambda _: None) -> Iterator[Estimate]:
        """Yield every estimate, an update at a time. A later fit with the same stage and time replaces an earlier."""
        recording, pipeline, done = self._recording, self.pipeline, 0
        packets: list[Packet] = sorted([*recording.frames, *recording.snapshots], key=lambda p: p.start_sample)
        pipeline.add(recording.ephemerides)
        for _, of_an_update in groupby(packets, lambda packet: self._cadence.update_end_sample(packet.start_sample)):
            # A station reads each orbit on its own too, and rounding follows the batch.
            for _, of_an_orbit in groupby(of_an_update, lambda packet: orbit_of(packet.start_sample)):
                done += len(batch := list(of_an_orbit))
                yield from sorted(pipeline.add(batch), key=lambda estimate: estimate.time_s)
                self.failures |= pipeline.failures
            outcomes = pipeline.fit_job(afresh=False, survey=True if done == len(packets) else None).run()
            yield from pipeline.accept(outcomes)
            self.failures |= pipeline.failures
            for outcome in outcomes:
                self.spins += outcome.spins if self._keeps_spins else ()
                self.polhodes += [message for message in outcome.surveys if isinstance(message, MeasuredPolhode)]
                self.flux_maps += [message for message in outcome.surveys if isinstance(message, FluxMap)]
            progress(done / len(packets))
