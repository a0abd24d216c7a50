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
