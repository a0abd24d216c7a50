import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocol.errors import GpbError
from protocol.link.address import BrokerAddress
from protocol.streams import IndexSet
from protocol.thinning import MAX_POINTS, Thinned
from protocol.topics import Topics

ranges = st.lists(st.tuples(st.integers(0, 40), st.integers(0, 40)), max_size=8)


@given(ranges, ranges)
def test_index_sets_behave_as_sets(a, b):
    plain_a, plain_b = ({i for first, stop in r for i in range(first, stop)} for r in (a, b))
    assert list(IndexSet(a) - IndexSet(b)) == sorted(plain_a - plain_b)
    assert list(IndexSet(a) | IndexSet(b)) == sorted(plain_a | plain_b)
    assert len(IndexSet(a)) == len(plain_a)
    assert [i in IndexSet(a) for i in range(42)] == [i in plain_a for i in range(42)]
    assert len(IndexSet(a).ranges()) == sum(i - 1 not in plain_a for i in plain_a)


@given(st.lists(st.floats(0, 1e6), max_size=400), st.randoms())
def test_thinning_is_bounded_and_ignores_order(times_s, random):
    in_order, shuffled = Thinned(), Thinned()
    for time_s in sorted(times_s):
        in_order.add(time_s, None)
    for time_s in random.sample(times_s, len(times_s)):
        shuffled.add(time_s, None)
    assert in_order.points() == shuffled.points()
    assert len(in_order.points()) <= MAX_POINTS


@pytest.mark.parametrize("name", ["", "a b", "a/b", "#", "+", "a.b", "a\n", "x" * 33])
def test_a_craft_name_cannot_change_a_topic(name):
    with pytest.raises(GpbError, match="craft name"):
        Topics(name)


@pytest.mark.parametrize("url", ["localhost:1883", "http://host", "mqtt://", "mqtt://host:port", "mqtt://h:99999"])
def test_bad_urls(url):
    with pytest.raises(GpbError, match="is not mqtt://host:port"):
        BrokerAddress.parse(url)


def test_a_password_is_never_shown():
    address = BrokerAddress.parse("mqtts://[::1]", username="me", password="secret")
    assert str(address) == "mqtts://[::1]:8883"
    assert "secret" not in repr(address)
    with pytest.raises(GpbError) as refusal:
        BrokerAddress.parse("mqtt://me:secret@host")
    assert "secret" not in str(refusal.value)
