from gpb.testing.listener import Listener
from protocol.topics import Received

STATUS = "gpb/gpb1/status/ground"


def news_after_a_mark(payload):
    listener = Listener()
    listener.hear(Received(STATUS, payload, False))
    before = listener.mark()
    listener.hear(Received(STATUS, payload, False))
    return listener.mark() - before


def test_after_a_mark_the_same_status_is_news_and_the_same_will_is_not():
    assert news_after_a_mark(b'{"online":true,"last_will":false}') == 1
    assert news_after_a_mark(b'{"online":false,"last_will":true}') == 0


def test_news_is_judged_by_the_fields_however_they_are_written():
    listener = Listener()
    for payload, count in [
        (b'{"time_s": 2, "late": false, "published_utc": "a"}', 1),
        (b'{"time_s": 1, "late": true}', 2),
        (b'{"published_utc":"b","late":false,"time_s":2}', 2),  # the newest again
        (b"[not an object", 3),
    ]:
        listener.hear(Received("gpb/gpb1/gyro1/spin", payload, False))
        assert listener.mark() == count
    assert news_after_a_mark(b'{"online": false, "last_will": true}') == 0
