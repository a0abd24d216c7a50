"""Thinning, pruned ranges and mistakes, on made-up rows."""

import shutil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.history import KEY, fill
from gpb import GpbError
from gpb.history import IncompleteWarning, Pruned, read
from gpb.history.answer import Answer, with_extremes
from gpb.history.query import Query
from ground_station.archive.database import Archive
from ground_station.archive.series import SERIES
from tests.support.in_memory import flip_a_bit
from tests.support.tools import ROOT


@pytest.fixture
def path(tmp_path):
    fill(tmp_path / "a.sqlite", days=1, gyros=(1, 2))
    return tmp_path / "a.sqlite"


def prune_before(path, time_s):
    with Archive(path, writable=True) as archive, archive.transaction() as db:
        db.execute("DELETE FROM spins WHERE gyro = 1 AND time_s < ?", [time_s])
        db.execute("DELETE FROM packets WHERE gyro = 1 AND start_sample < 2200 * ?", [time_s])
        db.execute("REPLACE INTO pruned VALUES (1, 1, 'frame', '[[0, 1]]')")


@given(st.lists(st.tuples(st.integers(1, 2), st.integers(-99, 99)), max_size=200), st.integers(4, 40))
def test_thinning_keeps_the_order_and_each_gyroscopes_extremes(pairs, points):
    rows = [{"gyro": gyro, "time_s": place, "frequency_hz": hz} for place, (gyro, hz) in enumerate(pairs)]
    kept = with_extremes(SERIES["spin"], iter(rows), points, gyro_count=2)
    assert kept == [row for row in rows if row in kept]
    assert len(kept) <= points if len(rows) > points else kept == rows
    for gyro in {row["gyro"] for row in rows}:
        before, after = ([row["frequency_hz"] for row in some if row["gyro"] == gyro] for some in (rows, kept))
        assert (min(after), max(after)) == (min(before), max(before))


def test_a_range_has_its_start_and_not_its_end(path):
    spin = read(path, "spin", from_s=100, to_s=140)
    assert list(zip(spin["time_s"], spin["gyro"], strict=True)) == [(100, 1), (100, 2), (120, 1), (120, 2)]
    assert np.array_equal(read(path, "spin", 2)["time_s"], np.arange(0, 86_400, 20))
    assert read(path, "coherent")["decay_rate_hz_per_s"].dtype == np.float64


def test_a_pruned_range_is_never_merely_empty(path):
    prune_before(path, 7200)
    with pytest.raises(Pruned, match="pruned for gyroscope 1 before 7200 s"):
        read(path, "spin", 1, to_s=3600)
    with pytest.warns(IncompleteWarning, match="before 7200 s"):
        assert read(path, "spin", 1, to_s=7240)["time_s"].tolist() == [7200, 7220]
    with Archive(path) as archive:
        whole = [("spin", {"gyro": 2}), ("spin", {"from_s": 7200}), ("events", {}), ("snapshot_fit", {})]
        assert not any(Answer(archive, name, Query.of(asked)).pruned for name, asked in whole)


def test_rows_that_are_pruned_under_a_slow_reader_end_it_with_the_cause(path):
    with Archive(path) as archive:
        rows = Answer(archive, "spin", Query(gyro=1)).rows()
        next(rows)
        prune_before(path, 50_000)
        with pytest.raises(GpbError, match="pruned or redone as they were read"):
            list(rows)


def test_a_damaged_row_is_named_and_left_out(path):
    flip_a_bit(path, "spins", "gyro = 1 AND time_s = 40", b'"frequency_hz":7')
    with pytest.warns(IncompleteWarning, match="a spin of gyroscope 1 .* is damaged"):
        assert read(path, "spin", 1, to_s=80)["time_s"].tolist() == [0, 20, 60]


@pytest.mark.parametrize(
    ("asked", "cause"),
    [
        ({"series": "spins"}, "no series 'spins'; choose spin, "),
        ({"gyro": 3}, "has no gyroscope 3, only 1, 2"),
        ({"from_s": 9, "to_s": 5}, "from_s 9 is not before to_s 5"),
        ({"to_s": float("nan")}, "to_s: .* finite"),
        ({"craft": "'; DROP TABLE runs"}, f"no such craft and run; it holds filled {KEY.run}"),
    ],
)
@pytest.mark.slow
def test_a_mistake_is_named(path, asked, cause):
    with pytest.raises(GpbError, match=cause):
        read(path, **{"series": "spin"} | asked)


def test_an_archive_of_the_last_release_has_its_estimates_and_says_that_it_has_no_spins(tmp_path):
    path = shutil.copy(ROOT / "tests" / "formats" / "2" / "archive.db", tmp_path)
    with Archive(tmp_path / "archive.db") as archive:
        craft, run = archive.runs()[0]
    assert len(read(path, "interpolation", craft=craft, run=run)["time_s"])
    with pytest.raises(GpbError, match="format 2 has no spin"):
        read(path, "spin")
