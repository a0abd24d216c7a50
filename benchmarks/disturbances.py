"""Populations of disturbed days. Each is a function from a seed to a scenario."""

import math

import numpy as np

from benchmarks import rotors
from protocol.instrument import SAMPLE_RATE_HZ
from spacecraft_sim.simulator import Simulator, samples_in

# The least and the greatest size of each, drawn evenly in the logarithm.
SETTINGS = {
    "torque_noise_hz": (1e-9, 1e-7),
    "clock_walk_s": (1e-8, 3e-6),
    "clock_orbit_s": (1e-8, 3e-6),
    "gain_orbit": (1e-4, 3e-2),
    "pink_corner_hz": (10, 2000),
    "spikes_per_hour": (1, 1000),
    "flux_jumps_per_hour": (1, 100),
}
EVENTS = {
    "frequency_step": (5e-9, 1e-4),
    "decay_step": (1e-12, 1e-9),
    "clock_step": (1e-7, 1e-3),
    "gain_step": (1e-3, 0.1),
    "flux_move": (0.01, 3.0),
}
_LAST_MINUTES = (15, 60)  # a step in the last quarter of an hour may be too recent to see


def _random(seed):
    return np.random.default_rng([seed, 2004])


def _size(random, bounds):
    return math.exp(random.uniform(*np.log(bounds)))


def _event(random, kind, hours):
    sign = 1 if kind == "flux_move" else random.choice([-1, 1])
    return hours, kind, sign * _size(random, EVENTS[kind])


def _with(base, settings, events=()):
    gyro = {name: size for name, size in settings.items() if name == "torque_noise_hz"}
    readout = {name: size for name, size in settings.items() if name not in gyro}
    return rotors.disturbed(base, gyro, readout, events)


def end_hours(seed):
    """When the day's last stretch is taken."""
    simulator = Simulator(rotors.rigid(seed), seed)
    last = [simulator.start_sample(kind, simulator.count(kind, samples_in(24)) - 1) for kind in ("frame", "snapshot")]
    return max(last) / SAMPLE_RATE_HZ / 3600


def setting(name):
    return lambda seed: _with(rotors.rigid(seed), {name: _size(_random(seed), SETTINGS[name])})


def event(kind):
    def scenario(seed):
        random = _random(seed)
        return _with(rotors.rigid(seed), {}, [_event(random, kind, random.uniform(1, 22))])

    return scenario


def slip(seed):
    random = _random(seed)
    return _with(
        rotors.rigid(seed), {}, [(random.uniform(1, 22), "clock_step", random.choice([-1, 1]) / SAMPLE_RATE_HZ)]
    )


def last_hour(seed):
    random = _random(seed)
    hours = end_hours(seed) - random.uniform(*_LAST_MINUTES) / 60
    return _with(rotors.rigid(seed), {}, [_event(random, list(EVENTS)[seed % len(EVENTS)], hours)])


def mixture(seed):
    """Each setting half the time, and one to three events, on a rigid or a damped rotor."""
    random = _random(seed)
    settings = {name: _size(random, bounds) for name, bounds in SETTINGS.items() if random.random() < 0.5}
    kinds = random.choice(list(EVENTS), random.integers(1, 4)).tolist()
    base = rotors.flight(seed) if random.random() < 0.5 else rotors.rigid(seed)
    return _with(base, settings, [_event(random, kind, random.uniform(1, 22)) for kind in kinds])


POPULATIONS = {
    **{f"`{name}`": setting(name) for name in SETTINGS},
    **{f"`{kind}`": event(kind) for kind in EVENTS},
    "a slip of one sample": slip,
    "an event in the last hour": last_hour,
}


def fixed(settings=None, kind=None, size=0.0, hours_before_the_end=0.0):
    """The rotor for which the least possible errors are known, with one disturbance."""

    def scenario(seed):
        base = rotors.rigid(seed, frequency_hz=72.0, polhode_frequency_hz=120e-6)
        return _with(base, settings or {}, [(end_hours(seed) - hours_before_the_end, kind, size)] if kind else [])

    return scenario


# By generalised least squares with the waveform free, and the noise levels and the steps' times known.
LIMITS_HZ = {
    "none": (fixed(), 0.005e-9),
    "phase step 7 h before the end": (fixed(None, "clock_step", 1e-6, 7), 0.010e-9),
    "frequency step 5 h before the end": (fixed(None, "frequency_step", 1e-7, 5), 0.015e-9),
    "frequency step 1 h before the end": (fixed(None, "frequency_step", 1e-7, 1), 0.35e-9),
    "decay step 12 h before the end": (fixed(None, "decay_step", 1e-11, 12), 0.015e-9),
    "clock walks by 100 ns": (fixed({"clock_walk_s": 1e-7}), 0.17e-9),
    "clock walks by 2 µs": (fixed({"clock_walk_s": 2e-6}), 3.4e-9),
    "frequency walks by 3 nHz": (fixed({"torque_noise_hz": 3e-9}), 0.37e-9),
    "frequency walks by 30 nHz": (fixed({"torque_noise_hz": 3e-8}), 2.2e-9),
}


def small_steps(seed):
    """The three smallest steps that must be found. One of them, in turn, comes just two hours before the end."""
    random = _random(seed)
    steps = [("frequency_step", 20e-9), ("clock_step", 200e-9), ("gain_step", 0.003)]
    hours = np.roll([random.uniform(2, 9), random.uniform(12, 19), end_hours(seed) - 2], seed)
    base = rotors.flight(seed) if seed % 2 else rotors.rigid(seed)
    return _with(
        base, {}, [(at, kind, size * random.choice([-1, 1])) for at, (kind, size) in zip(hours, steps, strict=True)]
    )
