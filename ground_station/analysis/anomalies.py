"""Each step is one anomaly, however many fits find it."""

import math
from collections.abc import Iterable, Sequence

from ground_station.analysis.estimates import Author
from ground_station.estimators.results import Change
from protocol.messages import Anomaly, AnomalyKind

# Kinds that one event can be taken for while there are few data after it.
_FAMILIES: dict[AnomalyKind, str] = {
    "frequency_step": "spin",
    "decay_step": "spin",
    "phase_step": "spin",
    "gain_step": "gain",
    "flux_change": "flux",
}
_SAME_TIME_S = 1800.0  # between intervals; early fits can misplace a weak step by some minutes
_SURE_OF_THE_KIND = 0.9
_LONGEST_WAIT_S = 3600.0  # after this, a step is reported as its likeliest kind
_EDGE_S = 3 * 3600.0  # a step this near the start of a full day was seen better by an earlier fit
_FULL_DAY_S = 22 * 3600.0
# A known step is sent again if its sigma or its interval shrinks to this part, or its size moves by this many sigmas.
_BETTER = 0.7
_MOVED_SIGMAS = 3.0


class AnomalyBook:
    def __init__(self, author: Author) -> None:
        self._author = author
        self.by_id: dict[str, Anomaly] = {}

    def resume(self, anomalies: Iterable[Anomaly]) -> None:
        self.by_id |= {anomaly.id: anomaly for anomaly in anomalies}

    def enter(self, changes: Sequence[Change], start_s: float, end_s: float) -> list[Anomaly]:
        """From a fit over this span. Returns those that are new, or better known."""
        news: list[Anomaly] = []
        in_reach = [known for known in self.by_id.values() if known.latest_s > start_s - _SAME_TIME_S]
        pairs = zip(changes, _matches(changes, in_reach), strict=True)
        # The known ones go first, since one that is narrowed may make room for a new one.
        for change, known in sorted(pairs, key=lambda pair: pair[1] is None):
            is_early = change.certainty < _SURE_OF_THE_KIND and end_s - change.latest_s < _LONGEST_WAIT_S
            is_fading = bool(known) and end_s - start_s > _FULL_DAY_S and change.earliest_s - start_s < _EDGE_S
            is_news = not known or _refines(change, known)
            if is_news and not is_early and not is_fading and not self._may_be_another(change, known):
                news.append(self._author.anomaly(change, known.id if known else self._new_id(change)))
                self.by_id[news[-1].id] = news[-1]
        return news

    def _may_be_another(self, change: Change, known: Anomaly | None) -> bool:
        """Two of a kind whose intervals overlap could be one step, which a subscriber would count twice."""
        others = (other for other in self.by_id.values() if other.kind == change.kind and other is not known)
        return any(_apart_s(other, change) == 0 for other in others)

    def _new_id(self, change: Change) -> str:
        name = f"{_FAMILIES[change.kind]}-{self._author.gyro or 0}-{change.latest_s:.0f}"
        return f"{name}-{len(self.by_id)}" if name in self.by_id else name


def _matches(changes: Sequence[Change], anomalies: Sequence[Anomaly]) -> list[Anomaly | None]:
    """Which anomaly each change is. The nearest pairs go first, so a new step never takes its neighbour's id."""
    pairs = [(_distance_s(known, change), place, known) for place, change in enumerate(changes) for known in anomalies]
    matches: list[Anomaly | None] = [None] * len(changes)
    for distance_s, place, known in sorted(pairs, key=lambda pair: pair[0]):
        if distance_s <= _SAME_TIME_S and not matches[place] and known not in matches:
            matches[place] = known
    return matches


def _distance_s(known: Anomaly, change: Change) -> float:
    """Between their intervals, and a little more if the kinds differ. A flux change can first look like any jump."""
    related = _FAMILIES[known.kind] == _FAMILIES[change.kind] or change.kind == "flux_change"
    return _apart_s(known, change) + (0.0 if known.kind == change.kind else 1.0) if related else math.inf


def _apart_s(known: Anomaly, change: Change) -> float:
    """Zero if their intervals overlap."""
    return max(known.earliest_s - change.latest_s, change.earliest_s - known.latest_s, 0.0)


def _refines(change: Change, known: Anomaly) -> bool:
    if change.kind != known.kind:
        return change.certainty >= _SURE_OF_THE_KIND
    narrower = change.latest_s - change.earliest_s < _BETTER * (known.latest_s - known.earliest_s)
    elsewhere = _apart_s(known, change) > 0
    moved = abs(change.size - known.size) > _MOVED_SIGMAS * max(known.size_sigma, change.size_sigma)
    return narrower or elsewhere or moved or change.size_sigma < _BETTER * known.size_sigma
