"""Deciding which packets are believed: those of the trusted run that are not from the future."""

import math

from ground_station.ingest.holder import Holder, Presence
from ground_station.ingest.inbox import Arrival
from ground_station.ingest.store import Store

_PAST_STATUS_S = 600  # the spacecraft announces its clock at least every 300 mission seconds
_PAST_NEWEST_S = 7200  # with no spacecraft to ask: longer than the guide star is ever in view
_HOLD_S = 2.0  # for the status that would explain a packet
_WITNESSES = 3  # one or two stray packets must not move the clock or the run
_MAX_HELD = 1024  # twice what the spacecraft has in flight


class Gate:
    """A check of each packet's run and time, against the spacecraft's status or else several packets that agree."""

    def __init__(self, store: Store, holder: Holder) -> None:
        self._store, self._holder = store, holder
        self._believed: tuple[str | None, float] = (None, 0.0)  # a run, and how far its packets have vouched for it
        self._held: list[Arrival] = []

    def sort(self, arrivals: list[Arrival], now_s: float) -> tuple[list[Arrival], list[tuple[Arrival, str]]]:
        """Return the accepted arrivals, and the refused ones with their reasons. A doubtful one is held for a while.

        They are judged in order of time, so that each can vouch for the next. The accepted ones are all of the run that
        is open afterwards. They keep their order of arrival, since of two packets under one index the first must stay.
        """
        waiting = self._held + arrivals
        if waiting and self._holder.presence is not Presence.TALKING:
            self._follow_witnesses(waiting)
        believed: set[int] = set()
        held: set[int] = set()
        refused = []
        for place, arrival in sorted(enumerate(waiting), key=lambda pair: pair[1].start_sample):
            reason = self._reason_to_refuse(arrival)
            if reason is None:
                believed.add(place)
                self._believe_until(arrival.time_s)
            elif now_s - arrival.at_s < _HOLD_S and len(held) < _MAX_HELD:
                held.add(place)
            else:
                refused.append((arrival, reason))
        overtaking = _overtaking(waiting, believed, held)
        self._held = [waiting[place] for place in sorted(held | overtaking)]
        return [waiting[place] for place in sorted(believed - overtaking)], refused

    @property
    def _newest_s(self) -> float:
        run, believed_s = self._believed
        return max(believed_s if run == self._store.run else 0.0, self._store.newest_s or 0.0)

    def _believe_until(self, time_s: float) -> None:
        self._believed = self._store.run, max(self._newest_s, time_s)

    def _reason_to_refuse(self, arrival: Arrival) -> str | None:
        if arrival.item.run != self._store.run:
            return f"of another run, {arrival.item.run}"
        announced_s = self._holder.spacecraft.mission_time_s if self._holder.spacecraft else 0.0
        margin_s = _PAST_STATUS_S if self._holder.presence is Presence.TALKING else _PAST_NEWEST_S
        ahead_s = arrival.time_s - max(announced_s, self._newest_s)
        return f"{ahead_s / 3600:.1f} h in the future" if ahead_s > margin_s else None

    def _follow_witnesses(self, waiting: list[Arrival]) -> None:
        """Take the run and the time from several packets that agree, when no spacecraft is talking."""
        if not (packets := [arrival for arrival in waiting if arrival.stream.is_packet]):
            return
        if self._store.run is None:
            self._holder.follow_witnesses(packets[0].item.run)
        # Another run takes over only when this one has nothing waiting, so that none of its packets is dropped.
        run = next((a.item.run for a in packets if a.item.run == self._store.run), packets[-1].item.run)
        times_s = sorted({arrival.time_s for arrival in packets if arrival.item.run == run})
        groups = zip(times_s, times_s[_WITNESSES - 1 :], strict=False)
        if agreed_s := [first_s for first_s, last_s in groups if last_s - first_s <= _PAST_NEWEST_S]:
            self._holder.follow_witnesses(run)
            if run == self._store.run:
                self._believe_until(agreed_s[-1])


def _overtaking(waiting: list[Arrival], believed: set[int], held: set[int]) -> set[int]:
    """Return the places of accepted packets that came after a held one with their index. They are held with it."""
    if not held:
        return set()
    names = [(arrival.item.run, arrival.stream, arrival.item.index) for arrival in waiting]
    first_held = {names[place]: place for place in sorted(held, reverse=True)}
    return {place for place in believed if place > first_held.get(names[place], math.inf)}
