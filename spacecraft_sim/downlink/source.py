"""What a transmitter sends: the simulator here, or an archive in `gpb replay`."""

import math
from collections import defaultdict
from itertools import takewhile
from typing import Protocol

import numpy as np

from protocol.instrument import (
    DAY_S,
    FRAME_INTERVAL_S,
    FRAME_INTERVAL_SAMPLES,
    SAMPLE_RATE_HZ,
    STRETCH_SAMPLES,
    middle_time_s,
    utc,
)
from protocol.messages import Branching, Stage, TrueScaleFactor, TrueTrack, Truth
from protocol.packets.codec import encode_item
from protocol.streams import IndexSet, Stream, streams_of
from protocol.thinning import MAX_POINTS, Thinned
from spacecraft_sim.physics.truth import true_decay_rate_hz_per_s
from spacecraft_sim.simulator import Simulator

_CATCH_UP_S = 50 * DAY_S  # of history in one step, which takes `eventful` about 0.1 s
_SCALE_FACTOR_STEP_S = 300  # 288 points a day: trades the curve's detail against the cost of the truth message


class Source(Protocol):
    craft: str
    run: str
    gyros: list[int]
    branching: Branching | None  # set once a command has changed the packets

    def made(self, stream: Stream, sample: int) -> IndexSet:
        """Return the indices of the packets that exist when the clock reads `sample`."""

    def start_sample(self, stream: Stream, index: int) -> int: ...

    def payload(self, stream: Stream, index: int) -> bytes: ...

    def catch_up(self, sample: int) -> bool:
        """Work through a little more of the history, and say whether packets at this sample are quick to make."""
        return True

    def bursts_s(self, time_s: float) -> list[tuple[float, float]]:
        return []

    def truths(self, time_s: float) -> list[Truth]:
        return []


class SimulatedSource(Source):
    """A source that makes its packets with the simulator, and keeps the true values that go with them."""

    def __init__(self, simulator: Simulator, start_sample: int = 0, scenario_name: str | None = None) -> None:
        self.simulator, self._start_s = simulator, start_sample / SAMPLE_RATE_HZ
        # A late start makes no earlier packets, but does send the ephemeris that holds then.
        self._first = {
            stream.kind: simulator.count(stream.kind, start_sample + STRETCH_SAMPLES - 1)
            if stream.is_packet
            else max(simulator.count(stream.kind, start_sample + 1) - 1, 0)
            for stream in streams_of([1])
        }
        self.craft, self.run, self.gyros = simulator.craft, simulator.run, list(simulator.gyros)
        self.branching: Branching | None = None
        self.caught_up_s, self._scenario_name = 0.0, scenario_name
        self._tracks: dict[tuple[int, Stage], Thinned[float]] = defaultdict(Thinned)
        self._scale_factors: dict[int, dict[float, float]] = defaultdict(dict)
        self._corners_hz: dict[int, dict[float, float]] = defaultdict(dict)

    def made(self, stream: Stream, sample: int) -> IndexSet:
        return IndexSet([(self._first[stream.kind], self.simulator.count(stream.kind, sample))])

    def catch_up(self, sample: int) -> bool:
        time_s = sample / SAMPLE_RATE_HZ
        if time_s - self.caught_up_s <= _CATCH_UP_S:
            self.caught_up_s = time_s  # the packets do the rest
            return True
        self.caught_up_s += _CATCH_UP_S
        self.simulator.work_up_to(self.caught_up_s)
        return False

    def start_sample(self, stream: Stream, index: int) -> int:
        return self.simulator.start_sample(stream.kind, index)

    def payload(self, stream: Stream, index: int) -> bytes:
        item = self.simulator.make(stream.kind, stream.gyro, index)
        if stream.is_packet:
            self._note_truth(stream, index, item.start_sample)
        return encode_item(item)

    def bursts_s(self, time_s: float) -> list[tuple[float, float]]:
        return self.simulator.schedules["snapshot"].bursts_s(time_s)

    def truths(self, time_s: float) -> list[Truth]:
        return [self._truth(gyro, time_s) for gyro in self.gyros]

    def _note_truth(self, stream: Stream, index: int, start_sample: int) -> None:
        """Note the true frequencies at the instants of this packet's estimates, while that waveform is cached."""
        gyro, time_s = stream.gyro, middle_time_s(start_sample)
        self._note(gyro, "coherent", time_s)
        if stream.kind == "snapshot":
            self._note(gyro, "snapshot_fit", time_s)
            return
        self._note(gyro, "interpolation", time_s)
        if index and start_sample - self.start_sample(stream, index - 1) == FRAME_INTERVAL_SAMPLES:
            self._note(gyro, "phase_difference", time_s - FRAME_INTERVAL_S / 2)

    def _note(self, gyro: int, stage: Stage, time_s: float) -> None:
        track = self._tracks[gyro, stage]
        if track.wants(time_s):
            track.add(time_s, self.simulator.true_frequency_hz(gyro, stage, time_s))

    def _spin_points(self, gyro: int, time_s: float) -> list[tuple[float, float]]:
        """Return f_z before `time_s`: the thinned track, and both sides of its last steps, so no line cuts a corner."""
        corners_hz = self._corners_hz[gyro]  # kept, since going back in time costs the torque's walk all its draws
        points = dict(self._tracks[gyro, "coherent"].points())
        # A late start, or a restart months in, has no track among the old steps.
        recent = takewhile(lambda event: event.time_s > time_s - DAY_S, reversed(self.simulator.events(gyro, time_s)))
        steps_s = [event.time_s for event in recent if event.kind in ("frequency_step", "decay_step")]
        for step_s in reversed(steps_s[:MAX_POINTS]):
            for corner_s in (math.nextafter(step_s, 0), step_s):
                if corner_s not in corners_hz and corner_s < time_s:  # a command may yet change this instant
                    corners_hz[corner_s] = self.simulator.true_frequency_hz(gyro, "coherent", corner_s)
        for corner_s in sorted(corners_hz)[: -2 * MAX_POINTS]:
            del corners_hz[corner_s]
        return sorted(point for point in (points | corners_hz).items() if point[0] < time_s)

    def _scale_factor(self, gyro: int, time_s: float) -> TrueScaleFactor:
        """Return the last day's true scale factor. Points are kept, since going back in time costs an integration."""
        known, first_s = self._scale_factors[gyro], max(time_s - DAY_S, self._start_s)
        steps = range(math.ceil(first_s / _SCALE_FACTOR_STEP_S), math.ceil(time_s / _SCALE_FACTOR_STEP_S))
        times_s = [*(float(step * _SCALE_FACTOR_STEP_S) for step in steps), time_s]
        new_s = [at_s for at_s in times_s if at_s not in known]
        if new_s:
            known |= zip(new_s, self.simulator.true_scale_factor(gyro, np.array(new_s)).tolist(), strict=True)
        self._scale_factors[gyro] = {at_s: known[at_s] for at_s in times_s}
        return TrueScaleFactor(time_s=times_s, volts_per_rad=[known[at_s] for at_s in times_s])

    def _truth(self, gyro: int, time_s: float) -> Truth:
        def track(points: list[tuple[float, float]]) -> TrueTrack:
            return TrueTrack(time_s=[t for t, _ in points], frequency_hz=[hz for _, hz in points])

        waveform = self.simulator.readout(gyro).waveform
        now, frequency_hz = waveform.rotor.rigid_equivalent(time_s), waveform.history.frequency_hz(time_s)
        stages: tuple[Stage, ...] = ("interpolation", "phase_difference", "snapshot_fit")
        return Truth(
            craft=self.craft,
            run=self.run,
            gyro=gyro,
            time_s=time_s,
            time_utc=utc(time_s),
            frequency_hz=frequency_hz,
            decay_rate_hz_per_s=true_decay_rate_hz_per_s(waveform, time_s),
            polhode_frequency_hz=now.polhode_frequency_hz,
            gamma_min_rad=now.gamma_min_rad,
            scenario=self._scenario_name,
            polhode_phase_cycles=now.polhode_phase_cycles % 1,
            scale_factor=self._scale_factor(gyro, time_s),
            q2=self.simulator.gyros[gyro].q2,
            spin=track([*self._spin_points(gyro, time_s), (time_s, frequency_hz)]),
            instantaneous={stage: track(self._tracks[gyro, stage].points()) for stage in stages},
        )
