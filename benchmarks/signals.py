"""The accuracy benchmark's part for users' own signals. `benchmarks.accuracy` runs it.

Each kind draws a signal at 1 Hz, and gives its samples, its true frequency and the options for `track_tone`.
"""

import numpy as np

import gpb
from gpb.display.terminal import print_table
from gpb.study.runs import run_each

STAGES = ("interpolation", "phase_difference", "snapshot_fit")
LENGTH, STRETCH = 8192, 2048


def _decades(random, least, most):
    return float(np.exp(random.uniform(np.log(least), np.log(most))))


def _wave(random, frequency, length=LENGTH):
    return np.cos(2 * np.pi * (frequency * np.arange(length) + random.uniform()))


def _noise(random, frequency, shape=np.ones_like):
    """With an amplitude spectrum of this shape. In one stretch, a tone of size 1 stands 25 to 70 dB above it."""
    at = np.fft.rfftfreq(4 * LENGTH)[1:]
    spectrum = np.fft.rfft(random.standard_normal(4 * LENGTH)) * np.append(0, shape(at) / shape(np.array(frequency)))
    return np.fft.irfft(spectrum)[:LENGTH] * np.sqrt(STRETCH / 6 / _decades(random, 300, 1e7))


def _found_in(random, frequency, rest):
    """Half of the time the stretch is left to the program."""
    options = {"near_hz": frequency} | ({"stretch_samples": STRETCH} if random.random() < 0.5 else {})
    return _wave(random, frequency) + rest, frequency, options


def red_noise(random):
    frequency, power = _decades(random, 0.01, 0.45), random.uniform(0.5, 3)
    return _found_in(random, frequency, _noise(random, frequency, lambda at: np.hypot(at, 1e-3) ** -power))


def resonant_noise(random):
    frequency, width = _decades(random, 0.03, 0.45), _decades(random, 10, 100) / STRETCH
    centre = frequency + width * random.uniform(-2, 2)
    return _found_in(
        random, frequency, _noise(random, frequency, lambda at: 0.05 + 1 / np.hypot(1, (at - centre) / width))
    )


def neighbours(random):
    """Up to three lines, 2 to 50 bins of a stretch away, and up to 30 times as strong."""
    frequency, count = _decades(random, 0.04, 0.45), random.integers(1, 4)
    offsets = [random.choice([-1, 1]) * _decades(random, 2, 50) / STRETCH for _ in range(count)]
    lines = sum(_decades(random, 0.01, 30) * _wave(random, frequency + offset) for offset in offsets)
    return _found_in(random, frequency, lines + _noise(random, frequency))


def false_harmonics(random):
    """An unrelated line within a bin of a multiple of the tone."""
    frequency = _decades(random, 0.01, 0.06)
    place = random.integers(2, 8) * frequency + random.choice([-1, 1]) * _decades(random, 0.01, 1) / STRETCH
    return _found_in(random, frequency, _decades(random, 0.1, 10) * _wave(random, place) + _noise(random, frequency))


def faint(random):
    frequency = _decades(random, 0.01, 0.45)
    return _found_in(
        random, frequency, random.standard_normal(LENGTH) * np.sqrt(STRETCH / 6 / _decades(random, 15, 150))
    )


def oscilloscope(random):
    """2 to 20 cycles of a sine, or a rounded square or triangle, in 100 to 5000 noisy 8-bit samples. No options."""
    cycles = _decades(random, 2, 20)
    length = round(_decades(random, max(100, 10 * cycles), 5000))
    sine = _wave(random, cycles / length, length)
    shape = [sine, np.tanh(4 * sine), np.arcsin(0.98 * sine)][random.integers(3)]
    return np.rint(80 * shape + 9 + random.uniform(0.5, 3) * random.standard_normal(length)), cycles / length, {}


def iq(random):
    frequency = random.choice([-1, 1]) * _decades(random, 0.01, 0.45)
    tone = np.exp(2j * np.pi * (frequency * np.arange(LENGTH) + random.uniform()))
    return tone + 0.03 * tone.conj() + 0.2 + _noise(random, 0.1) + 1j * _noise(random, 0.1), frequency, {}


KINDS = (red_noise, resonant_noise, neighbours, false_harmonics, faint, oscilloscope, iq)


def sigmas_off(kind, seed):
    """Of each `ok` estimate."""
    samples, frequency, options = kind(np.random.default_rng([seed, KINDS.index(kind)]))
    try:
        tracks = gpb.track_tone(samples, 1, **options)
    except gpb.GpbError:
        return np.zeros(0)
    each = [getattr(tracks, stage) for stage in STAGES]
    return np.concatenate(
        [np.abs((track.frequency_hz - frequency) / track.frequency_sigma_hz)[track.ok] for track in each]
    )


def signals(seeds):
    rows, own = [], seeds(400)
    for kind in KINDS:
        sigmas = np.concatenate(runs := run_each(sigmas_off, [(kind, seed) for seed in own]))
        shares = [f"{share:.1%}" for share in (np.mean([len(run) > 0 for run in runs]), np.mean(sigmas <= 2))]
        rows.append([kind.__name__, len(sigmas), *shares, np.count_nonzero(sigmas > 5), f"{sigmas.max():.1f}σ"])
    print_table(["kind", "ok estimates", "signals with one", "within 2σ", "beyond 5σ", "worst"], rows)
