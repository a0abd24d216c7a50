"""The numbers in one gyroscope's charts. A line has a null wherever it must not be joined."""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from gpb.dashboard.latest import Latest
from gpb.dashboard.tracks import Tracks
from gpb.display.rotor import polhode_line, scale_factor_sigma
from gpb.display.spectrum import amplitude_spectrum
from protocol import messages as m
from protocol.instrument import STRETCH_SAMPLES, Floats
from protocol.thinning import MAX_POINTS

Json = dict[str, Any]

_WAVE_SAMPLES = 160  # a few turns of the rotor, so that the waveform's shape can be seen
_ANCHOR_POINTS = 7  # the oldest values, whose median anchors the spin-down line; enough to ignore a few outliers
_GAP_S = 7200  # longer than the usual wait for the next frame
_LAP_RAD = np.linspace(0, 2 * np.pi, 121)  # one polhode cycle, in steps of 3°


class Series:
    def __init__(self, latest: Latest, gyro: int, run: str | None, tracks: Tracks) -> None:
        self._latest, self._topics, self._gyro, self._run = latest, latest.topics, gyro, run
        self._tracks, self._history = tracks, tracks.history
        self._truth = latest.get(self._topics.truth(gyro), m.Truth, run)

    def of_page(self, page: str) -> Json:
        """Return the data of each chart on this page, under the name of the method that makes it."""
        pages: dict[str, list[Callable[[], object]]] = {
            "overview": [self.ladder, self.swing, self.bins, self.snapshot],
            "spin": [self.spin_down, self.timing],
            "rotor": [self.polhode, self.flux],
            "controls": [self.spin_down],
        }
        series: Json = {"gyro": self._gyro, "against_truth": self._truth is not None}
        for draw in (self.received, *pages.get(page, [])):
            try:
                with np.errstate(all="raise", under="ignore"):
                    series[draw.__name__] = draw()
            except (ValueError, IndexError, ArithmeticError):  # well-typed nonsense from some other publisher
                series[draw.__name__] = None
        return series

    def received(self) -> Json | None:
        return self._history.model_dump(include={"frames_s", "snapshots_s"}) if self._history else None

    def ladder(self) -> Json | None:
        """Return each stage's errors and uncertainties over time."""
        if not self._history:
            return None
        stages = self._history.stages.items()
        return {stage: self._rung(stage, self._tracks.filled_in_a_zoom(stage, track)) for stage, track in stages}

    def swing(self) -> Json | None:
        """Return the polhode's swing: the phase_difference estimates, as offsets from their median."""
        if not self._history or not any(self._history.swing.ok):
            return None
        centre_hz = round(float(np.median(_ok_points(self._history.swing)[1])), 4)
        time_s, frequency_hz, _ = _ok_points(self._tracks.filled_in_a_zoom("phase_difference", self._history.swing))
        return {"time_s": time_s.tolist(), "offset_hz": (frequency_hz - centre_hz).tolist(), "centre_hz": centre_hz}

    def bins(self) -> Json | None:
        if not (frame := self._latest.get(self._topics.decoded(self._gyro, "frame"), m.FrameMessage, self._run)):
            return None
        fft_scale = STRETCH_SAMPLES / (4 if frame.window == "hann" else 2)
        return {
            "time_s": frame.time_s,
            "frequency_hz": [number * frame.sample_rate_hz / STRETCH_SAMPLES for number in frame.bins],
            "volts": (np.hypot(frame.real, frame.imag) / fft_scale).tolist(),
        }

    def snapshot(self) -> Json | None:
        if not (one := self._latest.get(self._topics.decoded(self._gyro, "snapshot"), m.SnapshotMessage, self._run)):
            return None
        volts = np.array(one.counts, float) / one.counts_per_volt
        frequency_hz, amplitude_v = amplitude_spectrum(volts, one.sample_rate_hz)
        return {
            "time_s": one.time_s,
            "step_ms": 1e3 / one.sample_rate_hz,
            "volts": volts[:_WAVE_SAMPLES].round(4).tolist(),
            "step_hz": float(frequency_hz[1]),
            "amplitude_v": amplitude_v.round(7).tolist(),
        }

    def spin_down(self) -> Json | None:
        """Return the `ok` values of f_z, and the steady slope that the page takes out to show nanohertz."""
        if not self._history:
            return None
        tracks = {stage: self._history.stages.get(stage) for stage in m.FIT_STAGES} | {"spin": self._history.spin}
        points = {name: _ok_points(track) for name, track in tracks.items() if track and any(track.ok)}
        fit = self._latest.get(self._topics.estimate(self._gyro, "coherent"), m.Estimate, self._run)
        if not points:
            return None
        time_s, frequency_hz, _ = points.get("spin") or next(iter(points.values()))
        decay_hz_per_s = fit.decay_rate_hz_per_s if fit and not fit.reason else None
        is_firm = decay_hz_per_s is not None or len(time_s) > _ANCHOR_POINTS
        if decay_hz_per_s is None:
            decay_hz_per_s = _usual_decay_hz_per_s(time_s, frequency_hz)
        # Anchored on the oldest values, so that a step moves the new ones and leaves the past where it was.
        start_hz = np.median((frequency_hz + decay_hz_per_s * time_s)[:_ANCHOR_POINTS])
        filled = {name: self._tracks.filled(name, track, quality="ok") for name, track in tracks.items() if track}
        drawn = {
            name: dict(
                zip(("time_s", "frequency_hz", "sigma_hz"), map(np.ndarray.tolist, _ok_points(track)), strict=True)
            )
            for name, track in filled.items()
            if any(track.ok)
        }
        return drawn | {
            "truth": self._truth and self._truth.spin.model_dump(),
            "start_hz": float(start_hz),
            "decay_hz_per_s": decay_hz_per_s,
            "is_firm": is_firm,
        }

    def timing(self) -> Json | None:
        residuals = self._latest.get(self._topics.timing(self._gyro), m.TimingResiduals, self._run)
        return residuals.model_dump(include={"time_s", "cycles"}) if residuals else None

    def polhode(self) -> Json | None:
        if not (polhode := self._latest.get(self._topics.polhode(self._gyro), m.MeasuredPolhode, self._run)):
            return None
        has_path = polhode.q2 is not None and polhode.gamma_min_rad is not None
        return {
            "time_s": polhode.time_s,
            "reason": polhode.reason,
            "text": "; ".join(
                filter(None, (polhode_line(polhode).removeprefix("polhode: "), polhode.ephemeris_disagreement))
            ),
            "ok": polhode.quality == "ok" and not polhode.ephemeris_disagreement,
            "measured": _path_deg(polhode.q2 or 0, polhode.gamma_min_rad or 0) if has_path else None,
            "truth": self._truth and _path_deg(self._truth.q2, self._truth.gamma_min_rad),
        }

    def flux(self) -> Json | None:
        flux = self._latest.get(self._topics.flux(self._gyro), m.FluxMap, self._run)
        if not flux:
            return None
        about = flux.model_dump(include={"time_s", "reason", "latitude_rad", "longitude_rad", "volts"})
        if not flux.volts:
            return about
        ours, true = flux.scale_factor, self._truth and self._truth.scale_factor
        if self._tracks.zoom_s and (points := self._tracks.points("scale_factor", quality="ok")):
            columns = {name: [getattr(point, name) for point in points] for name in m.ScaleFactor.model_fields}
            ours = m.ScaleFactor(**columns)
        # The ground cannot know the sign, so the truth is drawn with the ground's.
        sign = 1.0
        if true and np.interp(true.time_s, ours.time_s, ours.volts_per_rad, 0, 0) @ true.volts_per_rad < 0:
            sign = -1.0
        time_s, slope, sigma = self._broken_at_gaps(ours.time_s, ours.volts_per_rad, ours.sigma_volts_per_rad)
        return about | {
            "text": f"provisional: {flux.reason}"
            if flux.reason
            else f"to {scale_factor_sigma(flux):.2%} of its rms, with the ground's sign",
            "ok": flux.quality == "ok",
            "scale_factor": {"time_s": time_s, "value": slope, "sigma": sigma},
            "truth": true and {"time_s": true.time_s, "value": np.multiply(sign, true.volts_per_rad).tolist()},
        }

    def _rung(self, stage: m.Stage, track: m.Track) -> Json:
        """Return one stage's stated uncertainty, and its error where the truth is known."""
        true = true_hz(self._truth, stage, track.time_s) if self._truth else [None] * len(track.time_s)
        line_s, line_hz = self._broken_at_gaps(track.time_s, track.frequency_sigma_hz)
        return {
            "time_s": track.time_s,
            "error_hz": [value and abs(hz - value) for hz, value in zip(track.frequency_hz, true, strict=True)],
            "sigma_hz": track.frequency_sigma_hz,
            "ok": track.ok,
            "line": {"time_s": line_s, "sigma_hz": line_hz},
        }

    @cached_property
    def _gaps_s(self) -> list[tuple[float, float]]:
        stages = self._history.stages if self._history else {}
        seen_s = sorted(t for stage, track in stages.items() if stage not in m.FIT_STAGES for t in track.time_s)
        # The history keeps one point in each interval, of which there are at least half of MAX_POINTS.
        least_s = max(_GAP_S, 4 * max(seen_s, default=0) / MAX_POINTS)
        return [(first_s, last_s) for first_s, last_s in pairwise(seen_s) if last_s - first_s > least_s]

    def _broken_at_gaps(self, times_s: Sequence[float], *columns: Sequence[float]) -> list[list[float | None]]:
        """Return the times and columns with a null at each gap in the data, and without the points deep inside one."""
        blank = (None,) * (1 + len(columns))
        rows: list[tuple[float | None, ...]] = []
        previous_s, middles_s = None, [(first_s + last_s) / 2 for first_s, last_s in self._gaps_s]
        for row in zip(times_s, *columns, strict=True):
            if previous_s is not None and any(previous_s < middle_s <= row[0] for middle_s in middles_s):
                rows.append(blank)
            if not any(first_s + _GAP_S / 2 < row[0] < last_s - _GAP_S / 2 for first_s, last_s in self._gaps_s):
                rows.append(row)
            previous_s = row[0]
        return [[row[place] for row in rows] for place in range(len(blank))]


def true_hz(truth: m.Truth, stage: m.Stage, times_s: list[float]) -> list[float | None]:
    """Return the true value of what `stage` measures at each time, or None where the truth message does not say."""
    if stage not in m.FIT_STAGES:
        track = truth.instantaneous.get(stage, m.TrueTrack(time_s=[], frequency_hz=[]))
        known = {round(t, 2): hz for t, hz in zip(track.time_s, track.frequency_hz, strict=False)}
        return [known.get(round(t, 2)) for t in times_s]
    spin = truth.spin
    if not spin.time_s or len(spin.time_s) != len(spin.frequency_hz):
        return [None] * len(times_s)

    def at(time_s: float, between_hz: float) -> float | None:
        if time_s > truth.time_s:  # an estimate can be newer than the last truth message
            return truth.frequency_hz - truth.decay_rate_hz_per_s * (time_s - truth.time_s)
        return between_hz if time_s >= spin.time_s[0] else None

    return list(map(at, times_s, np.interp(times_s, spin.time_s, spin.frequency_hz).tolist()))


def _ok_points(track: m.Track) -> list[Floats]:
    return [
        np.array(column)[np.array(track.ok, bool)]
        for column in (track.time_s, track.frequency_hz, track.frequency_sigma_hz)
    ]


def _usual_decay_hz_per_s(time_s: Floats, frequency_hz: Floats) -> float:
    """Estimate the decay while there is no `ok` fit. A step spoils one difference, which the median ignores."""
    return float(-np.median(np.diff(frequency_hz) / np.diff(time_s))) if len(time_s) > 1 else 0.0


def _path_deg(q2: float, gamma_min_rad: float) -> Json:
    """Return the polhode's path in degrees. At constant energy, sin²γ (1 − Q² sin²φ_p) = sin²γ_min."""
    gamma_deg = np.degrees(np.arcsin(np.sin(gamma_min_rad) / np.sqrt(1 - q2 * np.sin(_LAP_RAD) ** 2)))
    return {"x": (gamma_deg * np.cos(_LAP_RAD)).tolist(), "y": (gamma_deg * np.sin(_LAP_RAD)).tolist()}
