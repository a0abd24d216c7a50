"""A history that joins the live topic, and the ways in which dashboards ask for it."""

from datetime import datetime

import numpy as np
import pytest

from gpb.history import IncompleteWarning, read
from gpb.messages import GroundStatus, Spin
from gpb.testing import SyncMission
from protocol.errors import GpbError
from tests.support.http import get, get_json

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("present")]


@pytest.fixture(scope="module")
def mission():
    """A mission that is held inside an outage in mid-orbit, so no fit takes its last packets."""
    with SyncMission(gyros=[1, 3], http=True) as held:
        held.command("outage", at_s=5850 * 4 + 1500, hours=1)
        held.advance(5850 * 4 + 1400)
        held.advance(500)
        yield held


def test_live_goes_on_from_the_record_to_the_newest_packet_as_the_topic_does(mission):
    topic = {(spin.time_s, spin.gyro): spin for spin in mission.messages(Spin)}
    for source in (mission.http_url, mission.archive_path):
        recorded, rows = read(source, "spin"), read(source, "spin", live=True)
        assert list(zip(rows["time_s"], rows["gyro"], strict=True)) == sorted(topic)
        assert 0 < rows["time_s"][-1] - mission.latest(GroundStatus).mission_time_s < 1  # a stretch's middle
        assert rows["frequency_hz"][~rows["quick_look"]].tolist() == recorded["frequency_hz"].tolist()
        assert (rows["quick_look"].sum() >= 20, "quick_look" in recorded) == (True, False)
        for k in np.flatnonzero(rows["quick_look"]):
            spin = topic[rows["time_s"][k], rows["gyro"][k]]
            assert (
                abs(rows["frequency_hz"][k] - mission.truth_hz(spin.gyro, spin.time_s))
                < 5 * rows["frequency_sigma_hz"][k]
            )
        assert "ok" in rows["quality"][rows["quick_look"]]


@pytest.mark.parametrize("series", ["spin", "interpolation", "coherent", "anomalies", "events"])
@pytest.mark.parametrize("asked", [{}, {"gyro": 3, "to_s": 9000}, {"from_s": 24_000, "live": True}])
def test_last_gives_the_end_of_the_same_range(mission, series, asked):
    whole = read(mission.archive_path, series, **asked)
    for count in (1, 300, 10_000):
        newest = read(mission.http_url, series, last=count, **asked)
        for name, column in whole.items():
            np.testing.assert_array_equal(newest[name], column[-count:])


def test_a_range_of_dates_holds_its_first_row_and_not_its_last(mission):
    whole = read(mission.http_url, "interpolation", 1, to_s=600)
    for first in range(20):
        dates = whole["time_utc"][[first, first + 3]]
        rows = read(mission.http_url, "interpolation", 1, from_utc=dates[0], to_utc=datetime.fromisoformat(dates[1]))
        assert rows["time_s"].tolist() == whole["time_s"][first : first + 3].tolist()
    for end in ("2005-02-06T07:49", "2005-02-06T08:49:00+01:00"):
        rows = read(mission.archive_path, "interpolation", 1, from_utc="2005-02-06", to_utc=end)
        assert rows["time_s"].tolist() == whole["time_s"].tolist()


@pytest.mark.parametrize(
    ("asked", "cause"),
    [
        ({"from_s": "2005-02-06"}, "as from_utc and to_utc"),
        ({"from_s": 1_107_675_540_000}, "seconds since 2005-02-06"),
        ({"from_s": 1, "from_utc": "2005-02-06"}, "not both"),
        ({"to_utc": "2004-01-01"}, "since 2005-02-06"),
        ({"to_utc": "yesterday"}, "to_utc"),
        ({"last": 0}, "last"),
    ],
)
def test_a_wrong_kind_of_time_is_explained(mission, asked, cause):
    with pytest.raises(GpbError, match=cause):
        read(mission.archive_path, "spin", **asked)


def test_a_range_by_the_wall_clock_says_why_it_is_empty(mission):
    assert (
        "newest packet is of 2005"
        in get_json(f"{mission.http_url}/api/v1/series/spin?from_s=1800000000")["warnings"][0]
    )
    with pytest.warns(IncompleteWarning, match="newest packet is of 2005"):
        read(mission.http_url, "spin", from_utc="2027-01-01")


@pytest.mark.parametrize(
    ("origin", "may_read"),
    [
        ("http://localhost:3000", True),
        ("https://127.0.0.1", True),
        ("http://[::1]:8080", True),
        ("http://localhost.example", False),
        ("null", False),
    ],
)
def test_local_pages_may_read_answers_and_refusals(mission, origin, may_read):
    for route in ("metrics", "api/v1/runs", "api/v1/series/none"):
        headers = get(f"{mission.http_url}/{route}", Origin=origin)[1]
        assert headers["Access-Control-Allow-Origin"] == (origin if may_read else None)
