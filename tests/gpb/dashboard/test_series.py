from gpb.dashboard.latest import Latest
from gpb.dashboard.past import Past
from gpb.dashboard.series import Series
from protocol.messages import History, Spin, Track
from protocol.topics import Received


def track(hours):
    ones = [1.0] * len(hours)
    return Track(time_s=[3600.0 * h for h in hours], frequency_hz=ones, frequency_sigma_hz=ones, ok=[True] * len(ones))


def test_a_line_stops_at_a_gap_in_the_data_and_not_between_two_distant_fits():
    stages = {"interpolation": track([0, 1, 2, 3, 4, 5, 11, 12]), "coherent": track([1, 5, 11, 12])}
    history, latest = History(craft="gpb1", run="0" * 16, gyro=1, stages=stages, swing=track([])), Latest("gpb1")
    latest.hear(Received("gpb/gpb1/gyro1/history", history.to_bytes(), True), 0)
    series = Series(latest, Past("127.0.0.1"), 1, None, None)
    assert series.ladder()["coherent"]["line"]["time_s"] == [3600, 18_000, None, 39_600, 43_200]


def test_a_late_value_does_not_replace_the_newest_however_its_json_is_spaced():
    latest, topic = Latest("gpb1"), "gpb/gpb1/gyro1/spin"
    same = {"craft": "gpb1", "run": "0" * 16, "gyro": 1, "time_utc": "", "frequency_sigma_hz": 1, "quality": "ok"}
    for time_s, late in ((2, False), (1, True)):
        spin = Spin(**same, frequency_hz=79, time_s=time_s, late=late)
        latest.hear(Received(topic, spin.model_dump_json(indent=1).encode(), False), 0)
    assert latest.get(topic, Spin).time_s == 2
