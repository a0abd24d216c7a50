import numpy as np
import pytest

from ground_station.estimators.stretches.harmonics import calibrate
from ground_station.estimators.stretches.interpolation import read_frames
from ground_station.estimators.stretches.readings import FRAME_ROW
from ground_station.pipeline.timeline import DAY_SAMPLES, Timeline
from tests.ground_station.estimators.made import STEP_SAMPLES, frames_of, steady_volts

MEMORY = 4
COUNT = 60


@pytest.fixture(scope="module")
def readings():
    return read_frames(frames_of(steady_volts(COUNT)))


def timeline_of(readings, without=()):
    timeline = Timeline(FRAME_ROW, MEMORY)
    list(timeline.add(np.delete(readings, list(without))))
    return timeline


def indices(start_sample):
    return (start_sample // STEP_SAMPLES).tolist()


def shown_and_marked(timeline, new):
    return [(indices(run.start_sample), indices(run.start_sample[marked])) for run, marked in timeline.add(new)]


def test_an_empty_timeline(readings):
    timeline = timeline_of(readings[:0])
    assert (timeline.newest_sample, len(timeline.day())) == (-1, 0)


def test_new_rows_are_marked_and_come_with_the_row_before(readings):
    assert shown_and_marked(timeline_of(readings[:20]), readings[20:22]) == [([19, 20, 21], [20, 21])]


def test_rows_are_sorted_and_the_first_copy_wins(readings):
    timeline, copies = timeline_of(readings[:5]), readings[[6, 4, 2]]
    copies["residual_v2"] = 1
    assert shown_and_marked(timeline, copies[1:]) == []
    assert shown_and_marked(timeline, np.concatenate([readings[[6, 5]], copies])) == [([4, 5, 6], [5, 6])]
    assert np.array_equal(timeline.readings, readings[:7])


def test_a_late_row_goes_in_its_place_and_comes_with_both_partners(readings):
    timeline = timeline_of(readings, without=[10, 12, 30])
    runs = shown_and_marked(timeline, readings[[30, 10, 12]])
    assert runs == [([9, 10, 11, 12, 13], [10, 12]), ([29, 30, 31], [30])]
    assert np.array_equal(timeline.readings, readings)


@pytest.mark.parametrize(("back", "again"), [(1, [COUNT - 1]), (2 * MEMORY + 1, [COUNT - 1]), (2 * MEMORY + 2, [])])
def test_a_late_row_within_the_context_marks_the_newest_again(readings, back, again):
    late = COUNT - 1 - back
    runs = shown_and_marked(timeline_of(readings, without=[late]), readings[[late]])
    assert [index for _, marked in runs for index in marked] == [late, *again]


@pytest.mark.parametrize("seed", range(3))
def test_the_newest_estimate_does_not_depend_on_the_order_of_arrival(readings, seed):
    timeline, latest_hz2 = Timeline(FRAME_ROW, MEMORY), {}
    for row in np.random.default_rng(seed).permutation(COUNT):
        for run, marked in timeline.add(readings[[row]]):
            latest_hz2 |= zip(indices(run.start_sample[marked]), run.frequency_variance_hz2[marked], strict=True)
    assert sorted(latest_hz2) == list(range(COUNT))
    expected_hz2 = calibrate(readings, MEMORY).frequency_variance_hz2[-1]
    assert latest_hz2[COUNT - 1] == pytest.approx(expected_hz2, rel=1e-9, abs=0)


def test_a_day_that_a_fit_holds_is_not_changed_by_later_rows(readings):
    timeline = timeline_of(readings[:20], without=[10])
    held = timeline.day()
    before = held.copy()
    for row in (20, 10, 21):
        list(timeline.add(readings[[row]]))
    assert np.array_equal(held, before)


def test_the_day_slides_and_old_rows_are_let_go(readings):
    spread, timeline = readings.copy(), Timeline(FRAME_ROW, MEMORY)
    spread["start_sample"] = np.arange(COUNT) * DAY_SAMPLES // 12
    for row in range(COUNT):
        list(timeline.add(spread[[row]]))
    assert np.array_equal(timeline.day(), spread[-12:])
    assert len(timeline.readings) <= 12 + timeline.context + 1
