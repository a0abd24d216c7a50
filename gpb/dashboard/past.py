"""Rows from a ground station's history, for the charts. The page never waits for them, and says what it lacks."""

import asyncio
import math
import socket
import time
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from http.client import HTTPConnection, HTTPException
from urllib.parse import urlencode

from pydantic import ValidationError

from protocol.messages import Model, Quality

_TIMEOUT_S = 60  # generous, since the page does not wait for the answer
_MOST_BYTES = 8_000_000  # several times a full answer
_MOST_KEPT = 64  # answers; each zoom and gyroscope asks new questions, so the memory needs a bound
_MOST_UNDER_WAY = 4  # as many as the station has reader threads
_LEAST_REST_S = 2.0  # before a question is asked again; trades fresh charts against load on the station
_REST_PER_SECOND = 30  # for each second that an answer took, so that a long run costs the station little


class Point(Model):
    time_s: float
    quality: Quality
    frequency_hz: float = 0
    frequency_sigma_hz: float = 0
    volts_per_rad: float = 0
    sigma_volts_per_rad: float = 0


class _Page(Model):
    rows: tuple[Point, ...] = ()
    error: str | None = None
    warnings: tuple[str, ...] = ()


@dataclass
class Answer:
    points: tuple[Point, ...] = ()
    lack: str | None = "Loading the history…"  # why there may be more points than these
    renew_s: float = 0.0  # infinite while it is being asked


class Past:
    """A cache of a station's answers, each renewed in the background when it is wanted and old."""

    def __init__(self, host: str) -> None:
        self._host = host
        self._answer_to = lru_cache(_MOST_KEPT)(lambda port, path: Answer())
        self._under_way: set[asyncio.Task[None]] = set()

    def answer(self, port: int, series: str, parameters: dict[str, object]) -> Answer:
        """Return the last answer, which is empty at first, and ask again if it is old."""
        path = f"/api/v1/series/{series}?{urlencode(parameters)}"
        answer = self._answer_to(port, path)
        if time.monotonic() >= answer.renew_s and len(self._under_way) < _MOST_UNDER_WAY:
            answer.renew_s = math.inf
            self._under_way.add(task := asyncio.create_task(self._renew(port, path, answer)))
            task.add_done_callback(self._under_way.discard)
        return answer

    async def _renew(self, port: int, path: str, answer: Answer) -> None:
        began_s = time.monotonic()
        connection = HTTPConnection(self._host, port, timeout=_TIMEOUT_S)
        try:
            page = await asyncio.to_thread(_ask, connection, path)
            cause = page.error or next(iter(page.warnings), None)
            answer.points, answer.lack = page.rows, cause and f"The history says: {cause}."
        except (OSError, HTTPException, ValidationError) as error:
            cause = getattr(error, "strerror", None) or "no proper answer came"
            answer.lack = f"The history on {self._host}:{port} cannot be read: {cause}."
        finally:
            if connection.sock:  # closing alone would leave a cancelled thread waiting
                with suppress(OSError):
                    connection.sock.shutdown(socket.SHUT_RDWR)
            connection.close()
        ended_s = time.monotonic()
        answer.renew_s = ended_s + max(_LEAST_REST_S, _REST_PER_SECOND * (ended_s - began_s))


def _ask(connection: HTTPConnection, path: str) -> _Page:
    connection.request("GET", path)
    return _Page.model_validate_json(connection.getresponse().read(_MOST_BYTES))
