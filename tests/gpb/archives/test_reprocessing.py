"""`gpb analyze` of an archive and of raw packets."""

import json

import pytest

from ground_station.archive.database import Archive
from ground_station.station import Station
from spacecraft_sim.scenario import scenario_from
from tests.support.in_memory import deliver, transmitter_for, work_off
from tests.support.rig import gpb

pytestmark = pytest.mark.xdist_group("reprocessing")


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reprocessing")
    with Archive(folder / "a.sqlite", writable=True) as archive:
        station, scenario = Station(archive, "gpb1"), scenario_from({"gyro": [{"number": 2}, {"number": 3}]})
        work_off(station, deliver(transmitter_for(0.1, scenario=scenario), station))
        last = {gyro: archive.latest_estimate(archive.runs()[0], gyro, "coherent").model_dump() for gyro in (2, 3)}
    gpb("export", folder / "a.sqlite", "--out", folder / "a.bin")
    whole = (folder / "a.bin").read_bytes()
    (folder / "rough.dat").write_bytes(whole[9:] + bytes.fromhex("1acffc1d") + whole + whole[:20])
    (folder / "cut.bin").write_bytes(whole[:99])
    return folder, last


@pytest.mark.parametrize("name", ["a.sqlite", "rough.dat"])
@pytest.mark.slow
def test_every_gyroscope_gets_the_stations_fit(files, name, tmp_path):
    result = gpb("analyze", files[0] / name, "--json", "--findings", tmp_path / "f.json")
    lines = result.stdout.splitlines()
    assert ("cut or unknown data in 2 places, first at byte 0" in result.stderr) == (name == "rough.dat")
    assert {fit["gyro"]: fit for fit in map(json.loads, lines) if fit["stage"] == "coherent"} == files[1]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["f-gyro2.json", "f-gyro3.json"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [("a.sqlite --gyro 1", "no packets of gyroscope 1"), ("cut.bin", "no whole, undamaged frame")],
)
@pytest.mark.slow
def test_what_is_not_there_is_named(files, arguments, cause):
    result = gpb("analyze", *arguments.split(), cwd=files[0], check=False)
    assert (result.returncode, result.stderr.count("\n"), cause in result.stderr) == (1, 1, True), result.stderr
