"""One process of an MQTT broker, with a temporary folder of its own. Clauses are those of MQTT 3.1.1."""

import secrets
import socket
import time
from abc import ABC, abstractmethod
from contextlib import ExitStack
from pathlib import Path

from gpb.broker.subscriber import Connect
from gpb.broker.wire import Kind, Packet, number_field, text_field
from gpb.runtime.network import reachable
from gpb.runtime.processes import Children
from protocol.errors import GpbError

MAX_MESSAGE_BYTES = 1 << 20  # NATS's default
_START_TIMEOUT_S = 20  # generous, for a busy machine; a server that fails is noticed at once
TIMEOUT_S = 10  # as long as the services wait, so a slower broker is of no use to them either
_PROBE_TOPIC = "$gpb/health"  # a filter that begins with a wildcard does not match it (4.7.2-1)
_QOS_1_RETAINED = 0b0011  # 3.3.1
_PACKET_ID = number_field(1)  # any but zero would do (2.3.1-1)


class Server(ABC):
    """A server that has passed a probe. Making one raises `GpbError`, with the bare cause, if it does not start."""

    def __init__(self, program: str, host: str, port: int, websocket_port: int) -> None:
        self.address = (reachable(host), port)
        self._is_listening, self._last_message = False, ""
        self._lasting_failure: str | None = None  # of a process that runs on
        with ExitStack() as stack:
            try:
                # It has nothing to save, and would wait for a subscriber that has stopped reading.
                children = stack.enter_context(Children("gpb-broker-", patience_s=0))
                path = children.folder / "broker.conf"
                path.write_text(self._settings(children.folder, host, port, websocket_port), encoding="utf-8")
                self.process = children.start([program, "-c", str(path)], self._read)
            except OSError as error:
                raise GpbError(f"cannot set it up in the temporary folder: {error.strerror}") from None
            self._wait_until_ready()
            self.close = stack.pop_all().close

    def failure(self) -> str | None:
        """Say why this server will never work again, if that is certain."""
        if self.process.poll() is None:
            return self._lasting_failure
        self.process.last_line()  # which waits until the log has been read
        ending = f"it ended with status {self.process.returncode}"
        return f"{ending}: {self._last_message}" if self.process.returncode > 0 else ending

    @abstractmethod
    def _settings(self, folder: Path, host: str, port: int, websocket_port: int) -> str:
        """Return the text of the configuration file."""

    @abstractmethod
    def _read(self, line: str) -> None:
        """Take note of a line of the log."""

    def _wait_until_ready(self) -> None:
        deadline_s = time.monotonic() + _START_TIMEOUT_S
        while not self._is_listening:
            if self.failure() or time.monotonic() > deadline_s:
                raise GpbError(self.failure() or f"it did not listen within {_START_TIMEOUT_S} s")
            time.sleep(0.01)
        try:
            probe(self.address)
        except OSError as error:
            raise GpbError(self.failure() or str(error)) from None


def probe(address: tuple[str, int]) -> None:
    """Check that the broker takes a client and a retained message."""
    # It is empty, and so is not kept (3.3.1-10): NATS would send a kept one even to a new subscriber of "#".
    publish = Packet(Kind.PUBLISH, _QOS_1_RETAINED, text_field(_PROBE_TOPIC) + _PACKET_ID)
    visit(address, f"gpb-probe-{secrets.token_hex(4)}", (publish, Packet(Kind.PUBACK, body=_PACKET_ID)))


def visit(address: tuple[str, int], client_id: str, *exchanges: tuple[Packet, Packet]) -> None:
    """Open a clean session, send each packet and expect its answer, and disconnect. A failure raises `OSError`."""
    connect = Connect(client_id, clean_session=True, keepalive_s=TIMEOUT_S).packet()
    with socket.create_connection(address, TIMEOUT_S) as link, link.makefile("rb") as answers:
        for request, acceptance in [(connect, Packet(Kind.CONNACK, body=bytes(2))), *exchanges]:
            link.sendall(bytes(request))
            if answers.read(len(bytes(acceptance))) != bytes(acceptance):
                raise ConnectionError(f"it refused a {Kind(request.kind).name}")
        link.sendall(bytes(Packet(Kind.DISCONNECT)))
