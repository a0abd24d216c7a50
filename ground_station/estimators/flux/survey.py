"""A survey of one rotor from a day of snapshots and the coherent fit: its polhode, its flux and the scale factor."""

import cmath
import math
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import Annotated

import numpy as np

from ground_station.estimators.coherent.fit import CoherentSolution
from ground_station.estimators.coherent.outcome import Timing
from ground_station.estimators.flux import search
from ground_station.estimators.flux.likelihood import Circles, Likelihood
from ground_station.estimators.flux.parameters import Impossible, Parameters, Path, Phases
from ground_station.estimators.flux.prediction import Pattern, Shape, predict
from ground_station.estimators.flux.search import Optimum, Prior
from ground_station.estimators.plain import UNSAVED, PlainFloats
from ground_station.estimators.results import Undecided
from ground_station.estimators.series import trusted
from ground_station.estimators.stretches.harmonics import Harmonics

TOO_NARROW = "the polhode is too narrow to show its shape"
LEAST_SNAPSHOTS = 60  # a lower limit would start surveys sooner, with fewer crossings of circles to go on
_LARGEST_GAP_CYCLES = 0.6  # of the polhode phase; with more unseen, its shape would be mostly extrapolated
# A right fit leaves no more than this many times the stated noise, or this part of the polhode's modulation.
_MOST_FLOOR_OVER_NOISE, _MOST_FLOOR_OVER_MODULATION = 2, 1e-3
_MOST_PHASE_RAD, _MOST_GAIN = 3e-3, 3e-3  # that single snapshots may be off by
# For an `ok` result. Three sigmas of Q² and γ_min are then within what is allowed an ephemeris.
_MOST_Q2_SIGMA, _MOST_GAMMA_SIGMA_RAD, _MOST_RELATIVE_GAMMA_SIGMA = 0.003, math.radians(0.1), 0.02
_MOST_SCALE_FACTOR_SIGMA = 0.05  # relative to its rms; beyond this the flux is provisional, but not the polhode
_NARROW_RAD = math.radians(2)  # only chooses the reason: below this γ_min, an imprecise shape is put down to narrowness
# The formal errors take each snapshot's noise as its own, and a damped rotor as rigid at each instant.
_INFLATION = 1.7  # set on 27 simulated rotors; the benchmark checks it on others


@dataclass(frozen=True)
class WarmStart:
    """The parameters of a well-measured polhode, and the end and span of the coherent fit that they refer to."""

    parameters: Parameters
    covariance: PlainFloats  # of the path's size and its two stretches
    end_s: float
    span_s: float

    def carried_on(self, timing: Timing) -> Parameters:
        """Refer the parameters to a later fit, which counts phases from its own end and may be extrapolated back."""
        path, then = self.parameters.path, Phases.at(np.array([self.end_s]), timing)
        spin_cycles, polhode_cycles = float(then.spin_cycles[0]), float(then.polhode_cycles[0])
        stretch = cmath.rect(path.stretch, 2 * math.tau * (path.phase_cycles - polhode_cycles))
        azimuth_rad = (path.azimuth_rad - math.tau * (spin_cycles + polhode_cycles)) % math.pi
        damping = path.damping * timing.model.span_s / self.span_s
        log_size = path.log_size - damping * (1 - float(then.x[0]))
        return Parameters(Path(log_size, stretch.real, stretch.imag, azimuth_rad, damping), self.parameters.sizes)

    def shape_at(self, fit: CoherentSolution) -> Shape:
        """Return the same polhode, with the frequency and the phase that a later fit gives it."""
        assert fit.timing
        sigma_hz = _INFLATION * (fit.fit.polhode_frequency_sigma_hz or 0)
        return Shape.of(self.carried_on(fit.timing).path, self.covariance, fit.timing, sigma_hz)


@dataclass(frozen=True)
class Survey:
    time_s: float
    reason: str | None = None  # why all of it is provisional
    shape: Shape | None = None
    pattern: Annotated[Pattern | None, UNSAVED] = None
    pattern_reason: str | None = None  # why the pattern is, even if the shape is not
    warm_start: WarmStart | None = None  # for the next survey; an earlier one's, if this did not measure the polhode
    has_searched: bool = True  # false if the data did not allow it to begin
    outline_v: PlainFloats | None = None  # of the last map, whose sign and half turn the next one keeps


def survey(snapshots: Harmonics, fit: CoherentSolution, previous: Survey | None = None) -> Survey:
    warm_start, outline_v = (previous.warm_start, previous.outline_v) if previous else (None, None)
    try:
        circles, timing, span_s = _circles(snapshots, fit)
    except Undecided as doubt:
        return Survey(fit.fit.time_s, str(doubt), warm_start=warm_start, has_searched=False, outline_v=outline_v)
    polhode_sigma_hz = fit.fit.polhode_frequency_sigma_hz or 0
    try:
        optimum = _optimum(circles, Prior.of(circles, timing, polhode_sigma_hz), timing, warm_start)
    except Undecided as doubt:
        return Survey(fit.fit.time_s, str(doubt), warm_start=warm_start, outline_v=outline_v)
    covariance = _INFLATION**2 * optimum.covariance[:3, :3]
    shape = Shape.of(optimum.parameters.path, covariance, timing, _INFLATION * polhode_sigma_hz)
    fitted = optimum.for_the_map or Likelihood(search.chosen(circles, search.FOR_THE_MAP), optimum.parameters)
    pattern = predict(fitted, timing, span_s, math.sqrt(covariance[0, 0]), shape.phase_sigma_cycles)
    if outline_v is not None:
        pattern = pattern.turned_like(outline_v)
    if not (imprecision := _why_imprecise(shape)):
        warm_start = WarmStart(optimum.parameters, covariance, timing.end_s, timing.model.span_s)
    reason = _changed_flux(timing) or imprecision
    is_rough = pattern.relative_sigma > _MOST_SCALE_FACTOR_SIGMA
    roughness = f"the snapshots give the scale factor only to {pattern.relative_sigma:.0%}" if is_rough else None
    return Survey(timing.end_s, reason, shape, pattern, reason or roughness, warm_start, outline_v=pattern.outline_v)


def _circles(snapshots: Harmonics, fit: CoherentSolution) -> tuple[Circles, Timing, tuple[float, float]]:
    """Return the circles of the span of constant flux that has the most snapshots, the timing, and that span."""
    if not (timing := fit.timing):
        raise Undecided(f"the coherent fit has no lock: {fit.fit.reason}")
    if not timing.model.has_polhode:
        raise Undecided(TOO_NARROW)
    snapshots = trusted(snapshots)
    edges_s = [timing.end_s - timing.model.span_s, timing.end_s]
    edges_s += [at_s for c in timing.changes if c.kind == "flux_change" for at_s in (c.earliest_s, c.latest_s)]
    spans_s = list(pairwise(sorted(edges_s)))[::2]
    sound = timing.is_clear_of_phase_steps(snapshots.time_s)
    inside = [sound & (first_s <= snapshots.time_s) & (snapshots.time_s <= last_s) for first_s, last_s in spans_s]
    best = int(np.argmax([rows.sum() for rows in inside]))
    if (count := int(inside[best].sum())) < LEAST_SNAPSHOTS:
        raise Undecided(_changed_flux(timing) or f"{count} snapshots are too few; {LEAST_SNAPSHOTS} are needed")
    circles = Circles.of(snapshots[inside[best]], timing)
    if circles.largest_gap_cycles > _LARGEST_GAP_CYCLES:
        raise Undecided(_changed_flux(timing) or "the snapshots cover too little of the polhode")
    return circles, timing, spans_s[best]


def _optimum(circles: Circles, prior: Prior, timing: Timing, warm_start: WarmStart | None) -> Optimum:
    # A warm start that is more than two steps away is dropped, since it may lead to a false maximum.
    with suppress(Impossible, np.linalg.LinAlgError):
        warm = search.refine(circles, warm_start.carried_on(timing), prior) if warm_start else None
        if warm and _fits(circles, warm.parameters):
            return warm
    for parameters in search.starts(circles, prior):
        with suppress(Impossible, np.linalg.LinAlgError):
            for level in (search.COARSE, search.MEDIUM, search.FINE):
                optimum = search.climb(circles, level, parameters, prior)
                if not _fits(circles, parameters := optimum.parameters):
                    break
            else:
                return optimum
    raise Undecided(_changed_flux(timing) or "no one pattern of flux fits all the snapshots")


def _fits(circles: Circles, parameters: Parameters) -> bool:
    floor_v, phase_rad, gain = np.exp(np.array(parameters.sizes[2:]) / 2)
    noise_v = math.sqrt(np.median(circles.variance_v2[:, 0]))
    modulation_v = circles.rms_v * math.exp(parameters.path.log_size)
    most_v = max(_MOST_FLOOR_OVER_NOISE * noise_v, _MOST_FLOOR_OVER_MODULATION * modulation_v)
    return bool(floor_v < most_v and phase_rad < _MOST_PHASE_RAD and gain < _MOST_GAIN)


def _changed_flux(timing: Timing) -> str | None:
    changes = [change for change in timing.changes if change.kind == "flux_change"]
    return f"the flux changed at {changes[-1].latest_s / 3600:.2f} h" if changes else None


def _why_imprecise(shape: Shape) -> str | None:
    most_rad = min(_MOST_GAMMA_SIGMA_RAD, _MOST_RELATIVE_GAMMA_SIGMA * shape.gamma_min_rad)
    if shape.q2_sigma <= _MOST_Q2_SIGMA and shape.gamma_min_sigma_rad <= most_rad:
        return None
    if shape.gamma_min_rad < _NARROW_RAD:
        return TOO_NARROW
    return "the snapshots are too noisy, or cover too little of the polhode"
