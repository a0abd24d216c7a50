"""The spacecraft as a pure function of scenario, seed and index, so any packet can be made again."""

import math
from collections.abc import Callable
from functools import cache, lru_cache
from pathlib import Path
from typing import get_args

import numpy as np
from numpy.typing import NDArray

from protocol.errors import GpbError
from protocol.instrument import (
    BIN_HZ,
    CALIBRATION_HZ,
    COUNTS_PER_VOLT,
    FRAME_HARMONICS,
    SAMPLE_RATE_HZ,
    Floats,
    Window,
    window_weights,
)
from protocol.messages import Ephemeris, Kind, Stage
from protocol.packets import Frame, Header, Snapshot
from protocol.packets.layout import Item
from protocol.recording import Recording
from protocol.topics import DEFAULT_CRAFT
from spacecraft_sim.physics.history import Event
from spacecraft_sim.physics.readout import Readout
from spacecraft_sim.physics.truth import rates_per_s, scale_factor, true_frequency_hz, waveform_change
from spacecraft_sim.scenario import Scenario, load_scenario
from spacecraft_sim.schedule import Renewals, Schedule, StretchKind

_MOST_STATED_Q2, _MOST_STATED_GAMMA_RAD = 0.99, 1.56  # a wrong ephemeris must still be a valid message


def samples_in(hours: float) -> int:
    return round(hours * 3600 * SAMPLE_RATE_HZ)


class Simulator:
    """One run. `scenario` may also be a built-in scenario's name, or a file's path."""

    def __init__(self, scenario: Scenario | str | Path, seed: int, craft: str = DEFAULT_CRAFT) -> None:
        if isinstance(scenario, str | Path):
            scenario = load_scenario(scenario)
        if not isinstance(scenario, Scenario):
            raise GpbError(f"scenario must be a Scenario, a built-in name or a path, not {scenario!r:.60}")
        if not isinstance(seed, int | np.integer) or seed < 0:
            raise GpbError(f"seed must be a whole number from 0 up, not {seed!r:.60}")
        self.scenario, self.seed, self.craft = scenario, int(seed), craft
        self.run = scenario.run_id(self.seed)
        self.gyros = {gyro.number: gyro for gyro in scenario.gyro}
        self.schedules = {kind: Schedule(kind, scenario.schedule, seed) for kind in get_args(StretchKind)}
        renewals = Renewals(samples_in(scenario.ephemeris.renewal_hours), enabled=scenario.ephemeris.enabled)
        self._schedules: dict[Kind, Schedule | Renewals] = {**self.schedules, "ephemeris": renewals}
        self._readouts: dict[int, Readout] = {}

    def amend(self, scenario: Scenario) -> None:
        """Go on with the same run, in a scenario that commands have added to.

        It works in place. A new simulator would work through the whole history again, and the old one's caches would
        hold megabytes until a full garbage collection, which a service hardly ever makes.
        """
        self.scenario = scenario
        for schedule in self.schedules.values():
            schedule.amend(scenario.schedule)
        for readout in self._readouts.values():
            readout.amend(scenario)

    def readout(self, gyro: int) -> Readout:
        if gyro not in self._readouts:
            if gyro not in self.gyros:
                raise GpbError(f"the scenario has no gyroscope {gyro}; it has {', '.join(map(str, self.gyros))}")
            self._readouts[gyro] = Readout(self.gyros[gyro], self.scenario, self.seed)
        return self._readouts[gyro]

    def work_up_to(self, time_s: float) -> None:
        """Work through the laps and events before this time, which the first packet after it would otherwise do."""
        for gyro in self.gyros:
            waveform = self.readout(gyro).waveform
            waveform.fluxons_after(waveform.history.epoch_at(time_s).flux_moves)
            waveform.rotor.frequency_hz(time_s)

    def count(self, kind: Kind, sample: int) -> int:
        """Count the items of this kind that each gyroscope has made when the clock reads `sample`."""
        return self._schedules[kind].count(sample)

    def start_sample(self, kind: Kind, index: int) -> int:
        return self._schedules[kind].start_sample(index)

    def make(self, kind: Kind, gyro: int, index: int) -> Item:
        if kind == "ephemeris":
            return self.ephemeris(gyro, index)
        return self.frame(gyro, index) if kind == "frame" else self.snapshot(gyro, index)

    def frame(self, gyro: int, index: int) -> Frame:
        readout, start = self.readout(gyro), self.start_sample("frame", index)
        counts, clipped = readout.digitise(start)
        window = self.scenario.readout.window_at(start / SAMPLE_RATE_HZ)
        bins, values = _onboard_fft(counts, readout.waveform.seen_hz(start), window)
        return Frame(**self._header(gyro, index, start, clipped), window=window, bins=bins, values=values)

    def snapshot(self, gyro: int, index: int) -> Snapshot:
        start = self.start_sample("snapshot", index)
        counts, clipped = self.readout(gyro).digitise(start)
        return Snapshot(**self._header(gyro, index, start, clipped), counts=counts.astype(np.int16))

    def ephemeris(self, gyro: int, index: int) -> Ephemeris:
        settings, rotor = self.scenario.ephemeris, self.readout(gyro).waveform.rotor
        time_s = self.start_sample("ephemeris", index) / SAMPLE_RATE_HZ
        now = rotor.rigid_equivalent(time_s)
        _, polhode_rate, gamma_rate = rates_per_s(rotor, time_s)
        gamma_min_rad = now.gamma_min_rad + math.radians(settings.gamma_min_error_deg)
        return Ephemeris(
            craft=self.craft,
            run=self.run,
            gyro=gyro,
            index=index,
            time_s=time_s,
            frequency_hz=now.polhode_frequency_hz + settings.frequency_error_hz,
            frequency_sigma_hz=settings.frequency_sigma_hz,
            frequency_rate_hz_per_s=polhode_rate,
            phase_cycles=(now.polhode_phase_cycles + settings.phase_error_cycles) % 1,
            q2=min(max(self.gyros[gyro].q2 + settings.q2_error, 0), _MOST_STATED_Q2),
            gamma_min_rad=min(max(gamma_min_rad, 0), _MOST_STATED_GAMMA_RAD),
            gamma_min_rate_rad_per_s=gamma_rate,
        )

    def true_frequency_hz(self, gyro: int, stage: Stage, time_s: float) -> float:
        """Return the frequency that `stage` measures, free of noise."""
        return true_frequency_hz(self.readout(gyro).waveform, stage, time_s)

    def true_clock_error_s(self, time_s: float) -> float:
        """Return how late the samples are taken: the clock's wander, walk and swing, and the steps that all share."""
        first, *others = (self.events(gyro, time_s) for gyro in self.gyros)
        steps_s = [one.size for one in first if one.kind == "clock_step" and all(one in own for own in others)]
        clock = self.readout(next(iter(self.gyros))).waveform.clock
        return clock.wander_s.at(time_s) + clock.unstated_s(time_s) + sum(steps_s)

    def true_scale_factor(self, gyro: int, time_s: Floats) -> Floats:
        """Return the trapped flux's scale factor in V/rad, with the readout's gain at each time."""
        readout = self.readout(gyro)
        return np.multiply(scale_factor(readout.waveform, time_s), [readout.gain(at_s) for at_s in time_s.tolist()])

    def events(self, gyro: int, until_s: float) -> list[Event]:
        """Return the events that hit this gyroscope, in order, up to and including `until_s`."""
        if self.scenario.random_events and until_s == math.inf:
            raise GpbError("the scenario's random events never end, so until_s must be finite")
        return self.readout(gyro).waveform.history.timeline.until(until_s)

    def waveform_change(self, gyro: int, event: Event) -> float:
        """Return a flux move's size as the ground reports it: the filtered waveform's rms change over its rms."""
        events = self.events(gyro, event.time_s)
        if event.kind != "flux_move" or event not in events:
            raise GpbError(f"{event} is not a flux move of gyroscope {gyro}")
        return waveform_change(self.readout(gyro).waveform, events.index(event))

    def recording(
        self, gyro: int, hours: float, start_hours: float = 0, progress: Callable[[float], None] = lambda _: None
    ) -> Recording:
        def indices(kind: Kind) -> range:
            return range(self.count(kind, samples_in(start_hours)), self.count(kind, samples_in(start_hours + hours)))

        self.readout(gyro)
        # In order of time, so that frames and snapshots share each segment of the waveform.
        wanted = sorted((self.start_sample(kind, i), kind, i) for kind in self.schedules for i in indices(kind))
        frames, snapshots = [], []
        for done, (_, kind, index) in enumerate(wanted):
            if kind == "frame":
                frames.append(self.frame(gyro, index))
            else:
                snapshots.append(self.snapshot(gyro, index))
                progress(done / len(wanted))
        renewed = indices("ephemeris")  # the one before these holds at the start
        return Recording(
            craft=self.craft,
            run=self.run,
            gyro=gyro,
            window=frames[0].window if frames else self.scenario.readout.window,
            frames=frames,
            snapshots=snapshots,
            ephemerides=[self.ephemeris(gyro, index) for index in range(max(renewed.start - 1, 0), renewed.stop)],
        )

    def _header(self, gyro: int, index: int, start_sample: int, clipped: int) -> Header:
        waveform = self.readout(gyro).waveform
        return Header(
            run=self.run,
            gyro=gyro,
            index=index,
            start_sample=start_sample,
            roll_rad=2 * math.pi * waveform.roll_turns(start_sample),
            roll_rate_hz=waveform.roll_rate_hz,
            # As the packet will carry it.
            clock_wander_s=float(np.float32(self.scenario.readout.clock_wander_s)),
            clipped_samples=clipped,
        )


def _onboard_fft(counts: Floats, spin_hz: float, window: Window) -> tuple[NDArray[np.uint16], NDArray[np.complex64]]:
    """Return the bin numbers about the harmonics of `spin_hz` and the calibration tone, and their values in volts."""
    bins = _frame_bins(tuple([round(n * spin_hz / BIN_HZ) for n in range(1, FRAME_HARMONICS + 1)]))
    return bins, np.fft.rfft(counts * _volts_per_count(window)).take(bins).astype(np.complex64)


@cache
def _volts_per_count(window: Window) -> Floats:
    return window_weights(window) / COUNTS_PER_VOLT


@lru_cache(maxsize=64)
def _frame_bins(harmonic_bins: tuple[int, ...]) -> NDArray[np.uint16]:
    centres = (*harmonic_bins, round(CALIBRATION_HZ / BIN_HZ))
    bins = np.array([0, *(centre + step for centre in centres for step in (-1, 0, 1))], np.uint16)
    bins.flags.writeable = False  # frames share it
    return bins
