"""The user's own Mosquitto as the broker, for clients that need MQTT 5 or shared subscriptions."""

import os
import re
import shutil
import textwrap
from pathlib import Path

import psutil

from gpb.broker.server import MAX_MESSAGE_BYTES, Server
from protocol.errors import GpbError

MAX_QUEUED = 100_000  # messages for one client. At the usual 1000, a fast mission drops a slow subscriber's silently
_USUAL_FOLDERS = ["/usr/sbin", "/usr/local/sbin", "/opt/homebrew/sbin", "C:/Program Files/mosquitto"]  # seldom on PATH


class Mosquitto(Server):
    @staticmethod
    def find() -> str:
        if program := shutil.which("mosquitto", path=os.pathsep.join([*os.get_exec_path(), *_USUAL_FOLDERS])):
            return program
        raise GpbError(
            "Mosquitto is not installed. Get it with `apt install mosquitto` or `brew install mosquitto`,"
            " or from https://mosquitto.org/download"
        )

    def _settings(self, folder: Path, host: str, port: int, websocket_port: int) -> str:
        # Any web page can reach a WebSocket port. Unlike `topic`, a `pattern` also covers clients with a username.
        (rules := folder / "read-only.acl").write_text("pattern read #\n", encoding="utf-8")
        # Started as root, it would otherwise become a user who cannot read this folder.
        settings = f"""
            user {psutil.Process().username()}
            per_listener_settings true
            set_tcp_nodelay true
            max_packet_size {MAX_MESSAGE_BYTES}
            max_queued_messages {MAX_QUEUED}
            connection_messages false
            log_timestamp false

            listener {port} {host}
            allow_anonymous true

            listener {websocket_port} {host}
            protocol websockets
            socket_domain {"ipv6" if ":" in host else "ipv4"}
            allow_anonymous true
            acl_file {rules}
        """
        return textwrap.dedent(settings)

    def _read(self, line: str) -> None:
        if not self._last_message.startswith("Error"):  # the first names the cause
            self._last_message = line
        self._is_listening |= bool(re.fullmatch(r"mosquitto version \S+ running", line))
