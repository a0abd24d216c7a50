import asyncio
import gc
import json
import signal
from contextlib import nullcontext
from pathlib import Path

import psutil
import pytest

from protocol.errors import GpbError
from protocol.link.address import BrokerAddress
from protocol.link.connection import stay_connected
from protocol.link.tasks import cancel
from protocol.messages.status import KEEPALIVE_S
from protocol.topics import Publication
from tests.support.rig import STOCK, Rig
from tests.support.tools import eventually, lacking

ALLOWED, REFUSED = "gpb/gpb1/allowed", "gpb/gpb1/not allowed"  # NATS refuses a filter with a space
FAREWELL = Publication("gpb/gpb1/status/test", b'"farewell"', retain=True, qos=1)


def run(rig, session, on_message=lambda _: None, **options):
    address = BrokerAddress.parse(rig.url)
    return asyncio.ensure_future(
        stay_connected(address, name="test", session=session, on_message=on_message, **options)
    )


def allowing_one_subscription(folder):
    """Mosquitto's ACL file grants every subscription. Its dynamic security plugin refuses them."""
    found = [*Path("/usr/lib").glob("*/mosquitto_dynamic_security.so"), *Path("/usr/lib").glob("mosquitto_dyn*.so")]
    rules = {
        "defaultACLAccess": {"publishClientSend": True, "publishClientReceive": True, "subscribe": False},
        "roles": [{"rolename": "one", "acls": [{"acltype": "subscribeLiteral", "topic": ALLOWED, "allow": True}]}],
        "groups": [{"groupname": "anyone", "roles": [{"rolename": "one"}]}],
        "anonymousGroup": "anyone",
    }
    (folder / "rules.json").write_text(json.dumps(rules))
    plugin = found[0] if found else lacking("Mosquitto's dynamic security plugin")
    return f"allow_anonymous true\nplugin {plugin}\nplugin_opt_config_file {folder / 'rules.json'}"


@pytest.fixture(params=["embedded", STOCK])
def strict_rig(request, tmp_path):
    with Rig(tmp_path, request.param) as rig:
        rig.start_broker(allowing_one_subscription(tmp_path))
        yield rig


@pytest.fixture
def mosquitto(tmp_path):
    """One process, so that one signal freezes it."""
    with Rig(tmp_path, STOCK) as rig:
        rig.start_broker()
        rig.callback(rig.broker.kill)
        yield rig


async def test_a_refused_subscription_is_an_error_that_names_the_filter(strict_rig):
    with pytest.raises(GpbError, match=f"refused the subscription to {REFUSED};"):
        await run(strict_rig, lambda connection: connection.subscribe([ALLOWED, REFUSED]))


async def test_a_refused_optional_subscription_is_only_logged(strict_rig, caplog):
    heard = asyncio.Queue()

    async def session(connection):
        await connection.subscribe([], optional=[REFUSED, ALLOWED])
        await connection.publish([Publication(ALLOWED, b"1")])
        return await asyncio.wait_for(heard.get(), 20)

    assert (await run(strict_rig, session, heard.put_nowait)).topic == ALLOWED
    assert f"refused the subscription to {REFUSED};" in caplog.text


@pytest.mark.slow
def test_the_ground_ends_when_it_may_not_listen(tmp_path):
    with Rig(tmp_path, STOCK) as rig:
        rig.start_broker(allowing_one_subscription(tmp_path))
        ground = rig.ground()
        assert ground.wait(60) == 1
    assert ground.log.read_text().splitlines()[-1].startswith("gpb: the broker refused the subscription to gpb/gpb1/")


async def test_a_batch_arrives_whole_and_in_order_whatever_its_sizes(rig):
    topic, tap = "gpb/gpb1/größe", rig.tap()
    header_bytes = 2 + len(topic.encode())
    # On both sides of each size at which the length takes another byte, and more than a socket takes at once.
    sizes = [edge - header_bytes + more for edge in (1 << 7, 1 << 14) for more in (-1, 0)] + [200_000] * 20 + [1]
    payloads = [bytes([number]) * size for number, size in enumerate(sizes)]

    async def session(connection):
        await connection.publish([Publication(topic, payload, retain=payload is payloads[2]) for payload in payloads])

    await run(rig, session)
    eventually(lambda: tap.payloads[topic] == payloads, "the batch")
    late = rig.tap()
    eventually(lambda: late.payloads[topic] == [payloads[2]], "the retained one")


async def test_a_connection_that_breaks_just_before_a_write_logs_nothing(mosquitto, caplog):
    broken = asyncio.Event()

    async def session(connection):
        mosquitto.broker.kill()
        mosquitto.broker.wait()
        try:
            while True:
                await connection.publish([Publication(ALLOWED, bytes(100_000))] * 3)
        finally:
            broken.set()

    link = run(mosquitto, session)
    await asyncio.wait_for(broken.wait(), 20)
    await cancel(link)
    gc.collect()
    assert not [record for record in caplog.records if record.name == "asyncio"]


@pytest.mark.slow
async def test_a_broker_that_stops_reading_does_not_hold_up_the_end(mosquitto):
    frozen = asyncio.Event()

    async def session(connection):
        mosquitto.broker.send_signal(signal.SIGSTOP)
        frozen.set()
        await connection.publish([Publication("flood", bytes(1 << 20))] * 32)

    link = run(mosquitto, session, farewell=lambda: FAREWELL)
    await frozen.wait()
    link.cancel()
    await asyncio.wait([link], timeout=KEEPALIVE_S - 1)  # before the keepalive would end it
    assert link.cancelled()
    assert not [c for c in psutil.Process().net_connections() if c.raddr and c.raddr.port == mosquitto.port]


async def test_a_stop_while_connecting_leaves_no_socket(mosquitto):
    def sockets():
        return [c for c in psutil.Process().net_connections() if c.raddr and c.raddr.port == mosquitto.port]

    mosquitto.broker.send_signal(signal.SIGSTOP)
    link = run(mosquitto, lambda _: asyncio.Future())
    while not sockets():
        await asyncio.sleep(0.1)
    link.cancel()
    await asyncio.wait([link])
    assert sockets() == []


async def test_a_broker_that_goes_during_the_farewell_logs_nothing(mosquitto, caplog):
    async def session(_):
        mosquitto.broker.send_signal(signal.SIGSTOP)
        asyncio.get_running_loop().call_later(0.2, mosquitto.broker.kill)
        return "done"

    assert await run(mosquitto, session, farewell=lambda: FAREWELL) == "done"
    await asyncio.sleep(0.1)
    gc.collect()
    assert caplog.text == ""


async def test_a_burst_arrives_whole_and_in_order_however_it_is_cut(rig):
    """Some messages are longer than one read, and most reads end inside a message."""
    payloads = [bytes([number % 256]) * (number**3 % 1001 if number % 100 else 150_000) for number in range(1000)]
    heard, all_heard = [], asyncio.Event()

    def on_message(message):
        heard.append(message.payload)
        if len(heard) == len(payloads):
            all_heard.set()

    async def session(connection):
        await connection.subscribe([ALLOWED])
        await connection.publish([Publication(ALLOWED, payload) for payload in payloads])
        await all_heard.wait()

    await asyncio.wait_for(run(rig, session, on_message), 30)
    assert heard == payloads


@pytest.mark.parametrize("fails", [False, True])
async def test_the_will_goes_out_only_when_there_is_no_farewell(rig, fails):
    tap, will = rig.tap(), FAREWELL._replace(payload=b'"will"')

    async def session(connection):
        await connection.subscribe([ALLOWED])
        if fails:
            await connection.publish([Publication(ALLOWED, b"1")])
            await asyncio.Future()

    with pytest.raises(ZeroDivisionError) if fails else nullcontext():
        await run(rig, session, lambda _: 1 / 0, farewell=lambda: FAREWELL, will=lambda: will)
    eventually(lambda: tap.payloads[FAREWELL.topic], "the last word")
    await run(rig, lambda connection: connection.publish([FAREWELL._replace(payload=b'"next"')]))
    eventually(lambda: b'"next"' in tap.payloads[FAREWELL.topic], "a later message")
    assert tap.payloads[FAREWELL.topic] == [(will if fails else FAREWELL).payload, b'"next"']
