"""The client ids under which the broker knows WebSocket subscribers.

A broker disconnects a client when another connects with its id (MQTT 3.1.1, 3.1.4-2), and NATS refuses ids that
hold a dot or a space. So the id that a subscriber chose never reaches it.
"""

import hmac
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from gpb.broker.subscriber import Connect


class Aliases:
    def __init__(self) -> None:
        self._key = secrets.token_bytes()  # so that no client of the TCP port can have the same id
        self._in_use: set[str] = set()

    @contextmanager
    def lend(self, connect: Connect) -> Iterator[Connect]:
        """Yield the CONNECT with an alias in place of its client id.

        An id gets the same alias each time, which keeps its stored session, unless that alias is connected now.
        """
        alias = hmac.new(self._key, connect.client_id.encode(), "sha256").hexdigest()
        if alias in self._in_use or not connect.client_id:
            # Nobody could come back to this one's session, so none is stored.
            alias, connect = secrets.token_hex(), replace(connect, clean_session=True)
        self._in_use.add(alias)
        try:
            yield replace(connect, client_id=alias)
        finally:
            self._in_use.remove(alias)
