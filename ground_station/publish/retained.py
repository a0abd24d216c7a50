"""The newest value on each topic, which the broker keeps for late subscribers."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from protocol.topics import Publication


class Dated(NamedTuple):
    publication: Publication
    time_s: float = math.inf  # for a message that is current whenever it is made


class Retained:
    def __init__(self) -> None:
        self._newest: dict[str, Dated] = {}

    def __contains__(self, topic: str) -> bool:
        return topic in self._newest

    def offer(self, messages: Sequence[Dated]) -> list[Publication]:
        """Return all the publications, with only the newest on each topic retained. A late one is never retained."""
        publications = [message.publication for message in messages]
        winners = {}
        for position, message in enumerate(messages):
            topic = message.publication.topic
            if message.time_s >= self._newest.get(topic, message).time_s:
                self._newest[topic], winners[topic] = message, position
        for position in winners.values():
            publications[position] = publications[position]._replace(retain=True)
        return publications

    def again(self) -> list[Publication]:
        return [message.publication._replace(retain=True) for message in self._newest.values()]
