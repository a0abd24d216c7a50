"""Steps of the clock, worked out from the anomalies. The gyroscopes' records stay independent.

A clock step of τ is a phase step of f_z·τ on every gyroscope, modulo one turn, in the same interval.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from protocol.messages import Anomaly, Gyro, Model, Run

_LARGEST_S = 1.0  # the whole turns are searched this far each way; a wider search would join more steps by chance
_AGREEMENT_SIGMAS = 5.0
_SAME_TIME_S = 120.0  # between two intervals, since the stretches beside a step may lie on either side of it
_FREQUENCY_ERROR_HZ = 1e-5  # of the nearest fit, which pruning may have left six hours from the step


class ClockStep(Model):
    """Phase steps that two or more gyroscopes share."""

    craft: str
    run: Run
    earliest_s: float
    """It happened between this mission time and `latest_s`."""
    latest_s: float
    size_s: float
    """The smallest step of the clock that explains them. It is positive if the spin phases jump forward."""
    size_sigma_s: float
    gyros: list[Gyro]

    def explains(self, anomaly: Anomaly) -> bool:
        return anomaly.kind == "phase_step" and anomaly.gyro in self.gyros and _are_simultaneous(anomaly, self)


class _Share(NamedTuple):
    """One gyroscope's phase step as a time, with the whole turns that bring it nearest to some size."""

    anomaly: Anomaly
    size_s: float
    sigma_s: float

    @classmethod
    def nearest(cls, size_s: float, anomaly: Anomaly, spin_hz: float) -> "_Share":
        cycles = anomaly.size + round(size_s * spin_hz - anomaly.size)
        return cls(anomaly, cycles / spin_hz, math.hypot(anomaly.size_sigma, size_s * _FREQUENCY_ERROR_HZ) / spin_hz)


def clock_steps(anomalies: Iterable[tuple[Anomaly, float]]) -> list[ClockStep]:
    """Return the clock's steps in order of time, from each anomaly and its gyroscope's spin frequency at the time."""
    left = {one: spin_hz for one, spin_hz in anomalies if one.kind == "phase_step" and not one.withdrawn}
    steps = []
    while left:
        best_dated = min(left, key=lambda one: one.latest_s - one.earliest_s)
        beside = {one: spin_hz for one, spin_hz in left.items() if _are_simultaneous(one, best_dated)}
        shares = max(_explanations(best_dated, beside), key=len)
        left = {one: spin_hz for one, spin_hz in left.items() if one not in (share.anomaly for share in shares)}
        if len(shares) > 1:
            steps.append(_joined(shares))
    return sorted(steps, key=lambda step: step.latest_s)


def _are_simultaneous(one: Anomaly, other: Anomaly | ClockStep) -> bool:
    return max(one.earliest_s, other.earliest_s) - min(one.latest_s, other.latest_s) <= _SAME_TIME_S


def _explanations(anomaly: Anomaly, beside: dict[Anomaly, float]) -> Iterator[list[_Share]]:
    """Yield the steps that agree with this one, at most one for each gyroscope, for ever more whole turns in it."""
    spin_hz = beside[anomaly]
    most_turns = math.ceil(_LARGEST_S * spin_hz)
    for turns in sorted(range(-most_turns, most_turns + 1), key=abs):
        own = _Share.nearest((anomaly.size + turns) / spin_hz, anomaly, spin_hz)
        shares = {anomaly.gyro: own}
        for share in (_Share.nearest(own.size_s, *pair) for pair in beside.items()):
            if abs(share.size_s - own.size_s) < _AGREEMENT_SIGMAS * math.hypot(share.sigma_s, own.sigma_s):
                shares.setdefault(share.anomaly.gyro, share)
        yield list(shares.values())


def _joined(shares: list[_Share]) -> ClockStep:
    anomalies, weight = [share.anomaly for share in shares], sum(share.sigma_s**-2 for share in shares)
    earliest_s, latest_s = sorted([max(a.earliest_s for a in anomalies), min(a.latest_s for a in anomalies)])
    return ClockStep(
        craft=anomalies[0].craft,
        run=anomalies[0].run,
        earliest_s=earliest_s,
        latest_s=latest_s,
        size_s=sum(share.size_s / share.sigma_s**2 for share in shares) / weight,
        # All of them see the same walk of the clock, so their errors do not average down.
        size_sigma_s=min(share.sigma_s for share in shares),
        gyros=sorted(anomaly.gyro or 0 for anomaly in anomalies),
    )
