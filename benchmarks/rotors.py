"""Populations of rotors for the benchmarks and the tests."""

import numpy as np

from spacecraft_sim.scenario import load_scenario, scenario_from


def draw_gyro(seed, max_gamma_deg=40):
    random = np.random.default_rng([seed, 2005])
    return {
        "number": 1,
        "frequency_hz": random.uniform(60, 84),
        "decay_rate_hz_per_s": random.uniform(0.05e-9, 0.4e-9),
        "polhode_frequency_hz": random.uniform(55e-6, 330e-6),
        "q2": random.uniform(0.05, 0.35),
        "gamma_min_deg": random.uniform(3, max_gamma_deg),
        "damping_days": random.uniform(60, 150),
    }


def _window_and_error(seed):
    """Both windows, and an ephemeris 10 nHz high or low, in turn."""
    return ("hann", "none")[seed % 2], (1e-8, -1e-8)[seed // 2 % 2]


def rigid(seed, **changes):
    window, error_hz = _window_and_error(seed)
    gyro = draw_gyro(seed) | {"damping_days": None} | changes
    return scenario_from({"gyro": [gyro], "readout": {"window": window}, "ephemeris": {"frequency_error_hz": error_hz}})


def flight(seed, **changes):
    """A damped rotor with every other effect of the flight scenario."""
    window, error_hz = _window_and_error(seed)
    settings = load_scenario("flight").model_dump()
    settings["gyro"] = [draw_gyro(seed, max_gamma_deg=25) | changes]
    settings["readout"]["window"], settings["ephemeris"]["frequency_error_hz"] = window, error_hz
    return scenario_from(settings)


def disturbed(scenario, gyro=None, readout=None, events=()):
    """The same with these settings changed. An event is (hours, kind, size)."""
    settings = scenario.model_dump()
    settings["gyro"][0] |= gyro or {}
    settings["readout"] |= readout or {}
    settings["event"] = [{"at_hours": float(hours), "kind": kind, "size": float(size)} for hours, kind, size in events]
    return scenario_from(settings)


def eventful(seed):
    """A damped rotor in the eventful scenario."""
    settings = load_scenario("eventful").model_dump()
    settings["gyro"] = [draw_gyro(seed, max_gamma_deg=25) | {"torque_noise_hz": settings["gyro"][0]["torque_noise_hz"]}]
    settings["readout"]["window"], settings["ephemeris"]["frequency_error_hz"] = _window_and_error(seed)
    return scenario_from(settings)


def aliased(seed):
    """A rigid rotor within 20 mHz of a spin at which 2200 Hz is an even multiple."""
    random = np.random.default_rng([seed, 2200])
    miss_hz = random.choice([-1, 1]) * 10 ** random.uniform(-4, np.log10(0.02))
    return rigid(seed, frequency_hz=2200 / random.choice([28, 30, 32, 34, 36]) + miss_hz)
