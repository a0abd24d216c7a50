"""One MQTT connection on the event loop, through paho's public interface for an external loop."""

import asyncio
import socket
import ssl
import time
from collections.abc import Callable, Sequence
from contextlib import suppress

import paho.mqtt.client as mqtt
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode
from paho.mqtt.reasoncodes import ReasonCode

from protocol.errors import GpbError
from protocol.link.address import BrokerAddress
from protocol.link.tasks import mark_seen, wait_for_event
from protocol.link.tls import untrusted_error
from protocol.messages.status import KEEPALIVE_S
from protocol.topics import Publication, Received

TIMEOUT_S = 10  # for any answer from the broker; twice the keepalive
_DISCONNECT_TIMEOUT_S = 0.5  # DISCONNECT is two bytes; if they cannot be written, the broker has stopped reading
_PING_CHECK_S = 1.0  # as paho's own loop does
# Each read waits for the GIL while another thread computes. This outlasts a turn of the station's quick look,
# so a burst is read at full speed after it, and a flood still cannot hold the event loop.
_LONGEST_READ_S = 0.3
_REFUSED_LOGINS = ("Bad user name or password", "Not authorized")  # paho's names for CONNACK's codes 4 and 5


class LinkBroken(Exception):
    """The connection has failed, and another try may work."""


def check_event_loop() -> None:
    """Raise `GpbError` on an event loop that cannot watch a socket, as Windows's default one cannot."""
    loop = asyncio.get_running_loop()
    with socket.socket() as probe:
        try:
            loop.add_reader(probe, lambda: None)
        except NotImplementedError:
            raise GpbError(
                f"the MQTT client cannot run on {type(loop).__name__}, which has no add_reader; "
                "use asyncio.SelectorEventLoop"
            ) from None
        loop.remove_reader(probe)


class Client:
    """A client for one connection. After `open`, `read` must run beside every other method."""

    def __init__(self, address: BrokerAddress, identifier: str, will: Publication | None) -> None:
        self._address, self._loop = address, asyncio.get_running_loop()
        self._paho = paho = mqtt.Client(CallbackAPIVersion.VERSION2, identifier, reconnect_on_failure=False)
        if address.username is not None:
            paho.username_pw_set(address.username, address.password)
        if context := address.tls_context():
            paho.tls_set_context(context)
        if will:
            paho.will_set(will.topic, will.payload, qos=1, retain=True)
        self._socket: socket.socket | None = None
        self._readable, self._waiters = asyncio.Event(), set[asyncio.Event]()
        self._messages: list[mqtt.MQTTMessage] = []
        self._answers: dict[int | None, Sequence[ReasonCode]] = {}  # by packet identifier; CONNACK has none
        paho.on_connect = lambda _client, _data, _flags, code, _more: self._answers.update({None: [code]})
        paho.on_subscribe = paho.on_unsubscribe = lambda _c, _d, key, codes, _m: self._answers.update({key: codes})
        paho.on_message = lambda _client, _data, message: self._messages.append(message)

    async def open(self) -> None:
        """Open the socket and send CONNECT. A certificate that is not trusted raises `GpbError`."""
        address, paho = self._address, self._paho
        connecting = self._loop.run_in_executor(None, paho.connect, address.host, address.port, KEEPALIVE_S)
        try:
            await asyncio.shield(connecting)
        except ssl.SSLCertVerificationError as error:
            raise untrusted_error(str(address), error) from None
        except OSError as error:
            raise LinkBroken(str(error)) from None
        except asyncio.CancelledError:
            connecting.add_done_callback(self._close_unwanted)
            raise
        if not isinstance(link := paho.socket(), socket.socket):
            raise LinkBroken("it was closed at once")
        self._socket, paho.on_socket_close = link, lambda *_: self._unwatch_socket()
        self._loop.add_reader(link, self._readable.set)
        with suppress(OSError):  # the first read reports a connection that is already broken
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    async def read(self, on_message: Callable[[Received], None], turns_per_message: int) -> None:
        """Pass each message to `on_message` until the connection breaks.

        After each, the event loop gets `turns_per_message` turns, so that other tasks can keep up with a burst.
        """
        while True:
            await wait_for_event(self._readable, _PING_CHECK_S)
            deadline_s = time.monotonic() + _LONGEST_READ_S
            while self._read_a_packet(on_message) and time.monotonic() < deadline_s:
                for _ in range(turns_per_message):
                    await asyncio.sleep(0)
            if isinstance(self._socket, ssl.SSLSocket) and self._socket.pending():  # the loop cannot see these bytes
                self._loop.call_soon(self._readable.set)
            self._check(self._paho.loop_misc())

    async def log_in(self) -> None:
        """Wait for the broker to accept the connection. A refused login raises `GpbError`."""
        await self._until(lambda: None in self._answers)

    async def publish(self, publication: Publication, *, wait: bool) -> None:
        """Send a message. With `wait`, return once the socket has taken it, or at QoS 1 once the broker has."""
        sent = self._paho.publish(publication.topic, publication.payload, publication.qos, publication.retain)
        if wait or sent.rc:
            self._check(sent.rc)
            await self._until(sent.is_published)

    async def subscribe(self, filters: Sequence[str], qos: int) -> list[bool]:
        """Subscribe, and return whether each filter was granted. Answers keep their order (MQTT 3.1.1, 3.9.3-1)."""
        return [not code.is_failure for code in await self._ask(*self._paho.subscribe([(f, qos) for f in filters]))]

    async def unsubscribe(self, filters: Sequence[str]) -> None:
        await self._ask(*self._paho.unsubscribe(list(filters)))

    async def close(self) -> None:
        """Send DISCONNECT if the broker still reads, and close the socket whatever happens."""
        link = self._socket
        try:
            with suppress(LinkBroken):
                if link:
                    self._check(self._paho.disconnect())
                    await self._until(lambda: not self._socket, _DISCONNECT_TIMEOUT_S)
        finally:
            self._unwatch_socket()
            if link:
                link.close()

    def _read_a_packet(self, on_message: Callable[[Received], None]) -> bool:
        """Read the next packet if it has come, and return whether it was a message."""
        outcome = self._paho.loop_read()
        (code,) = self._answers.get(None, [None])
        if code is not None and code.getName() in _REFUSED_LOGINS:
            address = self._address
            who = f"the login of {address.username!r}" if address.username else "a login with no username"
            raise GpbError(f"{address} refused {who}; check GPB_USERNAME and GPB_PASSWORD")
        if code is not None and code.is_failure:
            raise LinkBroken(f"the broker said: {code}")
        messages, self._messages = self._messages, []
        for message in messages:
            on_message(Received(message.topic, bytes(message.payload), bool(message.retain)))
        if outcome or not messages:
            self._check(outcome)
        return bool(messages)

    async def _ask(self, outcome: MQTTErrorCode, number: int | None) -> Sequence[ReasonCode]:
        """Wait for the broker's answer to the request with this packet identifier, and return its codes."""
        self._check(outcome)
        await self._until(lambda: number in self._answers)
        return self._answers.pop(number)

    async def _until(self, condition: Callable[[], object], timeout_s: float = TIMEOUT_S) -> None:
        """Wait until `condition` holds. Raise `LinkBroken` if the socket closes or the time runs out first."""
        deadline_s, progress = self._loop.time() + timeout_s, asyncio.Event()
        self._waiters.add(progress)
        try:
            while not condition():
                if not self._socket or self._loop.time() >= deadline_s:
                    raise LinkBroken("the broker did not answer in time" if self._socket else "the connection was lost")
                await wait_for_event(progress, deadline_s - self._loop.time())
        finally:
            self._waiters.remove(progress)

    def _check(self, outcome: MQTTErrorCode) -> None:
        """Schedule what paho has left to write, and raise `LinkBroken` if the call to it has failed."""
        self._follow_progress()
        if outcome != MQTTErrorCode.MQTT_ERR_SUCCESS:
            raise LinkBroken(mqtt.error_string(outcome).rstrip("."))

    def _follow_progress(self) -> None:
        """Watch the socket for room while paho has bytes to write, and wake every task in `_until`."""
        if self._socket and self._paho.want_write():
            self._loop.add_writer(self._socket, self._write)
        elif self._socket:
            self._loop.remove_writer(self._socket)
        for waiter in self._waiters:
            waiter.set()

    def _write(self) -> None:
        self._paho.loop_write()  # on a failure paho closes the socket, which `read` then reports
        self._follow_progress()

    def _close_unwanted(self, connecting: "asyncio.Future[MQTTErrorCode]") -> None:
        """Close the socket of a connection attempt that ended after `open` was cancelled."""
        mark_seen(connecting)
        if link := self._paho.socket():
            link.close()

    def _unwatch_socket(self) -> None:
        """Take the socket off the event loop. This must be done before the socket is closed."""
        if self._socket:
            self._loop.remove_reader(self._socket)
            self._loop.remove_writer(self._socket)
        self._socket = self._paho.on_socket_close = None
        self._readable.set()
