"""Populations of disturbed days. Each is a function from a seed to a scenario."""

import math

import numpy as np

from benchmarks import rotors
from ground_station.pipeline.orbits import orbit_end_sample
from protocol.instrument import ORBIT_S, SAMPLE_RATE_HZ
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


POPULATIONS = [*map(setting, SETTINGS), *map(event, EVENTS), slip, last_hour]


def small_steps(seed):
    """The three smallest steps that must be found. One of them, in turn, comes just two hours before the end."""
    random = _random(seed)
    steps = [("frequency_step", 20e-9), ("clock_step", 200e-9), ("gain_step", 0.003)]
    hours = np.roll([random.uniform(2, 9), random.uniform(12, 19), end_hours(seed) - 2], seed)
    base = rotors.flight(seed) if seed % 2 else rotors.rigid(seed)
    return _with(
        base, {}, [(at, kind, size * random.choice([-1, 1])) for at, (kind, size) in zip(hours, steps, strict=True)]
    )


def stepping(seed):
    """An `eventful` rotor with four steps. Every other one is in the last five minutes of an orbit's frames."""
    random, events = np.random.default_rng([seed, 41]), []
    for count, orbit in enumerate((5, 8, 11, 14), seed):
        time_s = orbit_end_sample(orbit) / SAMPLE_RATE_HZ - random.uniform(0, ORBIT_S if count % 2 else 300)
        size_hz = random.choice([-1, 1]) * np.exp(random.uniform(np.log(30e-9), np.log(1e-6)))
        events.append((time_s / 3600, "frequency_step", size_hz))
    return rotors.disturbed(rotors.eventful(seed), events=events)


def repeating(seed):
    """A `flight` rotor with two to ten steps of 50 nHz, an hour or more apart. For even seeds that is whole laps."""
    random, rotor = np.random.default_rng([seed, 42]), rotors.flight(seed)
    apart_hours, lap_hours = np.exp(random.uniform(0, np.log(6))), 1 / rotor.gyro[0].polhode_frequency_hz / 3600
    apart_hours = apart_hours if seed % 2 else np.ceil(apart_hours / lap_hours) * lap_hours
    hours = random.uniform(6, 8) + apart_hours * np.arange(random.integers(2, 11))
    return rotors.disturbed(rotor, events=[(at_hours, "frequency_step", 50e-9) for at_hours in hours[hours < 24]])
