"""The numbers in one gyroscope's charts. A line has a null wherever it must not be joined."""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from gpb.dashboard.latest import Latest
from gpb.dashboard.past import Past, Point
from gpb.display.curves import amplitude_spectrum, flux_heatmap, polhode_path, waveform
from gpb.display.units import format_hz, mission_clock
from gpb.display.words import polhode_line, scale_factor_sigma, span_in_words
from protocol import messages as m
from protocol.instrument import STRETCH_SAMPLES, Floats
from protocol.thinning import MAX_POINTS

Json = dict[str, Any]

_COLUMNS = ("time_s", "frequency_hz", "sigma_hz")
_WAVE_SAMPLES = 160  # a few turns of the rotor, so that the waveform's shape can be seen
_ANCHOR_POINTS = 7  # the oldest values, whose median anchors the spin-down line; enough to ignore a few outliers
_GAP_S = 7200  # longer than the usual wait for the next frame
_MOST_POINTS = 2000  # about four hours of one gyroscope's stretches, and more than a chart has pixels


class Series:
    """One gyroscope's charts for one request of the page. `zoom_s` is the time range zoomed into, if any."""

    def __init__(
        self, latest: Latest, past: Past, gyro: int, run: str | None, zoom_s: tuple[float, float] | None
    ) -> None:
        self._latest, self._topics, self._past = latest, latest.topics, past
        self._gyro, self._run, self._zoom_s = gyro, run, zoom_s
        self._history = latest.get(self._topics.history(gyro), m.History, run)
        self._truth = latest.get(self._topics.truth(gyro), m.Truth, run)
        self._stations = [one for one in latest.every(m.GroundStatus, run).values() if gyro in one.gyros]
        self._lack: str | None = None  # what the chart that is being made has not had from the history

    def of_page(self, page: str) -> Json:
        """Return the data of each chart on this page, under the name of the method that makes it."""
        pages: dict[str, list[Callable[[], object]]] = {
            "overview": [self.ladder, self.swing, self.bins, self.snapshot],
            "spin": [self.spin_down, self.timing],
            "rotor": [self.polhode, self.flux],
            "controls": [self.spin_down],
        }
        series: Json = {"gyro": self._gyro, "against_truth": self._truth is not None, "lacks": {}}
        for draw in (self.received, *pages.get(page, [])):
            self._lack = None
            try:
                with np.errstate(all="raise", under="ignore"):
                    series[draw.__name__] = draw()
            except (ValueError, IndexError, ArithmeticError):  # well-typed nonsense from some other publisher
                series[draw.__name__] = None
            series["lacks"][draw.__name__] = self._lack
        return series

    def received(self) -> Json | None:
        return self._history.model_dump(include={"frames_s", "snapshots_s"}) if self._history else None

    def ladder(self) -> Json | None:
        """Return each stage's errors and uncertainties over time."""
        if not self._history:
            return None
        tracks = self._history.stages
        return {stage: self._errors(stage, tracks[stage]) for stage in m.STAGES if stage in tracks}

    def swing(self) -> Json | None:
        """Return the polhode's swing: the phase_difference estimates, and a round frequency near them."""
        if not self._history or not any(self._history.swing.ok):
            return None
        swing = _columns(self._history.swing)
        centre_hz = round(float(np.median(_ok_only(swing)[1])), 4)
        points = _ok_only(self._filled("phase_difference", swing) if self._zoom_s else swing)
        return {"track": dict(zip(_COLUMNS, points, strict=True)), "centre_hz": centre_hz}

    def bins(self) -> Json | None:
        if not (frame := self._latest.get(self._topics.decoded(self._gyro, "frame"), m.FrameMessage, self._run)):
            return None
        fft_scale = STRETCH_SAMPLES / (4 if frame.window == "hann" else 2)
        return {
            "time_s": frame.time_s,
            "frequency_hz": [number * frame.sample_rate_hz / STRETCH_SAMPLES for number in frame.bins],
            "volts": np.hypot(frame.real, frame.imag) / fft_scale,
        }

    def snapshot(self) -> Json | None:
        if not (one := self._latest.get(self._topics.decoded(self._gyro, "snapshot"), m.SnapshotMessage, self._run)):
            return None
        volts = np.array(one.counts, float) / one.counts_per_volt
        time_ms, wave_v = waveform(volts[:_WAVE_SAMPLES], one.sample_rate_hz)
        frequency_hz, amplitude_v = amplitude_spectrum(volts, one.sample_rate_hz)
        wave, spectrum = {"x": time_ms, "y": wave_v.round(4)}, {"x": frequency_hz, "y": amplitude_v.round(7)}
        return {"time_s": one.time_s, "wave": wave, "spectrum": spectrum}

    def spin_down(self) -> Json | None:
        """Return the `ok` values of f_z, and the steady slope that the page takes out to show nanohertz."""
        if not self._history:
            return None
        every = {"spin": self._history.spin} | {stage: self._history.stages.get(stage) for stage in m.FIT_STAGES}
        tracks = {name: _columns(track) for name, track in every.items() if track}
        if not (anchors := [points for points in map(_ok_only, tracks.values()) if points.size]):
            return None
        time_s, frequency_hz, _ = anchors[0]
        fit = self._latest.get(self._topics.estimate(self._gyro, "coherent"), m.Estimate, self._run)
        decay_hz_per_s = fit.decay_rate_hz_per_s if fit and not fit.reason else None
        is_firm = decay_hz_per_s is not None or len(time_s) > _ANCHOR_POINTS
        if decay_hz_per_s is None:
            decay_hz_per_s = _usual_decay_hz_per_s(time_s, frequency_hz)
        # Anchored on the oldest values, so that a step moves the new ones and leaves the past where it was.
        start_hz = np.median((frequency_hz + decay_hz_per_s * time_s)[:_ANCHOR_POINTS])
        filled = {name: _ok_only(self._filled(name, track, quality="ok")) for name, track in tracks.items()}
        return {
            "tracks": {name: dict(zip(_COLUMNS, rows, strict=True)) for name, rows in filled.items() if rows.size},
            "truth": self._truth and self._truth.spin.model_dump(),
            "start_hz": float(start_hz),
            "decay_hz_per_s": decay_hz_per_s,
            "is_firm": is_firm,
        }

    def timing(self) -> Json | None:
        if not (residuals := self._latest.get(self._topics.timing(self._gyro), m.TimingResiduals, self._run)):
            return None
        span = span_in_words(residuals.time_s[0], residuals.time_s[-1])
        return {"time_s": residuals.time_s, "microcycles": np.multiply(residuals.cycles, 1e6), "span": span}

    def polhode(self) -> Json | None:
        if not (polhode := self._latest.get(self._topics.polhode(self._gyro), m.MeasuredPolhode, self._run)):
            return None
        q2, gamma_min_rad, words = polhode.q2, polhode.gamma_min_rad, polhode_line(polhode).removeprefix("polhode: ")
        return {
            "time_s": polhode.time_s,
            "reason": polhode.reason,
            "text": "; ".join(filter(None, (words, polhode.ephemeris_disagreement))),
            "ok": polhode.quality == "ok" and not polhode.ephemeris_disagreement,
            "measured": None if q2 is None or gamma_min_rad is None else polhode_path(q2, gamma_min_rad),
            "truth": self._truth and polhode_path(self._truth.q2, self._truth.gamma_min_rad),
        }

    def flux(self) -> Json | None:
        if not (flux := self._latest.get(self._topics.flux(self._gyro), m.FluxMap, self._run)):
            return None
        about = {"reason": flux.reason, "next": self._next_survey()}
        if not flux.volts:
            return about
        ours, true = flux.scale_factor, self._truth and self._truth.scale_factor
        first_s, last_s, qualities = ours.time_s[0], ours.time_s[-1], [flux.quality == "ok"] * len(ours.time_s)
        if self._zoom_s and (points := self._archived("scale_factor")):
            qualities = [point.quality == "ok" for point in points]
            columns = {name: [getattr(point, name) for point in points] for name in m.ScaleFactor.model_fields}
            ours = m.ScaleFactor(**columns)
        # The ground cannot know the sign, so the truth is drawn with the ground's.
        sign = 1.0
        if true and np.interp(true.time_s, ours.time_s, ours.volts_per_rad, 0, 0) @ true.volts_per_rad < 0:
            sign = -1.0
        curve = self._broken_at_gaps(ours.time_s, ours.volts_per_rad, ours.sigma_volts_per_rad, qualities)
        anomalies = (one for log in self._latest.every(m.Log, self._run).values() for one in log.anomalies)
        changes = [a for a in anomalies if a.gyro == self._gyro and a.kind == "flux_change" and not a.withdrawn]
        return about | {
            "map": flux_heatmap(flux),
            "first_s": first_s,
            "last_s": last_s,
            "span": span_in_words(first_s, last_s),
            "has_changed": any(a.latest_s > last_s - 60 for a in changes),  # the curve ends on a whole minute
            "accuracy": f"{scale_factor_sigma(flux):.2%}",
            "ok": flux.quality == "ok",
            "scale_factor": dict(zip([*m.ScaleFactor.model_fields, "ok"], curve, strict=True)),
            "truth": true and {"time_s": true.time_s, "volts_per_rad": np.multiply(sign, true.volts_per_rad)},
        }

    def _next_survey(self) -> str:
        station = next(iter(self._stations), None)
        if not station or not (due_s := dict(zip(station.gyros, station.next_surveys_s, strict=False)).get(self._gyro)):
            return ""
        when = f"first fit after {mission_clock(due_s)}" if due_s > (station.mission_time_s or 0) else "next fit"
        return f"The next survey follows the {when}."

    def _errors(self, stage: m.Stage, track: m.Track) -> Json:
        """Return one stage's errors. Where the truth is not known, the stated uncertainty stands in."""
        # With no zoom, the topic's own points are as many as the chart can show.
        columns = self._filled(stage, _columns(track)) if self._zoom_s else _columns(track)
        time_s, frequency_hz, sigma_hz, ok = columns.tolist()
        truths_hz = true_hz(self._truth, stage, time_s) if self._truth else [None] * len(time_s)
        errors_hz = [true and hz - true for hz, true in zip(frequency_hz, truths_hz, strict=True)]
        words = [
            ("" if error is None else f"error {format_hz(error, signed=True)}, ")
            + f"σ {format_hz(sigma)}{'' if is_ok else ', provisional'}"
            for error, sigma, is_ok in zip(errors_hz, sigma_hz, ok, strict=True)
        ]
        values = {"time_s": time_s, "frequency_hz": frequency_hz, "error_hz": errors_hz, "sigma_hz": sigma_hz, "ok": ok}
        dots = {"track": values, "words": words}
        if stage not in m.FIT_STAGES:
            return dots
        line_s, line_hz = self._broken_at_gaps(time_s, sigma_hz)
        line = {"time_s": line_s, "sigma_hz": line_hz, "words": [hz and format_hz(hz) for hz in line_hz]}
        return dots | {"line": line}

    def _archived(self, series: str, **more: object) -> Sequence[Point]:
        """Return the archive's rows in the zoom, or else those of the whole run, if a station serves them."""
        port = next((one.http_port for one in self._stations if one.http_port), None)
        if not port or not self._run:
            self._lack = self._zoom_s and "The station serves no history, so only the topics' few points are here."
            return []
        asked = {"craft": self._topics.craft, "run": self._run, "gyro": self._gyro, "points": _MOST_POINTS, **more}
        if self._zoom_s:
            asked["from_s"], asked["to_s"] = self._zoom_s
        answer = self._past.answer(port, series, asked)
        self._lack = self._lack or answer.lack
        return answer.points

    def _filled(self, series: str, track: Floats, **more: object) -> Floats:
        """Put the archive's rows in place of the track's. The topic's newer ones stay, since the record lags."""
        if not (points := self._archived(series, **more)):
            return track
        rows = [(one.time_s, one.frequency_hz, one.frequency_sigma_hz, one.quality == "ok") for one in points]
        before, after = track[:, track[0] < points[0].time_s], track[:, track[0] > points[-1].time_s]
        return np.hstack([before, np.transpose(rows), after])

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


def _columns(track: m.Track) -> Floats:
    return np.array([track.time_s, track.frequency_hz, track.frequency_sigma_hz, track.ok], float)


def _ok_only(track: Floats) -> Floats:
    """Return the time, frequency and sigma of the `ok` points among a track's columns."""
    return track[:3, track[3] == 1]


def _usual_decay_hz_per_s(time_s: Floats, frequency_hz: Floats) -> float:
    """Estimate the decay while there is no `ok` fit. A step spoils one difference, which the median ignores."""
    return float(-np.median(np.diff(frequency_hz) / np.diff(time_s))) if len(time_s) > 1 else 0.0
