"""Bounding the QoS 1 and 2 messages that NATS holds for subscribers that do not take them.

NATS's own limits will not do. It can expire a session only after a time, in which a fast mission sends any amount.
A size limit on its stream drops messages silently, and a session that had 1024 of those in flight never gets another.
"""

import base64
import json
import logging
import socket
from collections import Counter
from typing import Any

from gpb.broker.nats import Nats
from gpb.broker.server import TIMEOUT_S, visit
from gpb.runtime.network import LOOPBACK

log = logging.getLogger(__name__)

MAX_BACKLOG_BYTES = 64 << 20  # a sixteenth of the store, which leaves room for what comes between two checks
_MESSAGES = "$MQTT_msgs"  # the stream that keeps a message until every subscriber has acknowledged it
_SESSIONS = "$MQTT_sess"
_REPLY = "$gpb.reply"  # subjects are MQTT topics too, and the "$" hides one from wildcards


def limit_backlog(server: Nats) -> None:
    """End the sessions that are furthest behind, if the backlog is over its limit."""
    if _ask(server, f"STREAM.INFO.{_MESSAGES}")["state"]["bytes"] <= MAX_BACKLOG_BYTES:
        return
    waiting = _waiting_by_session(server)
    most = max(waiting.values(), default=0)
    # Sessions share the stored messages, so ending only the last of several that are far behind would free nothing.
    for session in (session for session, count in waiting.items() if count > most / 2):
        stored = _ask(server, f"STREAM.MSG.GET.{_SESSIONS}", last_by_subj=f"$MQTT.sess.{session}")
        client_id = json.loads(base64.b64decode(stored["message"]["data"]))["id"]
        visit(server.address, client_id)  # a clean session under its id discards the stored one (MQTT 3.1.1, 3.1.2-6)
        log.warning(
            "the embedded broker ended the session of client %.80r, which had not taken %d messages",
            client_id,
            waiting[session],
        )


def _waiting_by_session(server: Nats) -> Counter[str]:
    """Count the messages that each session has yet to acknowledge. Each of its filters is a JetStream consumer."""
    waiting, offset = Counter[str](), 0
    while page := _ask(server, f"CONSUMER.LIST.{_MESSAGES}", offset=offset)["consumers"]:
        offset += len(page)
        for consumer in page:
            waiting[consumer["name"].partition("_")[0]] += consumer["num_pending"] + consumer["num_ack_pending"]
    return waiting


def _ask(server: Nats, subject: str, **request: object) -> Any:
    """Make one request of the JetStream API, in NATS's own protocol."""
    body = json.dumps(request)
    with socket.create_connection((LOOPBACK, server.nats_port), TIMEOUT_S) as link, link.makefile("rb") as lines:
        link.sendall(f"CONNECT {{}}\r\nSUB {_REPLY} 1\r\n".encode())
        link.sendall(f"PUB $JS.API.{subject} {_REPLY} {len(body)}\r\n{body}\r\n".encode())
        whole = (line for line in lines if line.startswith(b"{") and line.endswith(b"\n"))
        answer = json.loads(next(whole, b'{"error": "no answer"}'))
    if "error" in answer:
        raise ConnectionError(f"{subject} failed: {answer['error']}")
    return answer
