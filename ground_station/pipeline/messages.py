"""The message factory, which turns what a stage returns into messages."""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ground_station.estimators.flux.survey import Survey
from ground_station.estimators.results import Change, Fit, Points
from protocol.instrument import YEAR_S, Floats, utc
from protocol.messages import Anomaly, Estimate, FluxMap, MeasuredPolhode, ScaleFactor, Spin, Stage, TimingResiduals

_CLEAR_DECAY_SIGMAS = 2  # a decay that may be zero has no characteristic time
_FINEST_V = 1e-9  # a floor under the least sigma, so that a zero still gives a number of decimals
_CYCLE_DECIMALS = 8  # a fiftieth of the noise


@dataclass(frozen=True)
class MessageFactory:
    """The factory for the messages of one gyroscope in one run."""

    craft: str
    run: str
    gyro: int | None

    def from_points(self, stage: Stage, points: Points) -> list[Estimate]:
        return [
            self._estimate(stage, time_s, reason, frequency_hz=frequency_hz, frequency_sigma_hz=sigma_hz)
            for time_s, frequency_hz, sigma_hz, reason in _rows(points)
        ]

    def from_fit(self, stage: Stage, fit: Fit) -> Estimate:
        decay, decay_sigma, years = fit.decay_rate_hz_per_s, fit.decay_rate_sigma_hz_per_s, None
        if decay and decay_sigma and decay > _CLEAR_DECAY_SIGMAS * decay_sigma:
            years = fit.frequency_hz / decay / YEAR_S
        return self._estimate(stage, **asdict(fit), characteristic_time_years=years)

    def anomaly(self, change: Change, identity: str) -> Anomaly:
        values = {name: getattr(change, name) for name in ("kind", "earliest_s", "latest_s", "size", "size_sigma")}
        return Anomaly(craft=self.craft, run=self.run, gyro=self.gyro, id=identity, **values)

    def polhode(self, survey: Survey, disagreement: str | None) -> MeasuredPolhode:
        values = asdict(survey.shape) if survey.shape else {"time_s": survey.time_s}
        return MeasuredPolhode(**self._judged(survey.reason), **values, ephemeris_disagreement=disagreement)

    def flux(self, survey: Survey) -> FluxMap:
        heading = self._judged(survey.reason or survey.pattern_reason) | {"time_s": survey.time_s}
        if not (pattern := survey.pattern):
            return FluxMap(**heading)
        volts, sigma_volts = _rounded(pattern.volts, pattern.sigma_volts)
        slope, sigma = _rounded(pattern.volts_per_rad, pattern.sigma_volts_per_rad)
        return FluxMap(
            **heading,
            latitude_rad=pattern.latitude_rad.tolist(),
            longitude_rad=pattern.longitude_rad.tolist(),
            volts=volts,
            sigma_volts=sigma_volts,
            scale_factor=ScaleFactor(time_s=pattern.time_s.tolist(), volts_per_rad=slope, sigma_volts_per_rad=sigma),
        )

    def timing_residuals(self, time_s: Floats, cycles: Floats) -> TimingResiduals:
        times_s, rounded = time_s.round(1).tolist(), cycles.round(_CYCLE_DECIMALS).tolist()
        return TimingResiduals(craft=self.craft, run=self.run, gyro=self.gyro, time_s=times_s, cycles=rounded)

    def spins(self, points: Points) -> list[Spin]:
        return [self.spin(*row) for row in _rows(points)]

    def spin(self, time_s: float, frequency_hz: float, sigma_hz: float, reason: str | None) -> Spin:
        return Spin(**self._timed(time_s, reason), frequency_hz=frequency_hz, frequency_sigma_hz=sigma_hz)

    def _estimate(self, stage: Stage, time_s: float, reason: str | None, **values: Any) -> Estimate:
        return Estimate(**self._timed(time_s, reason), stage=stage, **values)

    def _timed(self, time_s: float, reason: str | None) -> dict[str, Any]:
        return self._judged(reason) | {"time_s": time_s, "time_utc": utc(time_s)}

    def _judged(self, reason: str | None) -> dict[str, Any]:
        quality = "provisional" if reason else "ok"
        return {"craft": self.craft, "run": self.run, "gyro": self.gyro, "quality": quality, "reason": reason}


def _rounded(values: Floats, sigmas: Floats) -> tuple[Any, Any]:
    """Return both as lists, rounded to the second figure of the least sigma. That cuts the message to a third."""
    decimals = 1 - math.floor(math.log10(max(float(sigmas.min()), _FINEST_V)))
    return np.round(values, decimals).tolist(), np.round(sigmas, decimals).tolist()


def _rows(points: Points) -> Iterator[tuple[float, float, float, str | None]]:
    columns = (points.time_s.tolist(), points.frequency_hz.tolist(), points.sigma_hz.tolist(), points.reasons)
    return zip(*columns, strict=True)
