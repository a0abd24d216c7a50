"""What `ok` promises just after a step in frequency."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from benchmarks import rotors
from benchmarks.disturbances import repeating
from benchmarks.flights import LIVE, RECORDED, fly
from ground_station.estimators.coherent.fit import coherent
from ground_station.estimators.coherent.model import Model, Priors
from ground_station.estimators.coherent.outcome import COULD_HIDE_A_STEP, echo_variance_hz2
from ground_station.estimators.results import Change, Lock
from ground_station.estimators.spin import SpinFilter, Stretches, _Onsets
from ground_station.estimators.timing.model import Order, Step
from tests.support.batch import day_of, pipeline_for
from tests.support.checks import simulated

FRAMES_END_S = 2340 + 4 * 5850


@pytest.mark.slow
@pytest.mark.parametrize("before_the_end_s", [60, 1500])
def test_nothing_is_ok_and_wrong_after_a_step_of_80_nanohertz(before_the_end_s):
    rotor = rotors.flight(3, gamma_min_deg=8.0, polhode_frequency_hz=2.3e-4)
    step_s = FRAMES_END_S - before_the_end_s
    flown = fly(rotors.disturbed(rotor, events=[(step_s / 3600, "frequency_step", 80e-9)]), 3, hours=10.4).results
    assert {name: one.time_s[one.broken].tolist() for name, one in flown.items()} == {name: [] for name in flown}
    assert np.all(np.diff(flown["coherent"].time_s) > 0)
    for one in (flown["coherent"], flown[RECORDED], flown[LIVE]):
        assert one.time_s[one.ok].min() < step_s < one.time_s[one.ok].max()


@pytest.mark.slow
def test_nothing_is_ok_and_wrong_when_like_steps_pass_for_their_echoes():
    flown = fly(repeating(34201), 34201, hours=20).results
    assert {name: one.time_s[one.broken].tolist() for name, one in flown.items()} == {name: [] for name in flown}
    assert flown["coherent"].ok.any()


@pytest.mark.parametrize(
    ("laps", "stepped_laps", "sigma_hz"),
    [(4, [1.5], 5e-9), (5, [1.5], 0), (7, [6.5], 5e-9), (8, [1.5, 2.5, 4.5], 5e-9), (8, [1.5, 2.8, 4.2], 0)],
)
def test_a_step_counts_in_sigma_while_its_echoes_would_be_hardly_more(laps, stepped_laps, sigma_hz):
    model = Model.steady(Lock(70, 0, 1e-4), laps * 1e4, Priors(0.1, 0, 0))
    steps = tuple(Step(order=Order.FREQUENCY, time_s=-lap * 1e4, size=40e-9) for lap in stepped_laps)
    model = replace(model, spin=replace(model.spin, steps=steps))
    assert echo_variance_hz2(model) ** 0.5 == pytest.approx(sigma_hz, abs=1e-15)


@cache
def quiet():
    """A timing model of four orbits, and the next orbit's frames."""
    recording = simulated(gyro=1, hours=8)[1]
    pipeline = pipeline_for(recording)
    pipeline.add([*recording.frames, *recording.snapshots])
    frames, snapshots = day_of(pipeline).ending_together()
    end_s = FRAMES_END_S - 5850
    timing = coherent(frames[frames.time_s < end_s], snapshots[snapshots.time_s < end_s]).timing
    return timing, Stretches.of(frames[frames.time_s > end_s])


def test_a_fit_vouches_neither_for_its_last_minutes_nor_for_the_time_of_a_step():
    timing, _ = quiet()
    assert 160 < timing.end_s - timing.last_vouched_s(timing.end_s) < 420
    stepped = replace(timing, changes=(Change("frequency_step", 9000, 9500, 1e-7, 1e-9),))
    assert stepped.last_vouched_s(9400) < 9000
    assert [stepped.last_vouched_s(time_s) for time_s in (8000, 10_000)] == [8000, 10_000]


@pytest.mark.parametrize("template_variance", [1, 30, 1000])
@pytest.mark.parametrize("size_hz", [80e-9, -80e-9])
def test_the_live_spin_is_right_or_provisional_300_s_after_a_step(template_variance, size_hz):
    timing, frames = quiet()
    shapes = tuple(replace(one, variance_v2=one.variance_v2 * template_variance) for one in timing.forecast.shapes)
    timing = replace(timing, forecast=replace(timing.forecast, shapes=shapes))
    since_s = frames.time_s - frames.time_s[50] - 5
    turned = np.exp(2j * np.pi * np.outer(size_hz * since_s.clip(0), [1, 3, 5]))
    steady = SpinFilter(timing).follow(frames)
    stepped = SpinFilter(timing).follow(frames._replace(value_v=frames.value_v * turned))
    is_wrong = np.abs(stepped.frequency_hz - steady.frequency_hz - size_hz) > 5 * stepped.sigma_hz
    assert all(stepped.reasons[row] for row in np.flatnonzero(is_wrong & (since_s > 300)))


@pytest.mark.parametrize(("size_hz", "could_hide"), [(0, False), (34e-9, True), (-34e-9, True)])
def test_stretches_that_rule_out_80_nanohertz_may_still_hide_a_smaller_step(size_hz, could_hide):
    onsets, ages_s = _Onsets(), np.arange(10, 1000, 10)
    onsets.add()
    for age_s in ages_s:  # together they give the step's size to 8 nHz
        onsets.predict(np.array([[1, 10, 50], [0, 1, 10], [0, 0, 1]]), 10)
        onsets.update(size_hz * age_s, 8e-9**2 * (ages_s @ ages_s), gain=np.zeros(3))
    assert (onsets.shows_a_step(), onsets.could_hide_a_step(sigma_hz=2e-9)) == (False, could_hide)


def test_the_live_spin_is_no_surer_than_a_fit_that_could_hide_a_step():
    timing, frames = quiet()
    unsure = SpinFilter(replace(timing, vouched_s=timing.end_s - 12_000))
    assert set(unsure.follow(frames).reasons) == {COULD_HIDE_A_STEP}


def test_the_live_spin_is_provisional_only_if_the_template_is_too_poor_to_show_a_step():
    timing, frames = quiet()
    assert not any(SpinFilter(timing).follow(frames).reasons)
    shapes = tuple(replace(one, variance_v2=one.variance_v2 * 1e4) for one in timing.forecast.shapes)
    blind = SpinFilter(replace(timing, forecast=replace(timing.forecast, shapes=shapes)))
    assert set(blind.follow(frames).reasons[30:]) == {COULD_HIDE_A_STEP}
