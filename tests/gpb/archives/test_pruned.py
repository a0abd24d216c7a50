"""What the log and an export say of packets that were pruned."""

import math
import re
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from gpb.archives.replay import ArchivedSource
from ground_station.archive.database import Archive
from ground_station.archive.pruned_ranges import pruned_ranges
from ground_station.archive.pruning import Limits, prune
from ground_station.archive.rows import Batch, RunKey
from protocol.errors import GpbError
from protocol.instrument import MAX_SAMPLE, middle_time_s
from protocol.packets import encode
from protocol.streams import Stream
from spacecraft_sim.scenario import load_scenario
from spacecraft_sim.simulator import Simulator
from tests.support.rig import gpb
from tests.support.tools import ROOT

SIMULATOR = Simulator(load_scenario(), 0)
KEY, LATER = RunKey("gpb1", SIMULATOR.run), RunKey("gpb1", "f" * 16)
SAMPLE = RunKey("gpb1", "f84122e445cb4713")
ORBIT_FRAMES = 234


def store(archive, orbits, gyros=(1, 2)):
    """The first frame of each of these orbits, which are 1.625 hours apart."""
    frames = [SIMULATOR.frame(gyro, orbit * ORBIT_FRAMES) for gyro in gyros for orbit in orbits]
    archive.needed_samples |= {("gpb1", gyro): MAX_SAMPLE for gyro in gyros}  # as if all were fitted
    archive.store(Batch(opened=[KEY], packets=[("gpb1", frame, encode(frame)) for frame in frames]))


def empty_earlier_runs(archive):
    archive.store(Batch(opened=[LATER]))
    prune(archive, Limits(max_bytes=1))


@pytest.fixture
def sample(tmp_path):
    return Path(shutil.copy(ROOT / "tests" / "formats" / "2" / "archive.db", tmp_path))


def execute(path, script):
    with closing(sqlite3.connect(path)) as db:
        db.executescript(script)


def test_the_log_accounts_for_every_packet_in_few_lines(tmp_path, caplog):
    with Archive(tmp_path / "a.sqlite", writable=True) as archive:
        for orbit in range(30):
            store(archive, [orbit])
            prune(archive, Limits(max_age_hours=30))
        (first,) = caplog.messages
        held = sum(len(archive.starts(KEY, Stream(gyro, "frame"))) for gyro in (1, 2))
    assert f"pruned 4 packets of gyroscopes 1, 2 in gpb1 run {KEY.run}, from mission hour 0.00 to 1.63" in first
    counts = [int(re.search(r"pruned (\d+)", line)[1]) for line in caplog.messages]
    assert counts == [4, 60 - held - 4]


@pytest.mark.parametrize("out", ["a.npz", "a.bin"])
@pytest.mark.slow
def test_an_export_warns_only_if_it_reaches_into_the_pruned_time(tmp_path, out):
    with Archive(tmp_path / "a.sqlite", writable=True) as archive:
        store(archive, range(23))
        prune(archive, Limits(max_age_hours=30))

    def export(*options):
        return gpb("export", "a.sqlite", "--out", out, *options, check=False, cwd=tmp_path)

    partial, whole, nothing = export(), export("--from-hours", 6.51), export("--to-hours", 6)
    assert (partial.returncode, whole.returncode, nothing.returncode, nothing.stderr.count("\n")) == (0, 0, 1, 1)
    loss = "pruning removed the frames before hour 6.51 of gyroscope"
    assert (loss in partial.stderr, "prun" in whole.stderr, loss in nothing.stderr) == (True, False, True)


@pytest.mark.slow
def test_an_export_of_an_emptied_run_gives_the_cause(sample, tmp_path):
    with Archive(sample, writable=True) as archive:
        empty_earlier_runs(archive)
    for out in ("a.npz", "a.bin", "a.csv"):
        result = gpb("export", sample, "--run", SAMPLE.run, "--out", tmp_path / out, check=False)
        assert result.returncode == 1
        assert "pruning removed all frames of gyroscope 1 and all snapshots of gyroscope 1" in result.stderr
    events = gpb("export", sample, "--run", SAMPLE.run, "--events", "--out", tmp_path / "a.csv").stderr
    assert ("removed the results before hour" in events, "frames" in events) == (True, False)


def test_raw_packets_name_a_gyroscope_that_has_none_left(tmp_path):
    with Archive(tmp_path / "a.sqlite", writable=True) as archive:
        store(archive, range(2))
        empty_earlier_runs(archive)
        store(archive, range(2), gyros=[1])
    assert "removed all frames of gyroscope 2," in gpb("export", "a.sqlite", "--out", "a.bin", cwd=tmp_path).stderr


def test_a_run_that_was_never_analysed_is_known_as_emptied_until_it_has_come_back(tmp_path):
    with Archive(tmp_path / "a.sqlite", writable=True) as archive:
        store(archive, range(3), gyros=[2])
        empty_earlier_runs(archive)
        assert pruned_ranges(archive, KEY) == [(Stream(2, "frame"), math.inf)]
        store(archive, range(3), gyros=[2])
        assert pruned_ranges(archive, KEY) == []


def test_an_earlier_run_that_was_cut_with_no_record_is_known_by_its_history(sample):
    """Release 0.1.0 left them so."""
    execute(sample, "DELETE FROM packets WHERE kind = 'frame' AND number < 234")
    execute(sample, "DELETE FROM estimates WHERE stage IN ('interpolation', 'phase_difference') AND time_s < 5850")
    with Archive(sample) as archive:
        assert pruned_ranges(archive, SAMPLE) == [(Stream(1, "frame"), middle_time_s(5850 * 2200))]


def test_a_late_start_and_a_packet_set_aside_are_not_called_pruned(sample):
    execute(sample, "DELETE FROM packets WHERE kind = 'frame' AND number = 0")
    with Archive(sample, writable=True) as archive:
        store(archive, range(5, 8))
        assert pruned_ranges(archive, KEY) == pruned_ranges(archive, SAMPLE) == []


def test_a_replay_says_what_is_missing(tmp_path, capsys):
    with Archive(tmp_path / "a.sqlite", writable=True) as archive:
        store(archive, range(23))
        prune(archive, Limits(max_age_hours=30))
        ArchivedSource(archive, KEY)
        assert "removed the frames before hour 6.51 of gyroscopes 1, 2" in capsys.readouterr().err
        empty_earlier_runs(archive)
        with pytest.raises(GpbError, match="no packets"):
            ArchivedSource(archive, KEY)
        assert "removed all frames of gyroscopes 1, 2" in capsys.readouterr().err
