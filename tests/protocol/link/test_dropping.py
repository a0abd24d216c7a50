"""A broker that accepts a login and then drops the client, as AWS IoT does above eight filters in a request."""

import asyncio
import gc
import logging
from contextlib import asynccontextmanager

from gpb.broker.wire import Splitter
from protocol.link import connection
from protocol.link.address import BrokerAddress
from protocol.link.tasks import cancel
from tests.gpb.broker.by_hand import ACCEPTED, packet

CONNECT, SUBSCRIBE, UNSUBSCRIBE = 1, 8, 10
FILTERS = [f"gpb/{number}" for number in range(17)]


class StrictBroker:
    def __init__(self, drops=0, unanswered=0):
        self.drops, self.unanswered, self.logins, self.requests = drops, unanswered, 0, []

    def answer(self, request):
        if request.kind == CONNECT:
            self.logins += 1
            return ACCEPTED if self.logins > self.unanswered else None
        filters = request.body.count(b"gpb/")
        if request.kind not in (SUBSCRIBE, UNSUBSCRIBE) or filters > 8 or self.logins <= self.drops:
            return None
        self.requests.append(filters)
        number = request.body[:2]
        return packet(0x90, number + bytes(filters)) if request.kind == SUBSCRIBE else packet(0xB0, number)

    async def serve(self, reader, writer):
        splitter = Splitter()
        while data := await reader.read(4096):
            for request in splitter.feed(data):
                if answer := self.answer(request):
                    writer.write(answer)
                else:
                    writer.close()
        writer.close()

    @asynccontextmanager
    async def running(self, session):
        async with await asyncio.start_server(self.serve, "127.0.0.1", 0) as server, asyncio.timeout(20):
            address = BrokerAddress(host="127.0.0.1", port=server.sockets[0].getsockname()[1])
            link = asyncio.ensure_future(
                connection.stay_connected(address, name="t", session=session, on_message=print)
            )
            try:
                yield link
            finally:
                await cancel(link)


async def test_no_request_has_more_than_eight_filters():
    async def session(link):
        await link.subscribe(FILTERS[:10], optional=FILTERS[10:])
        await link.unsubscribe(FILTERS)

    broker = StrictBroker()
    async with broker.running(session) as link:
        await link
    assert (broker.logins, broker.requests) == (1, [8, 8, 1] * 2)


async def test_it_backs_off_until_a_connection_has_lasted_and_says_why_once(monkeypatch, caplog):
    caplog.set_level(logging.INFO, connection.__name__)
    pauses_s, sleep = [], asyncio.sleep

    async def note_pause(pause_s):
        if pause_s == 1:  # aiomqtt's check of the keepalive
            return await sleep(pause_s)
        pauses_s.append(pause_s)
        return await sleep(0)

    async def session(link):
        if broker.logins == 8:
            monkeypatch.setattr(connection, "_LASTING_S", 0)
        await link.subscribe(FILTERS)
        if broker.logins == 9:
            broker.drops = 9
            await link.subscribe(FILTERS)

    monkeypatch.setattr(asyncio, "sleep", note_pause)
    broker = StrictBroker(drops=8)
    async with broker.running(session) as link:
        await link
    assert pauses_s == [0.1, 0.2, 0.4, 0.8, 1.6, 2, 2, 2, 0.1]
    said = [(r.levelname, "accepted the login, and then dropped us" in r.message) for r in caplog.records]
    assert said == [("INFO", False), ("WARNING", True), ("INFO", False), ("WARNING", False), ("INFO", False)]


async def test_a_close_before_the_login_is_answered_is_seen_and_retried(caplog):
    broker = StrictBroker(unanswered=2)
    async with broker.running(lambda link: link.subscribe(FILTERS)) as link:
        await link
    gc.collect()
    assert broker.logins == 3
    assert [record.message.split(" (")[1] for record in caplog.records] == ["the connection was lost); retrying"]
