"""The latest message on each topic, and what the page shows of them."""

from typing import Any, TypeVar

import numpy as np

from gpb.display.spectrum import amplitude_spectrum
from gpb.display.units import decay_nhz_per_s, earned, mission_clock, small_hz
from protocol import messages as m
from protocol.instrument import GYROS, STRETCH_SAMPLES, utc
from protocol.link.received import Heard, Received
from protocol.topics import Topics, model_for

M = TypeVar("M", bound=m.Message)
Json = dict[str, Any]

SILENT_AFTER_S = 5.0
_MAX_TOPICS = 256
_WAVE_SAMPLES = 160
_RARE_COUNTERS = ("conflicts", "damaged")


class State:
    def __init__(self, craft: str) -> None:
        self.topics = Topics(craft)
        self.connected = False
        self._entries: dict[str, Heard] = {}
        self._heard_s: dict[str, float] = {}

    @property
    def filters(self) -> list[str]:
        return [self.topics.under(rest) for rest in ("status/+", "truth/+", *(f"gyro{gyro}/#" for gyro in GYROS))]

    def hear(self, message: Received, now_s: float) -> None:
        if message.topic in self._entries or (len(self._entries) < _MAX_TOPICS and model_for(message.topic)):
            self._entries[message.topic], self._heard_s[message.topic] = self._unless_a_will(Heard(message)), now_s

    def complaint(self, now_s: float) -> str | None:
        """Why no data are flowing, if none are."""
        if not self.connected:
            return "no connection to the broker"
        grounds = self._grounds(now_s)
        return None if any(up and status.received for status, up in grounds) else "no ground station has data"

    def view(self, gyro: int, now_s: float) -> Json:
        spacecraft, grounds = (self._get(self.topics.spacecraft_status, m.SpacecraftStatus), self._grounds(now_s))
        live = [status for status, up in grounds if up]
        # One run at a time: what is left of another is not shown.
        run = next(
            (status.run for status in (*live, spacecraft, *(status for status, _ in grounds)) if status and status.run),
            None,
        )
        spacecraft_up = spacecraft and spacecraft.online and self._is_fresh(self.topics.spacecraft_status, now_s)
        counted = live or [status for status, _ in grounds if not status.last_will][:1]
        ages_s = [status.data_age_s for status in live if status.data_age_s is not None]
        return {
            "craft": self.topics.craft,
            "run": run,
            "services": {
                "broker": "up" if self.connected else "gone",
                "spacecraft": self._word(bool(spacecraft_up), bool(spacecraft and spacecraft.finished)),
                "ground": self._word(bool(live)),
            },
            "mission": spacecraft and self._mission(spacecraft, run),
            "link": _counters(counted),
            "data_age_s": max(ages_s, default=None) if self.connected else None,
            "alarms": [alarm.model_dump() for status in live for alarm in status.alarms],
            "gyros": [self._card(number, run) for number in GYROS],
            "detail": self._detail(gyro, run),
        }

    def _unless_a_will(self, heard: Heard) -> Heard:
        """A last will says only that the service has gone, so the values heard before it stay."""
        topic = heard.received.topic
        if heard.model not in (m.SpacecraftStatus, m.GroundStatus) or not getattr(heard.message, "last_will", False):
            return heard
        if topic not in self._entries or not (before := self._entries[topic].message):
            return heard
        gone = before.model_copy(update={"online": False})
        return Heard(heard.received._replace(payload=gone.to_bytes()))

    def _mission(self, spacecraft: m.SpacecraftStatus, run: str | None) -> Json:
        """A page that opens after the spacecraft has died has only its will, and the times on other topics."""
        time_s = spacecraft.mission_time_s
        if spacecraft.last_will:
            truths = [self._get(self.topics.truth(gyro), m.Truth, run) for gyro in GYROS]
            frames = [self._get(self.topics.decoded(gyro, "frame"), m.FrameMessage, run) for gyro in GYROS]
            time_s = max([time_s, *(message.time_s for message in (*truths, *frames) if message)])
        hidden = time_s % max(spacecraft.orbit_period_s, 1) < spacecraft.gsi_fraction * spacecraft.orbit_period_s
        return spacecraft.model_dump(exclude={"made"}) | {
            "mission_time_s": time_s,
            "time_utc": utc(time_s),
            "guide_star": "GSI" if hidden else "GSV",
            "clock": mission_clock(time_s),
        }

    def _word(self, up: bool, finished: bool = False) -> str:
        return "unknown" if not self.connected else "finished" if finished else "up" if up else "gone"

    def _get(self, topic: str, model: type[M], run: str | None = None) -> M | None:
        message = self._entries[topic].message if topic in self._entries else None
        return message if isinstance(message, model) and run in (None, getattr(message, "run", None)) else None

    def _is_fresh(self, topic: str, now_s: float) -> bool:
        return now_s - self._heard_s[topic] < SILENT_AFTER_S

    def _grounds(self, now_s: float) -> list[tuple[m.GroundStatus, bool]]:
        found = {
            topic: self._get(topic, m.GroundStatus)
            for topic in self._entries
            if topic.startswith(self.topics.ground_status())
        }
        return [(status, status.online and self._is_fresh(topic, now_s)) for topic, status in found.items() if status]

    def _card(self, gyro: int, run: str | None) -> Json:
        estimates = [e for stage in m.STAGES if (e := self._get(self.topics.estimate(gyro, stage), m.Estimate, run))]
        if not estimates:
            return {"gyro": gyro}
        best = min(estimates, key=lambda e: (e.quality != "ok", e.frequency_sigma_hz))
        truth = self._get(self.topics.truth(gyro), m.Truth, run)
        true_hz = truth and _true_hz(truth, best.stage, [best.time_s])[0]
        return {
            "gyro": gyro,
            "stage": best.stage,
            "frequency": earned(best.frequency_hz, best.frequency_sigma_hz),
            "sigma": small_hz(best.frequency_sigma_hz),
            "error": small_hz(best.frequency_hz - true_hz, signed=True) if true_hz else None,
            "decay": decay_nhz_per_s(best.decay_rate_hz_per_s, best.decay_rate_sigma_hz_per_s),
            "years": best.characteristic_time_years,
            "waiting": next((f"{e.stage}: {e.reason}" for e in (best, *estimates[::-1]) if e.reason), None),
        }

    def _detail(self, gyro: int, run: str | None) -> Json:
        history = self._get(self.topics.history(gyro), m.History, run)
        truth = self._get(self.topics.truth(gyro), m.Truth, run)
        frame = self._get(self.topics.decoded(gyro, "frame"), m.FrameMessage, run)
        snapshot = self._get(self.topics.decoded(gyro, "snapshot"), m.SnapshotMessage, run)
        detail: Json = {"gyro": gyro, "against_truth": truth is not None}
        drawings = {
            "ladder": history
            and (lambda: {stage: _rung(stage, track, truth) for stage, track in history.stages.items()}),
            "swing": history and (lambda: _swing(history.swing)),
            "bins": frame and (lambda: _bins(frame)),
            "snapshot": snapshot and (lambda: _snapshot(snapshot)),
        }
        for name, draw in drawings.items():
            try:
                with np.errstate(all="raise", under="ignore"):
                    detail[name] = draw and draw()
            except (ValueError, IndexError, ArithmeticError):  # well-typed nonsense from some other publisher
                detail[name] = None
        return detail


def _counters(statuses: list[m.GroundStatus]) -> Json:
    """Nothing if no station has told us. The rare counters show only once they count something."""
    totals = {name: sum(getattr(status, name) for status in statuses) for name in m.LinkCounters.model_fields}
    return {name: total for name, total in totals.items() if statuses and (total or name not in _RARE_COUNTERS)}


def _true_hz(truth: m.Truth, stage: m.Stage, times_s: list[float]) -> list[float | None]:
    if stage not in m.FIT_STAGES:
        track = truth.instantaneous.get(stage, m.TrueTrack(time_s=[], frequency_hz=[]))
        known = {round(t, 2): hz for t, hz in zip(track.time_s, track.frequency_hz, strict=False)}
        return [known.get(round(t, 2)) for t in times_s]
    spin = truth.spin
    if not spin.time_s or len(spin.time_s) != len(spin.frequency_hz):
        return [None] * len(times_s)
    # An estimate can be newer than the last truth message, which then extends by its decay rate.
    return [
        truth.frequency_hz - truth.decay_rate_hz_per_s * (t - truth.time_s)
        if t > truth.time_s
        else hz
        if t >= spin.time_s[0]
        else None
        for t, hz in zip(times_s, np.interp(times_s, spin.time_s, spin.frequency_hz).tolist(), strict=True)
    ]


def _rung(stage: m.Stage, track: m.Track, truth: m.Truth | None) -> Json:
    """The error where the truth is known, and the stated uncertainty."""
    true_hz = _true_hz(truth, stage, track.time_s) if truth else [None] * len(track.time_s)
    return {
        "hours": [t / 3600 for t in track.time_s],
        "error_hz": [true and abs(hz - true) for hz, true in zip(track.frequency_hz, true_hz, strict=True)],
        "sigma_hz": track.frequency_sigma_hz,
    }


def _swing(track: m.Track) -> Json | None:
    ok = np.array(track.ok, bool)
    if not ok.any():
        return None
    hours, frequency_hz = np.array(track.time_s)[ok] / 3600, np.array(track.frequency_hz)[ok]
    centre_hz = round(float(np.median(frequency_hz)), 4)
    return {"hours": hours.tolist(), "offset_uhz": ((frequency_hz - centre_hz) * 1e6).tolist(), "centre_hz": centre_hz}


def _bins(frame: m.FrameMessage) -> Json:
    gain = STRETCH_SAMPLES / (4 if frame.window == "hann" else 2)
    return {
        "frequency_hz": [number * frame.sample_rate_hz / STRETCH_SAMPLES for number in frame.bins],
        "volts": (np.hypot(frame.real, frame.imag) / gain).tolist(),
    }


def _snapshot(snapshot: m.SnapshotMessage) -> Json:
    volts = np.array(snapshot.counts, float) / snapshot.counts_per_volt
    frequency_hz, amplitude_v = amplitude_spectrum(volts, snapshot.sample_rate_hz)
    return {
        "step_ms": 1e3 / snapshot.sample_rate_hz,
        "volts": volts[:_WAVE_SAMPLES].round(4).tolist(),
        "step_hz": float(frequency_hz[1]),
        "amplitude_v": amplitude_v.round(7).tolist(),
    }
