import shutil
from pathlib import Path

from ground_station.archive.database import Archive
from protocol.streams import Stream
from tests.support.checks import simulated
from tests.support.rig import finish

SAMPLES = Path(__file__).parents[1] / "formats" / "1"


def test_an_archive_of_the_first_release_is_carried_on_under_its_run_name(embedded_rig):
    rig, tap = embedded_rig, embedded_rig.tap()
    shutil.copy(SAMPLES / "archive.db", rig.archive)
    with Archive(rig.archive) as archive:
        (key,) = archive.runs()
        before = [row.payload for row in archive.in_order(key, Stream(2, "frame"))]
    rig.ground()
    assert tap.until("status/ground")["received"] == 5
    finish(rig.spacecraft(SAMPLES / "scenario.toml", 0.5))
    _, made = simulated(SAMPLES / "scenario.toml", 0, 2, 0.5)
    count = len(made.frames) + len(made.snapshots)
    assert tap.until("status/ground", lambda s: s["settled"] and s["received"] == count)["run"] == key.run
    with Archive(rig.archive) as archive:
        assert archive.runs() == [key]
        assert [row.payload for row in archive.in_order(key, Stream(2, "frame"))][: len(before)] == before
