import numpy as np
import pytest
import scipy.signal

import gpb
from benchmarks import signals

STAGES = ("interpolation", "phase_difference", "snapshot_fit")


def tone(frequency_hz=50.02, rate_hz=400, seconds=120, noise=0.01, chirp_hz_per_s=0.0):
    t = np.arange(round(rate_hz * seconds)) / rate_hz
    phase = 2 * np.pi * (frequency_hz + chirp_hz_per_s * t / 2) * t
    return np.cos(phase) + 0.1 * np.cos(3 * phase + 1) + 0.3 + noise * np.random.default_rng(0).standard_normal(len(t))


@pytest.mark.parametrize(
    ("frequency_hz", "rate_hz", "seconds", "chirp_hz_per_s"),
    [
        (50.02, 400, 600, 0),
        (50.0, 400, 600, 2e-3),
        (997.3, 48_000, 30, 0),
        (0.013, 1, 2e6, 0),
        (1.2345e6, 1e7, 0.03, 0),
    ],
)
@pytest.mark.slow
def test_any_rate_with_error_bars_that_hold(frequency_hz, rate_hz, seconds, chirp_hz_per_s):
    tracks = gpb.track_tone(tone(frequency_hz, rate_hz, seconds, chirp_hz_per_s=chirp_hz_per_s), rate_hz)
    for stage in STAGES:
        track = getattr(tracks, stage)
        pulls = (track.frequency_hz - frequency_hz - chirp_hz_per_s * track.time_s) / track.frequency_sigma_hz
        assert track.ok.all()
        assert 0.75 < np.sqrt(np.mean(pulls**2)) < 1.25, stage
        assert np.median(track.frequency_sigma_hz) < 1e-5 * frequency_hz


@pytest.mark.parametrize("scale", [1e-300, 1e-19, 1e4, 1e300])
@pytest.mark.slow
def test_scale_does_not_matter(scale):
    plain, scaled = gpb.track_tone(tone(), 400), gpb.track_tone(scale * tone(), 400)
    for stage in STAGES:
        assert getattr(scaled, stage).frequency_hz == pytest.approx(getattr(plain, stage).frequency_hz, abs=1e-10)
        assert getattr(scaled, stage).frequency_sigma_hz == pytest.approx(getattr(plain, stage).frequency_sigma_hz)


@pytest.mark.slow
def test_a_wandering_tone_is_followed_within_its_error_bars():
    t = np.arange(240_000) / 400
    samples = np.sin(2 * np.pi * 50 * t + 0.03 * 25 * np.sin(2 * np.pi * t / 25)) + 1e-3 * np.random.default_rng(
        0
    ).standard_normal(len(t))
    for stage in STAGES:
        track = getattr(gpb.track_tone(samples, 400, near_hz=50), stage)
        errors = track.frequency_hz - 50 - 0.03 * np.cos(2 * np.pi * track.time_s / 25)
        assert np.abs(errors).max() < 1e-3
        assert np.mean(np.abs(errors) < 2 * track.frequency_sigma_hz) > 0.9


def test_near_picks_a_weak_tone_beside_a_strong_one():
    samples = tone(noise=1e-4) + 0.01 * np.sin(2 * np.pi * 61.37 * np.arange(48_000) / 400)
    track = gpb.track_tone(samples, 400, near_hz=60).snapshot_fit
    assert np.abs(track.frequency_hz - 61.37).max() < 1e-3
    assert np.mean(np.abs(track.frequency_hz - 61.37) < 2 * track.frequency_sigma_hz) > 0.9


@pytest.mark.parametrize(
    ("samples", "options", "cause"),
    [
        (np.zeros(9000), {}, "silence"),
        (np.full(9000, np.nan), {}, "NaN"),
        (tone(seconds=1), {"stretch_samples": 512}, "400 samples are shorter than one stretch"),
        (np.zeros(0), {}, "shorter than one stretch"),
        (tone(), {"near_hz": 60}, "no tone near 60 Hz"),
        (tone(noise=0), {"near_hz": 54}, "no tone near 54 Hz"),
        (np.random.default_rng(0).standard_normal(200_000), {}, "no tone"),
        (np.random.default_rng(0).standard_normal(200_000).cumsum(), {}, "no tone"),
        (tone(), {"near_hz": 250}, "half the sample rate"),
        (tone(), {"near_hz": 1, "stretch_samples": 64}, "cycles"),
        (tone().astype(str), {}, "must be numbers"),
        (tone(), {"near_hz": -50}, "only I/Q"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_no_number_comes_from_nothing(samples, options, cause):
    with pytest.raises(gpb.GpbError, match=cause):
        gpb.track_tone(samples, 400, **options)


def test_bad_stretches_are_reported_and_the_rest_used():
    samples = tone()
    samples[5000], samples[10_240:12_288], samples[20_480:21_504] = np.nan, 0, samples[20_480:21_504].clip(-0.5, 0.9)
    tracks = gpb.track_tone(samples, 400)
    assert [note.split(" of ")[0] for note in tracks.notes] == [
        "NaN or infinite samples in 1",
        "silence in 2",
        "the signal is clipped in 1",
    ]
    assert tracks.phase_difference.frequency_hz[tracks.phase_difference.ok] == pytest.approx(50.02, abs=2e-4)
    assert tracks.snapshot_fit.reasons.count("the signal is clipped") == 1


@pytest.mark.parametrize("frequency_hz", [50, 100, 7.3, 440.1])
@pytest.mark.parametrize("steps", [100, 32767])
@pytest.mark.slow
def test_a_clean_full_scale_sine_is_not_clipped_and_a_clipped_one_is(frequency_hz, steps):
    sine = np.sin(2 * np.pi * frequency_hz * np.arange(70_000) / 2000 + 0.3)
    assert gpb.track_tone(np.rint(steps * sine), 2000).notes == []
    assert not gpb.track_tone(np.rint(steps * (1.5 * sine).clip(-1, 1)), 2000).interpolation.ok.any()


def test_a_phase_jump_is_flagged():
    samples = np.concatenate([tone()[:10_240], tone()[10_242:]])
    assert "jumped" in gpb.track_tone(samples, 400).phase_difference.reasons[9]


@pytest.mark.parametrize("kind", signals.KINDS)
@pytest.mark.slow
def test_error_bars_hold_in_coloured_noise_and_beside_other_lines(kind):
    runs = [signals.sigmas_off(kind, seed) for seed in range(8, 68 if kind is signals.oscilloscope else 20)]
    sigmas = np.concatenate(runs)
    assert sum(len(run) > 0 for run in runs) >= 0.75 * len(runs)
    assert np.mean(sigmas < 2) > 0.9
    assert sigmas.max() < 5
    assert np.median(sigmas) > 0.2


@pytest.mark.parametrize("stretch_samples", [None, 32_768])
@pytest.mark.slow
def test_near_takes_the_nearest_line_in_steep_noise_and_names_the_rival(stretch_samples):
    t, random = np.arange(1 << 17) / 4096, np.random.default_rng(0)
    frequency_hz = np.fft.rfftfreq(len(t), 1 / 4096)
    noise = np.fft.irfft(np.fft.rfft(random.standard_normal(len(t))) * (1 + 3e3 / (1 + (frequency_hz / 10) ** 8)))
    samples = 1e-21 * (noise + 2 * np.sin(2 * np.pi * 35.9 * t) + 20 * np.sin(2 * np.pi * 36.7 * t))
    tracks = gpb.track_tone(samples, 4096, near_hz=35.9, stretch_samples=stretch_samples)
    assert "also near are 36.7" in tracks.notes[0]
    for track in (tracks.interpolation, tracks.snapshot_fit):
        assert track.ok.all()
        assert (np.abs(track.frequency_hz - 35.9) < np.minimum(4 * track.frequency_sigma_hz, 0.01)).all()
    assert not gpb.track_tone(samples, 4096, near_hz=35.9, stretch_samples=4096).snapshot_fit.ok.any()


def test_true_harmonics_sharpen_the_fit():
    phase = 2 * np.pi * 0.0123 * np.arange(40_000)
    noise = 0.01 * np.random.default_rng(0).standard_normal(len(phase))
    errors = [
        np.std(
            gpb.track_tone(
                sum(np.sin(n * phase) / n for n in orders) + noise, 1, stretch_samples=1024
            ).snapshot_fit.frequency_hz
        )
        for orders in ([1], range(1, 20, 2))
    ]
    assert errors[1] < errors[0] / 2


@pytest.mark.parametrize(("length", "cycles"), [(100, 12.3), (40, 2.2), (3000, 2.5), (600_000, 3.3), (4000, 1993.2)])
@pytest.mark.parametrize("sharpness", [0.1, 3])
@pytest.mark.slow
def test_short_records_few_cycles_and_a_tone_near_nyquist(length, cycles, sharpness):
    sine = np.sin(2 * np.pi * cycles * np.arange(length) / length + 1)
    shape = np.tanh(sharpness * sine) / np.tanh(sharpness) if length / cycles > 10 else sine
    track = gpb.track_tone(shape + 0.01 * np.random.default_rng(0).standard_normal(length), length).snapshot_fit
    assert track.ok.all()
    assert (np.abs(track.frequency_hz - cycles) < np.minimum(4 * track.frequency_sigma_hz, 0.01)).all()


@pytest.mark.slow
def test_a_short_random_walk_is_no_slow_tone():
    for seed in range(200):
        with pytest.raises(gpb.GpbError, match="no tone"):
            gpb.track_tone(np.random.default_rng(seed).standard_normal(1000).cumsum(), 1)


@pytest.mark.parametrize("seed", [6194, 6197])
def test_near_takes_its_line_when_the_usual_stretch_merges_it_with_a_stronger_one(seed):
    samples, frequency, options = signals.neighbours(np.random.default_rng([seed, 2]))
    assert (signals.sigmas_off(signals.neighbours, seed) < 5).all()
    track = gpb.track_tone(samples, 1, near_hz=options["near_hz"]).snapshot_fit
    assert track.ok.all()
    assert np.abs(track.frequency_hz - frequency).max() < 1e-5


@pytest.mark.parametrize("seed", [21410, 21499])
def test_two_lines_that_beat_do_not_lead_the_track_to_a_third(seed):
    assert (signals.sigmas_off(signals.neighbours, seed) < 5).all()


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_a_tone_that_wanders_as_the_mains_do_is_not_taken_for_several(seed):
    random = np.random.default_rng(seed)
    wander_hz = scipy.signal.lfilter([1], [1, -(1 - 1 / 24_000)], random.standard_normal(120_000)) * 2e-4
    samples = np.sin(2 * np.pi * np.cumsum(50 + wander_hz) / 400) + 0.003 * random.standard_normal(len(wander_hz))
    assert gpb.track_tone(samples, 400, near_hz=50).phase_difference.ok.sum() > 50
