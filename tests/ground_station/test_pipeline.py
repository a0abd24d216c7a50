import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from protocol.packets import decode, encode
from tests.support.batch import pipeline_for, refit
from tests.support.checks import assert_same_estimate, last_estimates, simulated


@cache
def undisturbed():
    return last_estimates(simulated(hours=2.5)[1])


@settings(max_examples=10)
@given(st.integers(0, 2**32), st.sampled_from([3, 50, 10_000]), st.integers(5, 200))
@pytest.mark.slow
def test_any_order_with_duplicates_gives_the_same_final_estimates(seed, disorder, batch_size):
    _, recording = simulated(hours=2.5)
    random = np.random.default_rng(seed)
    items = [*recording.ephemerides, *sorted([*recording.frames, *recording.snapshots], key=lambda p: p.start_sample)]
    positions = np.concatenate([np.arange(len(items)), random.integers(len(items), size=50)])
    arrivals = [items[i] for i in positions[np.argsort(positions + disorder * random.standard_normal(len(positions)))]]
    pipeline = pipeline_for(recording)
    estimates = [
        e for first in range(0, len(arrivals), batch_size) for e in pipeline.add(arrivals[first : first + batch_size])
    ]
    refit(pipeline, afresh=True)
    for stage, expected in undisturbed().items():
        assert_same_estimate(pipeline.latest[stage].model_dump(), expected)
    assert len({e.time_s for e in estimates if e.stage == "phase_difference"}) == len(recording.frames) - 2


@pytest.mark.slow
def test_the_day_slides_and_an_old_backlog_is_still_estimated():
    _, recording = simulated(gyro=4, hours=60)
    pipeline, old, new = pipeline_for(recording), recording.frames[:200], recording.frames[200:]
    for first in range(0, len(new), 100):
        pipeline.add(new[first : first + 100])
    latest = dict(pipeline.latest)
    late = [e for first in range(0, 200, 10) for e in pipeline.add(old[first : first + 10])]
    assert sum(e.stage == "phase_difference" for e in late) == 199
    assert pipeline.latest == latest
    assert max(len(day.base) for day in pipeline.fit_job(afresh=True).update.window.read.values()) < 4500
    (fit,) = refit(pipeline, afresh=True)
    assert 82_000 < fit.span_s < 86_400


@pytest.mark.parametrize(
    ("alarm", "spoil"),
    [
        ("clipping", lambda frame: replace(frame, clipped_samples=9)),
        ("calibration", lambda frame: replace(frame, values=frame.values * np.float32(0.9))),
        ("phase_jump", lambda frame: replace(frame, roll_rad=1.0)),
    ],
)
def test_an_alarm_is_raised_once_and_cleared(alarm, spoil):
    _, recording = simulated(hours=2.5)
    pipeline = pipeline_for(recording)
    pipeline.add([spoil(frame) if 50 <= frame.index < 54 else frame for frame in recording.frames])
    raised, cleared = pipeline.alarms.take_events()
    assert [(e.alarm, e.state) for e in (raised, cleared)] == [(alarm, "raised"), (alarm, "cleared")]
    assert raised.time_s == pytest.approx(500, abs=6)


def fitted_with_later_roll(roll_rad):
    """The pipeline and its coherent estimate, when the roll is misstated from frame 700 on."""
    _, recording = simulated(hours=8)
    pipeline = pipeline_for(recording)
    pipeline.add([*recording.frames[:700], *recording.snapshots[:90]])
    refit(pipeline, afresh=False)
    assert pipeline.latest["coherent"].quality == "ok"
    pipeline.add([replace(frame, roll_rad=roll_rad()) for frame in recording.frames[700:]])
    refit(pipeline, afresh=False)
    return pipeline, pipeline.latest["coherent"]


def test_a_lasting_phase_jump_is_an_anomaly_and_keeps_lock():
    simulator, recording = simulated(hours=8)
    pipeline, estimate = fitted_with_later_roll(lambda: 0.3)
    assert (estimate.quality, pipeline.alarms.active()) == ("ok", [])
    error_hz = estimate.frequency_hz - simulator.true_frequency_hz(1, "coherent", estimate.time_s)
    assert abs(error_hz) < 3 * estimate.frequency_sigma_hz < 1e-9
    (anomaly,) = pipeline.anomalies.values()
    assert (anomaly.kind, anomaly.size) == ("phase_step", pytest.approx(0.3 / (2 * np.pi), rel=1e-4))
    assert anomaly.earliest_s < recording.frames[700].start_sample / 2200 < anomaly.latest_s


@pytest.mark.slow
def test_a_scrambled_phase_loses_lock_and_is_not_passed_as_ok():
    random = np.random.default_rng(0)
    pipeline, estimate = fitted_with_later_roll(lambda: random.uniform(0, 6))
    assert (estimate.quality, pipeline.anomalies) == ("provisional", {})
    assert estimate.decay_rate_hz_per_s is None


@settings(max_examples=25)
@given(
    st.integers(0, 2**32), st.sampled_from([0, 1e-30, 1, 4e4]), st.sampled_from(["values", "bins", "counts", "square"])
)
@pytest.mark.slow
def test_any_packet_that_decodes_leaves_finite_estimates_and_spoils_no_neighbour(seed, size, part):
    _, recording = simulated(hours=2.5)
    random, frames, snapshots = np.random.default_rng(seed), list(recording.frames[:60]), list(recording.snapshots[:15])
    if part == "values":
        frames[30] = replace(
            frames[30], values=(size * random.uniform(-1, 1, 38)).astype(np.float32).view(np.complex64)
        )
    elif part == "bins":
        centres = random.choice([2, 3, 148, 205, 1000, 2046], 6)
        frames[30] = replace(frames[30], bins=np.array([0, *(c + s for c in centres for s in (-1, 0, 1))], np.uint16))
    else:
        wave = random.uniform(-1, 1, 4096) if part == "counts" else np.arange(4096) // random.integers(1, 3000) % 2
        snapshots[7] = replace(snapshots[7], counts=(min(size, 32767) * wave).astype(np.int16))
    clean, pipeline = pipeline_for(recording), pipeline_for(recording)
    clean.add([*recording.frames[:60], *recording.snapshots[:15]])
    pipeline.add([decode(encode(packet)) for packet in frames + snapshots])
    assert refit(pipeline, afresh=True)[0].frequency_hz == pytest.approx(79.38746, abs=1e-3)
    for stage, expected in clean.latest.items():
        assert pipeline.latest[stage].quality == "ok"
        assert abs(pipeline.latest[stage].frequency_hz - expected.frequency_hz) < expected.frequency_sigma_hz
        assert pipeline.latest[stage].frequency_sigma_hz < 2 * expected.frequency_sigma_hz


@pytest.mark.slow
def test_with_no_ephemeris_a_survey_gives_the_papers_fit_its_polhode():
    simulator, recording = simulated("no_ephemeris", hours=7)
    pipeline = pipeline_for(recording)
    pipeline.add([*recording.frames, *recording.snapshots])
    pipeline.accept(pickle.loads(pickle.dumps(pipeline.fit_job(afresh=False))).run())
    fit = pipeline.latest["nelder_mead"]
    assert (fit.quality, fit.polhode_source) == ("ok", "measured")
    assert (
        abs(fit.frequency_hz - simulator.true_frequency_hz(1, "nelder_mead", fit.time_s)) < 5 * fit.frequency_sigma_hz
    )
    assert pipeline.fit_job(afresh=False).last_survey is None  # the next is due in a day
