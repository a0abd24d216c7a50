"""The anomaly registry. A step is one anomaly however many fits find it, and is withdrawn if later fits do not."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ground_station.estimators.coherent.fit import CoherentSolution
from ground_station.estimators.coherent.outcome import Timing
from ground_station.estimators.gaps import SpinState, steps_between
from ground_station.estimators.results import Change, Fit
from ground_station.pipeline.messages import MessageFactory
from protocol.messages import Anomaly, AnomalyKind, Estimate

# Kinds that one event can be taken for while there are few data after it.
_FAMILIES: dict[AnomalyKind, str] = {
    "frequency_step": "spin",
    "decay_step": "spin",
    "phase_step": "spin",
    "gain_step": "gain",
    "flux_change": "flux",
}
_SAME_TIME_S = 1800.0  # between intervals; early fits can misplace a weak step by some minutes
_SURE_OF_THE_KIND = 0.9  # a higher certainty gives fewer reports of the wrong kind, but later ones
_LIKELIER_KIND = 0.6  # over a half, so that the kind of a known step does not come and go
_LONGEST_WAIT_S = 3600.0  # after this, a step is reported as its likeliest kind
# Two things can pass for a step of up to this many sigmas: a turn of the clock's wander, which is small, and a sharp
# feature of the waveform, until a few laps of the polhode have shown it again.
_CLEAR_SIGMAS, _FEW_LAPS = 10.0, 4.0
_WANDER_SIZES = {"frequency_step": 4e-9, "decay_step": 5e-13}  # in Hz and Hz/s
_FADING_PART = 0.25  # a step in the oldest part of a sliding day was seen better by earlier fits
_OPEN_TO_REVISION_S = 14 * 3600.0  # three laps of the slowest polhode
_SEEN_WELL_S = 2 * 3600.0  # a step stays open to revision until fits have had this much data after it
_LONGEST_REACH_S = 26 * 3600.0  # no fit goes back further
# A known step is sent again if its sigma or its interval shrinks to this part, or its size moves by this many sigmas.
# Both keep the noise between fits from sending it at every update.
_BETTER = 0.7
_MOVED_SIGMAS = 3.0


@dataclass(frozen=True)
class RegistryState:
    in_reach: tuple[Anomaly, ...] = ()  # those that a later fit may still find or withdraw
    counts: Mapping[str, int] = field(default_factory=dict)  # of the ids given out, by family
    searched_s: tuple[float, float] | None = None  # the span of all the fits that overlap one another
    last: SpinState | None = None
    before_the_gap: SpinState | None = None

    @classmethod
    def inheriting(cls, anomalies: Sequence[Anomaly], last_fit: Estimate | None) -> "RegistryState":
        """Carry on from results whose state is not known."""
        searched_s = (last_fit.time_s - last_fit.span_s, last_fit.time_s) if last_fit and last_fit.span_s else None
        return cls(tuple(anomalies), Counter(anomaly.id.partition("-")[0] for anomaly in anomalies), searched_s)


class AnomalyRegistry:
    """One gyroscope's anomalies, kept up to date with the steps that each coherent fit finds."""

    def __init__(self, factory: MessageFactory, state: RegistryState | None = None) -> None:
        self._factory, state = factory, state or RegistryState()
        self.by_id = {anomaly.id: anomaly for anomaly in state.in_reach}
        self._counts = Counter(state.counts)
        self._searched_s, self._last, self._before_the_gap = state.searched_s, state.last, state.before_the_gap

    def state(self) -> RegistryState:
        in_reach = tuple(self._in_reach(self._searched_s[1] if self._searched_s else 0))
        return RegistryState(in_reach, dict(self._counts), self._searched_s, self._last, self._before_the_gap)

    def review(self, solution: CoherentSolution) -> list[Anomaly]:
        """Take in a coherent update. Return the anomalies that are new, better known or withdrawn."""
        fits = [(each.fit, each.timing) for each in (*solution.earlier, solution) if each.timing]
        return [anomaly for fit, timing in fits for anomaly in self._review(fit, timing)]

    def _review(self, fit: Fit, timing: Timing) -> list[Anomaly]:
        start_s, changes = timing.end_s - timing.model.span_s, list(timing.changes)
        if not self._searched_s or self._searched_s[1] < start_s:
            self._searched_s, self._before_the_gap = (start_s, start_s), self._last
        (first_s, until_s), from_s = self._searched_s, start_s
        if start_s > first_s + _SAME_TIME_S:
            fading_s = timing.end_s + float(np.quantile(timing.model.spin.knots_s, _FADING_PART))
            fading_s = max(fading_s, timing.end_s - _OPEN_TO_REVISION_S)
            from_s = max(start_s, min(fading_s, until_s - _SEEN_WELL_S))
        elif before := self._before_the_gap:
            from_s, changes = before.time_s, [*steps_between(before, SpinState.at_the_start(timing)), *changes]
        self._searched_s, self._last = (first_s, timing.end_s), SpinState.at_the_end(fit, timing)
        laps = timing.model.span_s * timing.lock.polhode_frequency_hz if timing.model.has_polhode else math.inf
        return self.enter(changes, from_s, timing.end_s, laps)

    def enter(self, changes: Sequence[Change], from_s: float, end_s: float, laps: float = math.inf) -> list[Anomaly]:
        """Enter one fit's changes, and return the anomalies to send. The fit decides only from `from_s` to `end_s`."""

        def is_judged(one: Anomaly | Change) -> bool:
            return from_s <= (one.earliest_s + one.latest_s) / 2 <= end_s

        in_reach = self._in_reach(end_s)
        matches = _matches(changes, in_reach)
        lost = [known for known in in_reach if known not in matches and is_judged(known) and not known.withdrawn]
        news = [known.model_copy(update={"withdrawn": True}) for known in lost]
        self.by_id |= {anomaly.id: anomaly for anomaly in news}
        # The known ones go first, since one that is narrowed may make room for a new one.
        for change, known in sorted(zip(changes, matches, strict=True), key=lambda pair: pair[1] is None):
            is_early = change.certainty < _SURE_OF_THE_KIND and end_s - change.latest_s < _LONGEST_WAIT_S
            is_early |= not _is_clear(change, laps)
            is_news = not known or known.withdrawn or _refines(change, known)
            if is_news and is_judged(known or change) and not is_early and not self._may_be_another(change, known):
                news.append(self._factory.anomaly(change, known.id if known else self._new_id(change)))
                self.by_id[news[-1].id] = news[-1]
        return news

    def _may_be_another(self, change: Change, known: Anomaly | None) -> bool:
        """Say whether another anomaly of this kind overlaps the change. They could be one step, counted twice."""
        others = (other for other in self.by_id.values() if other.kind == change.kind and other is not known)
        return any(_apart_s(other, change) == 0 and not other.withdrawn for other in others)

    def _in_reach(self, end_s: float) -> list[Anomaly]:
        return [known for known in self.by_id.values() if known.latest_s > end_s - _LONGEST_REACH_S]

    def _new_id(self, change: Change) -> str:
        """Return the next id of the change's family. It holds no time, so it survives a refit of the orbit."""
        family = _FAMILIES[change.kind]
        self._counts[family] += 1
        name = f"{family}-{self._factory.gyro or 0}-{self._counts[family]}"
        return self._new_id(change) if name in self.by_id else name


def _is_clear(change: Change, laps: float) -> bool:
    """Say whether a change stands out enough to be reported, in a fit of this many laps of the polhode."""
    if change.kind == "flux_change":
        return change.certainty > _SURE_OF_THE_KIND
    could_be_false = laps < _FEW_LAPS or abs(change.size) < _WANDER_SIZES.get(change.kind, 0)
    return abs(change.size) >= (_CLEAR_SIGMAS if could_be_false else 1) * change.size_sigma


def _matches(changes: Sequence[Change], anomalies: Sequence[Anomaly]) -> list[Anomaly | None]:
    """Return each change's anomaly, or None. The nearest pairs go first, so a new step never takes a neighbour's id."""
    pairs = [(_distance_s(known, change), place, known) for place, change in enumerate(changes) for known in anomalies]
    matches: list[Anomaly | None] = [None] * len(changes)
    for distance_s, place, known in sorted(pairs, key=lambda pair: pair[0]):
        if distance_s <= _SAME_TIME_S and not matches[place] and known not in matches:
            matches[place] = known
    return matches


def _distance_s(known: Anomaly, change: Change) -> float:
    """Return the time between their intervals, and a little more for another kind or a withdrawn one.

    A flux change can first look like any jump.
    """
    related = _FAMILIES[known.kind] == _FAMILIES[change.kind] or change.kind == "flux_change"
    return _apart_s(known, change) + (known.kind != change.kind) + 2 * known.withdrawn if related else math.inf


def _apart_s(known: Anomaly, change: Change) -> float:
    """Return the time between their intervals, which is zero if they overlap."""
    return max(known.earliest_s - change.latest_s, change.earliest_s - known.latest_s, 0.0)


def _refines(change: Change, known: Anomaly) -> bool:
    """Say whether the change differs enough from the known anomaly to be worth sending."""
    if change.kind != known.kind:
        return change.certainty > _LIKELIER_KIND
    narrower = change.latest_s - change.earliest_s < _BETTER * (known.latest_s - known.earliest_s)
    covers = change.earliest_s <= known.earliest_s and known.latest_s <= change.latest_s
    elsewhere = not covers and not known.earliest_s <= (change.earliest_s + change.latest_s) / 2 <= known.latest_s
    moved = abs(change.size - known.size) > _MOVED_SIGMAS * max(known.size_sigma, change.size_sigma)
    return narrower or elsewhere or moved or change.size_sigma < _BETTER * known.size_sigma
