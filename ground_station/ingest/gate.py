"""Deciding which messages are believed: those of the current run that are not from the future."""

import math

from ground_station.ingest.arrival import Arrival
from protocol.instrument import SAMPLE_RATE_HZ, STRETCH_SAMPLES
from protocol.messages import SpacecraftStatus

SILENT_AFTER_S = 5.0
_PAST_STATUS_S = 600  # the spacecraft announces its clock at least every 300 mission seconds
_PAST_NEWEST_S = 7200  # with no spacecraft to ask: longer than the guide star is ever in view
_HOLD_S = 2.0  # for the status that would explain a packet
_WITNESSES = 3  # one or two stray packets must not move the clock or the run
_MAX_HELD = 1024  # twice what the spacecraft has in flight


class Gate:
    """The spacecraft's status names the run and the time. With no spacecraft, several packets that agree do."""

    def __init__(self) -> None:
        self.run: str | None = None
        self.newest_s = 0.0
        self.spacecraft: SpacecraftStatus | None = None
        self._heard_s = -math.inf
        self._listed_until_s = 0.0
        self._held: list[Arrival] = []

    def online(self, now_s: float) -> bool:
        return bool(self.spacecraft and self.spacecraft.online) and now_s - self._heard_s < SILENT_AFTER_S

    def listed_until_s(self, now_s: float) -> float:
        """Every packet that starts before this time is in the spacecraft's list of what it has made."""
        if self.spacecraft and self.online(now_s) and not self.spacecraft.finished:
            return self._listed_until_s - STRETCH_SAMPLES / SAMPLE_RATE_HZ
        return math.inf

    def hear(self, status: SpacecraftStatus, now_s: float) -> None:
        known = self.spacecraft
        if known and status.boot == known.boot and status.run != known.run:
            return  # one start flies one run, so this is damaged
        if not status.online:
            if known and status.boot == known.boot:
                # A last will holds the values of long ago; a farewell holds the final ones.
                later = not status.last_will and status.mission_time_s >= known.mission_time_s
                self.spacecraft = status if later else known.model_copy(update={"online": False})
            elif not known and status.run == self.run and not status.last_will:
                self.spacecraft = status
        # Two spacecraft under one name must not take turns: the first keeps it while it talks.
        elif not known or status.run == known.run or not known.online or now_s - self._heard_s > _HOLD_S:
            self._adopt(status.run)
            # A status gives the clock before that step's packets are made, so it lists all up to the one before.
            self._listed_until_s = known.mission_time_s if known and known.boot == status.boot else 0.0
            self.spacecraft, self._heard_s = status, now_s

    def sort(self, arrivals: list[Arrival], now_s: float) -> tuple[list[Arrival], list[tuple[Arrival, str]]]:
        """Those believed, all of the run in `self.run` afterwards, and those given up on, with the reason.

        They are judged in order of time, so that each can vouch for the next. The believed are returned in order of
        arrival, since of two packets under one index the first must stay.
        """
        waiting = self._held + arrivals
        if waiting and not self.online(now_s):
            self._follow_witnesses(waiting)
        believed: set[int] = set()
        held: set[int] = set()
        refused = []
        for place, arrival in sorted(enumerate(waiting), key=lambda pair: pair[1].start_sample):
            reason = self._objection(arrival, now_s)
            if reason is None:
                believed.add(place)
                self.newest_s = max(self.newest_s, arrival.time_s)
            elif now_s - arrival.at_s < _HOLD_S and len(held) < _MAX_HELD:
                held.add(place)
            else:
                refused.append((arrival, reason))
        overtaking = _overtaking(waiting, believed, held)
        self._held = [waiting[place] for place in sorted(held | overtaking)]
        return [waiting[place] for place in sorted(believed - overtaking)], refused

    def _adopt(self, run: str) -> None:
        if run != self.run:
            self.run, self.newest_s, self.spacecraft = run, 0.0, None

    def _objection(self, arrival: Arrival, now_s: float) -> str | None:
        if arrival.item.run != self.run:
            return f"of another run, {arrival.item.run}"
        announced_s = self.spacecraft.mission_time_s if self.spacecraft else 0.0
        margin_s = _PAST_STATUS_S if self.online(now_s) else _PAST_NEWEST_S
        ahead_s = arrival.time_s - max(announced_s, self.newest_s)
        return f"{ahead_s / 3600:.1f} h in the future" if ahead_s > margin_s else None

    def _follow_witnesses(self, waiting: list[Arrival]) -> None:
        packets = [arrival for arrival in waiting if arrival.stream.is_packet]
        if packets and self.run is None:
            self._adopt(packets[0].item.run)
        # Another run takes over only when this one has nothing waiting, so that none of its packets is dropped.
        run = self.run if any(a.item.run == self.run for a in packets) or not packets else packets[-1].item.run
        times_s = sorted({arrival.time_s for arrival in packets if arrival.item.run == run})
        groups = zip(times_s, times_s[_WITNESSES - 1 :], strict=False)
        if run and (agreed_s := [first_s for first_s, last_s in groups if last_s - first_s <= _PAST_NEWEST_S]):
            self._adopt(run)
            self.newest_s = max(self.newest_s, agreed_s[-1])


def _overtaking(waiting: list[Arrival], believed: set[int], held: set[int]) -> set[int]:
    """The places of believed packets that came after a held one with their index. They wait for its verdict."""
    if not held:
        return set()
    names = [(arrival.item.run, arrival.stream, arrival.item.index) for arrival in waiting]
    first_held = {names[place]: place for place in sorted(held, reverse=True)}
    return {place for place in believed if place > first_held.get(names[place], math.inf)}
