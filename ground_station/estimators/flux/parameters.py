"""What is fitted: the path that turns the coherent fit's two phases into attitudes, and the sizes of flux and noise."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from ground_station.estimators.coherent.outcome import Timing
from ground_station.estimators.polhode import RigidPolhode
from protocol.instrument import Bools, Floats, Ints

_MOST_SIN_GAMMA = 0.995  # γ_max of 84°; at 90° the rotor tumbles
_DIFFERENCE = 1e-5  # the step of the central differences in the path's terms; it trades truncation against rounding


class Impossible(Exception):
    """No rotor has this path."""


@dataclass(frozen=True)
class Phases:
    """What the coherent fit knows of the attitude at some instants: two phases, each up to a constant."""

    x: Floats  # the time, from −1 to 1 over that fit's span
    spin_cycles: Floats
    polhode_cycles: Floats

    @classmethod
    def at(cls, time_s: Floats, timing: Timing) -> "Phases":
        back_s, model = time_s - timing.end_s, timing.model
        return cls(model.x(back_s), model.spin.fraction_at(back_s), model.polhode(back_s) - model.polhode(np.zeros(1)))

    def __getitem__(self, rows: Ints | Bools) -> "Phases":
        return Phases(self.x[rows], self.spin_cycles[rows], self.polhode_cycles[rows])


class Path(NamedTuple):
    """The terms that turn the two phases into attitudes. x is as in `Phases`.

    They stay smooth as Q² goes to 0, where the polhode phase loses its meaning.
    """

    log_size: float  # ln √(sin γ_min sin γ_max) at the end
    # ln(sin γ_max / sin γ_min), times the cosine and sine of twice the polhode phase at the end.
    stretch_cos: float = 0.0
    stretch_sin: float = 0.0
    azimuth_rad: float = 0.0  # the constant in the spin phase
    damping: float = 0.0  # how far `log_size` falls for each unit of x
    # Corrections to the coherent fit's phases, as multiples of x − 1 and of x² − 1.
    polhode_slope_rad: float = 0.0
    polhode_bend_rad: float = 0.0
    spin_slope_rad: float = 0.0
    spin_bend_rad: float = 0.0

    @property
    def stretch(self) -> float:
        return math.hypot(self.stretch_cos, self.stretch_sin)

    @property
    def q2(self) -> float:
        return -math.expm1(-2 * self.stretch)

    @property
    def phase_cycles(self) -> float:
        """The polhode phase at the end, modulo ½."""
        return math.atan2(self.stretch_sin, self.stretch_cos) / (4 * math.pi) % 0.5

    def gamma_min_rad(self, x: Floats) -> Floats:
        log_size = self.log_size + self.damping * (1 - x)
        if log_size.max() + self.stretch / 2 > math.log(_MOST_SIN_GAMMA):
            raise Impossible
        return np.arcsin(np.exp(log_size - self.stretch / 2))

    def attitudes(self, phases: Phases) -> Rotation:
        """Return the rotations from the loop's frame to the body's, turned back by `phase_cycles` to stay smooth."""
        slope, bend = phases.x - 1, phases.x**2 - 1
        lap_rad = math.tau * phases.polhode_cycles + self.polhode_slope_rad * slope + self.polhode_bend_rad * bend
        shape, cycles = RigidPolhode(self.q2, self.gamma_min_rad(phases.x)), lap_rad / math.tau + self.phase_cycles
        gamma_rad, polhode_rad, extra_spin_rad = shape.angles(cycles)
        # φ_s = θ + G, and f_z already holds the mean of G − φ_p.
        spin_rad = math.tau * (phases.spin_cycles - shape.rhos * cycles) + extra_spin_rad + lap_rad
        spin_rad += self.azimuth_rad + self.spin_slope_rad * slope + self.spin_bend_rad * bend
        angles = np.stack([polhode_rad - math.tau * self.phase_cycles, gamma_rad, -spin_rad], axis=1)
        return Rotation.from_euler("ZYZ", angles)

    def turns_rad(self, phases: Phases) -> Floats:
        """Return how each term turns each circle about its own axes, indexed by term, circle and axis."""
        steps = _DIFFERENCE * np.eye(len(self))
        pairs = [[Path(*(self + sign * step)).attitudes(phases) for sign in (-1, 1)] for step in steps]
        return np.array([(before.inv() * after).as_rotvec() for before, after in pairs]) / (2 * _DIFFERENCE)


class Sizes(NamedTuple):
    """The hyperparameters of the flux and of the extra noise, each as its natural logarithm."""

    flux_v2: float  # Z's variance
    smoothness: float  # −ln η, for the radius ratio η
    floor_v2: float  # noise in every harmonic beyond the stated; it takes up whatever the model lacks
    phase_rad2: float  # what each snapshot's spin phase may be off by
    gain2: float

    @property
    def radius_ratio(self) -> float:
        return math.exp(-math.exp(self.smoothness))


class Parameters(NamedTuple):
    path: Path
    sizes: Sizes

    @classmethod
    def from_vector(cls, vector: Floats) -> "Parameters":
        values, count = vector.tolist(), len(Path._fields)
        return cls(Path(*values[:count]), Sizes(*values[count:]))

    @property
    def vector(self) -> Floats:
        return np.array([*self.path, *self.sizes])
