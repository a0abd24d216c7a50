"""What the paper's method takes from the timing model, since it assumes one flux pattern and one steady spin-down."""

import math
from dataclasses import replace

import numpy as np

from ground_station.estimators.coherent.outcome import Timing
from ground_station.estimators.results import Change, Fit
from ground_station.estimators.series import Series, merge
from ground_station.estimators.stretches.harmonics import Harmonics
from protocol.instrument import Floats

_CONTRADICTION_SIGMAS = 3.0  # the fits share data, so chance seldom puts them this far apart


def batch_of(snapshots: Harmonics, timing: Timing) -> tuple[Harmonics, Change | None]:
    """Choose the snapshots that the timing model covers since the last flux change, and return that change too."""
    changes = [c for c in timing.changes if c.kind == "flux_change" and c.earliest_s < snapshots.time_s[-1]]
    start_s = changes[-1].latest_s if changes else timing.end_s - timing.model.span_s
    batch = snapshots[(snapshots.time_s >= start_s) & timing.is_clear_of_phase_steps(snapshots.time_s)]
    # The result is dated at the last snapshot, so that one must be known to lie on one side of each step in frequency.
    for step in reversed([change for change in timing.changes if change.kind == "frequency_step"]):
        if len(batch) and step.earliest_s < batch.time_s[-1] < step.latest_s:
            batch = batch[batch.time_s <= step.earliest_s]
    return batch, next(reversed(changes), None)


def without_steps(batch: Harmonics, timing: Timing) -> list[Series]:
    """Take out the gain, and the steps in the spin phase, as pulsar timing does with glitches."""
    back_s = batch.time_s - timing.end_s
    # A step after the batch leaves it steady.
    steps = tuple(step for step in timing.model.spin.steps if step.time_s < back_s[-1])
    cycles, gain = replace(timing.model.spin, steps=steps).steps_at(back_s), np.exp(timing.model.gain.at(back_s))
    return [
        replace(one, value_v=one.value_v * np.exp(-2j * np.pi * one.n * cycles) / gain)
        for one in merge([batch], float(batch.time_s[-1]))
    ]


def with_wander(fit: Fit, timing: Timing, snapshot_times_s: Floats) -> Fit:
    """Add to the sigmas how far the wander must have moved the values, and the timing model's own error."""
    assert fit.decay_rate_sigma_hz_per_s is not None
    # A parabola through the wandering phase is about what J2 finds. Its rates at the end are off by this much.
    cycles = timing.model.spin.unexplained_at(snapshot_times_s - timing.end_s)
    parabola = np.polynomial.Polynomial.fit(snapshot_times_s, cycles, 2)
    bias_hz, bias_hz_per_s = (float(parabola.deriv(order)(fit.time_s)) for order in (1, 2))
    return replace(
        fit,
        frequency_sigma_hz=math.hypot(fit.frequency_sigma_hz, timing.lock_at(fit.time_s)[1], bias_hz),
        decay_rate_sigma_hz_per_s=math.hypot(
            fit.decay_rate_sigma_hz_per_s, math.sqrt(timing.covariance[1, 1]), bias_hz_per_s
        ),
    )


def contradiction(fit: Fit, timing: Timing) -> str | None:
    """Say how far the fit is from the coherent one, if that is significant. Its sigma already includes that fit's."""
    apart_hz = abs(fit.frequency_hz - timing.lock_at(fit.time_s)[0].frequency_hz)
    if apart_hz > _CONTRADICTION_SIGMAS * fit.frequency_sigma_hz:
        return f"it is {apart_hz * 1e9:.3g} nHz from the coherent fit"
    return None
