"""A later release may add stages, alarms and streams. They cost a reader nothing else."""

import json

import pytest

from ground_station.archive.database import Archive
from ground_station.station import Station
from protocol.messages import MessageError, Spin
from protocol.topics import Topics, parse
from spacecraft_sim.scenario import scenario_from
from tests.support.in_memory import deliver, transmitter_for, work_off
from tests.support.stepped import an_anomaly


@pytest.fixture(scope="module")
def traffic(tmp_path_factory):
    """The last message on each topic, as JSON."""
    with Archive(tmp_path_factory.mktemp("traffic") / "a.sqlite", writable=True) as archive:
        scenario = scenario_from(
            {"gyro": [{"number": 1}], "faults": {"saturations": [{"start_hours": 0.05, "hours": 1}]}}
        )
        station, transmitter, published = Station(archive, "gpb1"), transmitter_for(0.1, scenario=scenario), []
        now_s = deliver(transmitter, station, published=published)
        published += work_off(station, now_s) + station.step(now_s + 2) + transmitter.step(now_s + 11)
    return {p.topic.removeprefix("gpb/gpb1/"): json.loads(p.payload) for p in published if p.payload.startswith(b"{")}


def parsed(topic, document):
    return parse(f"gpb/gpb1/{topic}", json.dumps(document).encode())


@pytest.mark.parametrize(
    ("topic", "field", "name"),
    [("status/ground", "alarms", "alarm"), ("status/spacecraft", "made", "kind"), ("uplink/ack", "stored", "kind")],
)
def test_list_entries_under_new_names_are_skipped(traffic, topic, field, name):
    document, new = traffic[topic], {name: "from_the_future", "gyro": "of another shape"}
    first, *rest = document[field]
    assert parsed(topic, document | {field: [new, first, new, *rest, new]}) == parsed(topic, document)
    with pytest.raises(MessageError, match="gyro"):
        parsed(topic, document | {field: [new, first | {"gyro": 9}]})


@pytest.mark.parametrize(("topic", "field"), [("gyro1/history", "stages"), ("truth/gyro1", "instantaneous")])
def test_tracks_of_new_stages_are_skipped(traffic, topic, field):
    document = traffic[topic]
    assert parsed(topic, document | {field: document[field] | {"from_the_future": 1}}) == parsed(topic, document)


@pytest.mark.parametrize(("topic", "name"), [("gyro1/estimate/coherent", "stage"), ("event", "alarm")])
def test_a_message_about_something_new_is_no_message_and_no_error(traffic, topic, name):
    assert parsed(topic, traffic[topic]) is not None
    assert parsed(topic, traffic[topic] | {name: "from_the_future"}) is None
    for nonsense in ({name: 7}, {"version": 2}):
        with pytest.raises(MessageError):
            parsed(topic, traffic[topic] | nonsense)


def test_spins_and_anomalies_have_their_agreed_topics_and_fields(traffic):
    topics, anomaly, common = Topics("gpb1"), an_anomaly(gyro=2), {"version", "craft", "run", "gyro"}
    assert (topics.spin(1), topics.anomaly(2)) == ("gpb/gpb1/gyro1/spin", "gpb/gpb1/gyro2/anomaly")
    assert isinstance(parsed("gyro1/spin", traffic["gyro1/spin"]), Spin)
    assert traffic["gyro1/spin"].keys() >= common | {
        "time_s",
        "frequency_hz",
        "frequency_sigma_hz",
        "quality",
        "reason",
    }
    document = json.loads(anomaly.to_bytes())
    assert document.keys() >= common | {"id", "kind", "earliest_s", "latest_s", "size", "size_sigma"}
    assert parsed("gyro2/anomaly", document) == anomaly
    assert parsed("gyro2/anomaly", document | {"kind": "from_the_future"}) is None


def test_an_anomaly_that_does_not_say_withdrawn_stands():
    document = json.loads(an_anomaly(withdrawn=True).to_bytes())
    assert document.pop("withdrawn") is True
    assert parsed("gyro1/anomaly", document).withdrawn is False


def test_an_acknowledgement_that_does_not_say_behind_is_not(traffic):
    older = {name: value for name, value in traffic["uplink/ack"].items() if name != "behind"}
    assert parsed("uplink/ack", older).behind is False
