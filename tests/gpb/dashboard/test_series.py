from gpb.dashboard.latest import Latest
from gpb.dashboard.past import Past
from gpb.dashboard.series import Series
from gpb.dashboard.tracks import Tracks
from protocol.messages import History, Track
from protocol.topics import Received


def track(hours):
    ones = [1.0] * len(hours)
    return Track(time_s=[3600.0 * h for h in hours], frequency_hz=ones, frequency_sigma_hz=ones, ok=[True] * len(ones))


def test_a_line_stops_at_a_gap_in_the_data_and_not_between_two_distant_fits():
    stages = {"interpolation": track([0, 1, 2, 3, 4, 5, 11, 12]), "coherent": track([1, 5, 11, 12])}
    history, latest = History(craft="gpb1", run="0" * 16, gyro=1, stages=stages, swing=track([])), Latest("gpb1")
    latest.hear(Received("gpb/gpb1/gyro1/history", history.to_bytes(), True), 0)
    series = Series(latest, 1, None, Tracks(latest, Past("127.0.0.1"), 1, None, None))
    assert series.ladder()["coherent"]["line"]["time_s"] == [3600, 18_000, None, 39_600, 43_200]
