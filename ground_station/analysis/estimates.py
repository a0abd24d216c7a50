"""From what a stage returns to messages."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any

from ground_station.estimators.results import Change, Fit, Points
from protocol.instrument import YEAR_S, utc
from protocol.messages import Anomaly, Estimate, Spin, Stage

_CLEAR_DECAY_SIGMAS = 2  # a decay that may be zero has no characteristic time


@dataclass(frozen=True)
class Author:
    """Whose estimates these are."""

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
        return Anomaly(
            craft=self.craft,
            run=self.run,
            gyro=self.gyro,
            id=identity,
            kind=change.kind,
            earliest_s=change.earliest_s,
            latest_s=change.latest_s,
            size=change.size,
            size_sigma=change.size_sigma,
        )

    def spins(self, points: Points) -> list[Spin]:
        return [self.spin(*row) for row in _rows(points)]

    def spin(self, time_s: float, frequency_hz: float, sigma_hz: float, reason: str | None) -> Spin:
        return Spin(
            craft=self.craft,
            run=self.run,
            gyro=self.gyro,
            time_s=time_s,
            time_utc=utc(time_s),
            frequency_hz=frequency_hz,
            frequency_sigma_hz=sigma_hz,
            quality="provisional" if reason else "ok",
            reason=reason,
        )

    def _estimate(self, stage: Stage, time_s: float, reason: str | None, **values: Any) -> Estimate:
        return Estimate(
            craft=self.craft,
            run=self.run,
            gyro=self.gyro,
            stage=stage,
            time_s=time_s,
            time_utc=utc(time_s),
            quality="provisional" if reason else "ok",
            reason=reason,
            **values,
        )


def _rows(points: Points) -> Iterator[tuple[float, float, float, str | None]]:
    columns = (points.time_s.tolist(), points.frequency_hz.tolist(), points.sigma_hz.tolist(), points.reasons)
    return zip(*columns, strict=True)
