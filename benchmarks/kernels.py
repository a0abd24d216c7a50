"""Timings of the numerical kernels and of what they are compared with."""

import time

import numpy as np
from scipy.optimize import least_squares

from ground_station.estimators.nelder_mead.j2 import DEGREES, HARMONICS, J2, Batch, Observability
from ground_station.estimators.polhode import RigidPolhode
from ground_station.estimators.results import Lock, mean_over_harmonics
from ground_station.estimators.series import merge
from ground_station.estimators.stretches.harmonics import calibrate
from ground_station.estimators.stretches.snapshot_fit import read_snapshots
from ground_station.estimators.stretches.snapshot_model import snapshot_model
from ground_station.pipeline.stages import SNAPSHOT_MEMORY
from protocol.instrument import COUNTS_PER_VOLT, MIDDLE_SAMPLE, SAMPLE_RATE_HZ, STRETCH_SAMPLES
from spacecraft_sim.scenario import load_scenario
from spacecraft_sim.simulator import Simulator

TAU_S = (np.arange(STRETCH_SAMPLES) - MIDDLE_SAMPLE) / SAMPLE_RATE_HZ


def best_seconds(*works, repeats=5):
    """The least time of each, taking turns so that a busy moment hits them alike."""
    times = np.empty((repeats, len(works)))
    for repeat, (column, work) in ((r, pair) for r in range(repeats) for pair in enumerate(works)):
        start_s = time.perf_counter()
        work()
        times[repeat, column] = time.perf_counter() - start_s
    return times.min(axis=0)


def stretch_seconds(scenario):
    """Ours and the baseline, for each stretch of four gyroscopes over six hours. All set-up is counted."""
    random = np.random.default_rng(0)

    def simulate():
        simulator = Simulator(load_scenario(scenario), 0)
        return sum(len(r.frames) + len(r.snapshots) for r in (simulator.recording(g, 6) for g in simulator.gyros))

    stretches = simulate()

    def baseline():
        for _ in range(stretches):
            np.fft.rfft(random.standard_normal(STRETCH_SAMPLES))

    return best_seconds(simulate, baseline) / stretches


def by_least_squares(volts):
    """51 harmonics, the calibration tone and an offset, with an exact Jacobian and a linear fit to start from."""
    n = np.arange(1, 52)
    fixed = np.column_stack([np.cos(220 * np.pi * TAU_S), np.sin(220 * np.pi * TAU_S), np.ones(len(TAU_S))])
    spectrum = np.abs(np.fft.rfft(volts * np.hanning(len(volts) + 1)[:-1]))
    peak = 100 + int(spectrum[100:170].argmax())
    below, centre, above = spectrum[peak - 1 : peak + 2]
    start_hz = (peak + 2 * (above - below) / (below + 2 * centre + above)) * SAMPLE_RATE_HZ / STRETCH_SAMPLES

    def design(frequency_hz):
        phase = 2 * np.pi * frequency_hz * np.outer(TAU_S, n)
        return np.hstack([np.cos(phase), np.sin(phase), fixed])

    def jacobian(p):
        columns = design(p[0])
        return np.column_stack(
            [2 * np.pi * TAU_S * (columns[:, :51] @ (n * p[52:103]) - columns[:, 51:102] @ (n * p[1:52])), columns]
        )

    start = np.concatenate([[start_hz], np.linalg.lstsq(design(start_hz), volts)[0]])
    return least_squares(lambda p: design(p[0]) @ p[1:] - volts, start, jacobian, x_scale="jac").x[0]


def snapshot_contest():
    """For each contender, seconds a snapshot and rms error, on a day of the four default gyroscopes.

    A peer that fits one tone is judged against the first harmonic's frequency, which is what it measures.
    """
    import nafflib
    from adctoolbox import fit_sine_4param

    simulator = Simulator(load_scenario(), 0)
    days = [simulator.recording(gyro, 24).snapshots for gyro in simulator.gyros]
    sample = [snapshot for day in days for snapshot in day[::18]]

    def rms_error(frequencies_hz, stage):
        times_s = [(snapshot.start_sample + MIDDLE_SAMPLE) / SAMPLE_RATE_HZ for snapshot in sample]
        truth_hz = [simulator.true_frequency_hz(s.gyro, stage, t) for s, t in zip(sample, times_s, strict=True)]
        return np.sqrt(np.mean((np.array(frequencies_hz) - truth_hz) ** 2))

    def ours(batches):
        snapshot_model.cache_clear()  # building the models is counted
        return [
            mean_over_harmonics(calibrate(read_snapshots(batch), SNAPSHOT_MEMORY)).frequency_hz for batch in batches
        ]

    total = sum(map(len, days))
    whole_s, singly_s, cold_s = best_seconds(
        lambda: ours(days), lambda: ours([[s] for day in days for s in day]), lambda: ours([sample[:1]]), repeats=3
    )
    results = {"ours": (whole_s / total, rms_error(np.concatenate([hz[::18] for hz in ours(days)]), "snapshot_fit"))}
    results["ours, one call each"] = (
        singly_s / total,
        rms_error(np.concatenate(ours([[s] for s in sample])), "snapshot_fit"),
    )
    results["ours, first call"] = (cold_s, None)
    first_hz = [calibrate(read_snapshots(day), SNAPSHOT_MEMORY).frequency_hz[::18, 0] for day in days]
    results["ours, first harmonic"] = (None, rms_error(np.concatenate(first_hz), "phase_difference"))
    peers = {
        "nafflib.tune": (lambda v: abs(nafflib.tune(v - v.mean())) * SAMPLE_RATE_HZ, "phase_difference"),
        "adctoolbox.fit_sine_4param": (
            lambda v: fit_sine_4param(v, max_iterations=5)["frequency"] * SAMPLE_RATE_HZ,
            "phase_difference",
        ),
        "scipy.optimize.least_squares": (by_least_squares, "snapshot_fit"),
    }
    volts = [snapshot.counts / COUNTS_PER_VOLT for snapshot in sample]
    for name, (peer, measurand) in peers.items():
        found_hz = [peer(v) for v in volts]  # this also compiles nafflib
        (seconds,) = best_seconds(lambda peer=peer: [peer(v) for v in volts[::4]], repeats=2)
        results[name] = (seconds / len(volts[::4]), rms_error(found_hz, measurand))
    return results


def j2_seconds():
    """One evaluation at l_max = 25, and the same by a projection. Both are factored once, beforehand."""
    simulator = Simulator(load_scenario(), 0)
    recording, gyro = simulator.recording(2, 24), simulator.gyros[2]
    harmonics, ephemeris = calibrate(read_snapshots(recording.snapshots)), recording.ephemerides[0]
    end_s = harmonics.time_s[-1]
    series, shape = merge([harmonics], end_s), RigidPolhode(ephemeris.q2, ephemeris.gamma_min_rad)
    lock = Lock(simulator.true_frequency_hz(2, "coherent", end_s), gyro.decay_rate_hz_per_s, ephemeris.frequency_hz)
    phase_cycles = ephemeris.phase_cycles + ephemeris.frequency_hz * harmonics.time_s
    cost, point = (
        J2(
            Batch(series[0].time_s, [one.value_v for one in series], lock, shape, phase_cycles).factors()[-1], HARMONICS
        ),
        np.array([[0.05, 0.02]]),
    )

    gamma, polhode_angle, extra_spin = shape.angles(phase_cycles)
    observability, time_s = Observability(gamma, polhode_angle, DEGREES[-1]), series[0].time_s
    columns = [np.hstack([observability.columns(n, d) for d in range(n, DEGREES[-1] + 1, 2)]) for n in HARMONICS]
    x = 1 - 2 * time_s / time_s[0]
    spin = 2 * np.pi * (lock.turns(time_s) - (shape.rho - 1) * phase_cycles) + extra_spin + point[0] @ [x, x**2 - 1 / 3]

    def basis(matrix):
        vectors, sizes, _ = np.linalg.svd(matrix, full_matrices=False)
        return np.ascontiguousarray(vectors[:, sizes > 1e-10 * sizes[0]].conj().T)

    bases = [basis(matrix) for matrix in columns]

    def projected():
        turned = [one.value_v * np.exp(-1j * one.n * spin) for one in series[: len(columns)]]
        return sum(np.vdot(y, y).real - np.linalg.norm(b @ y) ** 2 for b, y in zip(bases, turned, strict=True))

    # Cutting the rank degree by degree keeps a few more weak directions than one cut does, so ours fits closer.
    assert 0.7 < cost(point)[0] / projected() < 1.001
    return best_seconds(lambda: [cost(point) for _ in range(500)], lambda: [projected() for _ in range(500)]) / 500
