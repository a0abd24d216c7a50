import csv
import shutil
from pathlib import Path

import ccsdspy.utils
import numpy as np
import pytest

from gpb.archives.replay import ArchivedSource
from gpb.history.answer import csv_pieces
from ground_station.archive.database import Archive
from ground_station.archive.rows import Batch
from ground_station.station import Station
from protocol.messages import Anomaly
from protocol.recording import load_recording
from protocol.streams import Stream
from spacecraft_sim.scenario import scenario_from
from spacecraft_sim.simulator import Simulator
from tests.support.in_memory import deliver, flip_a_bit, transmitter_for, work_off
from tests.support.rig import gpb
from tests.support.stepped import an_anomaly, entries_for

SCENARIO = scenario_from(
    {"gyro": [{"number": 1}, {"number": 3}], "faults": {"saturations": [{"start_hours": 0.2, "hours": 0.05}]}}
)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    path = tmp_path_factory.mktemp("whole") / "a.sqlite"
    with Archive(path, writable=True) as archive:
        station = Station(archive, "gpb1")
        work_off(station, deliver(transmitter_for(0.5, scenario=SCENARIO), station))
    return path


def rows(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.slow
def test_several_gyroscopes_get_a_recording_each_and_share_a_csv(whole, tmp_path):
    options = ["--gyro", 1, "--gyro", 3, "--from-hours", 0.1, "--to-hours", 0.2]
    gpb("export", whole, *options, "--out", tmp_path / "a.npz")
    for gyro in (1, 3):
        recording = load_recording(tmp_path / f"a-gyro{gyro}.npz")
        assert [frame.start_sample // 2200 for frame in recording.frames] == list(range(360, 720, 10))
        assert (recording.gyro, len(recording.snapshots), len(recording.ephemerides)) == (gyro, 9, 1)
    gpb("export", whole, *options, "--out", tmp_path / "a.csv")
    frames = [
        (row["gyro"], int(float(row["time_s"]))) for row in rows(tmp_path / "a.csv") if row["stage"] == "interpolation"
    ]
    assert frames == [(gyro, second) for second in range(360, 720, 10) for gyro in "13"]


@pytest.mark.slow
def test_events(whole, tmp_path):
    gpb("export", whole, "--events", "--out", tmp_path / "events.csv")
    clipping = [(row["gyro"], row["state"]) for row in rows(tmp_path / "events.csv") if row["alarm"] == "clipping"]
    assert clipping == [("1", "raised"), ("3", "raised"), ("1", "cleared"), ("3", "cleared")]


@pytest.mark.slow
def test_anomalies(whole, tmp_path):
    path, out = Path(shutil.copy(whole, tmp_path)), tmp_path / "anomalies.csv"

    def exported(*options):
        gpb("export", path, "--anomalies", *options, "--out", out)
        return [Anomaly.model_validate(row | {"published_utc": None}, strict=False) for row in rows(out)]

    assert exported() == []
    with Archive(path, writable=True) as archive:
        first, second, third = anomalies = [
            an_anomaly(run=archive.runs()[0].run, gyro=gyro, id=f"a{at_s}", earliest_s=at_s, latest_s=at_s + 200)
            for gyro, at_s in ((1, 100), (3, 600), (1, 1200))
        ]
        archive.store(Batch(entries=entries_for(reversed(anomalies))))
    assert exported() == [first, second, third]
    assert exported("--gyro", 1) == [first, third]
    assert exported("--from-hours", 0.2, "--to-hours", 0.3) == [second]


def test_a_withdrawn_anomaly_keeps_its_row_and_is_counted_apart(whole, tmp_path):
    path, out = Path(shutil.copy(whole, tmp_path)), tmp_path / "anomalies.csv"
    with Archive(path, writable=True) as archive:
        for fields in ({"id": "a"}, {"id": "b", "latest_s": 4000}, {"id": "a", "withdrawn": True}):
            anomaly = an_anomaly(run=archive.runs()[0].run, **fields)
            archive.store(Batch(entries=entries_for([anomaly])))
    assert "1 anomalies (and 1 withdrawn)" in gpb("export", path, "--anomalies", "--out", out).stderr
    assert [(row["id"], row["withdrawn"]) for row in rows(out)] == [("a", "True"), ("b", "False")]


def test_ccsdspy_reads_the_raw_packets(whole, tmp_path):
    gpb("export", whole, "--out", tmp_path / "raw.bin")
    by_apid = ccsdspy.utils.split_by_apid(tmp_path / "raw.bin")
    assert sorted(by_apid) == [0x101, 0x103, 0x111, 0x113]
    layout = ccsdspy.FixedLength(
        [
            ccsdspy.PacketField("INDEX", "uint", 32, bit_offset=16 * 8),
            ccsdspy.PacketArray("COUNTS", "int", 16, array_shape=4096, bit_offset=50 * 8),
            ccsdspy.PacketField("CRC", "uint", 32, bit_offset=8242 * 8),
        ]
    )
    table, snapshots = layout.load(by_apid[0x113]), Simulator(SCENARIO, 0).recording(3, 0.5).snapshots
    assert table["INDEX"].tolist() == list(range(45))
    assert np.array_equal(table["COUNTS"], [snapshot.counts for snapshot in snapshots])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--gyro 1 --gyro 2 --out a.npz", "no packets of gyroscope 2"),
        ("--gyro 1 --gyro 2 --out a.csv", "no estimates of gyroscope 2"),
        ("--from-hours 9 --out a.bin", "in that time"),
        ("--from-hours 2 --to-hours 1 --out a.csv", "is not before"),
        ("--events --out a.npz", "should end in .csv"),
        ("--anomalies --out a.bin", "should end in .csv"),
        ("--anomalies --events --out a.csv", "one at a time"),
    ],
)
@pytest.mark.slow
def test_what_cannot_be_written_whole_is_not_written(whole, tmp_path, options, cause):
    result = gpb("export", whole, *options.split(), check=False, cwd=tmp_path)
    assert (result.returncode, result.stderr.count("\n"), list(tmp_path.iterdir())) == (1, 1, [])
    assert cause in result.stderr


def test_a_damaged_packet_is_named_and_left_out(whole, tmp_path, capsys):
    path = Path(shutil.copy(whole, tmp_path))
    flip_a_bit(path, "packets", "gyro = 1 AND kind = 'frame' AND number = 17")
    assert "warning: frame 17 of gyroscope 1" in gpb("export", path, "--out", tmp_path / "a.npz").stderr
    assert len(load_recording(tmp_path / "a.npz").frames) == 179
    with Archive(path) as archive:
        source = ArchivedSource(archive, archive.runs()[0])
        assert source.made(Stream(1, "frame"), source.end_sample).ranges() == [(0, 17), (18, 180)]
    assert "warning: frame 17 of gyroscope 1" in capsys.readouterr().err
    assert sorted(file.name for file in tmp_path.iterdir()) == ["a.npz", "a.sqlite"]


def test_text_never_becomes_a_formula():
    table = "".join(csv_pieces(["value"], ({"value": value} for value in ("-x", "=1+1", "@a", "a=b", -1.5))))
    assert table.split() == ["value", "'-x", "'=1+1", "'@a", "a=b", "-1.5"]
