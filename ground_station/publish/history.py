"""The history topic: a bounded record of one gyroscope's estimates."""

from ground_station.analysis.stages import STAGES
from protocol.messages import Estimate, History, Stage, Track
from protocol.thinning import Thinned

_SWING_S = 8 * 3600  # longer than the slowest polhode period
_SWING_INTERVAL_S = 60

_Value = tuple[float, float, bool]


def _track(points: list[tuple[float, _Value]]) -> Track:
    return Track(
        time_s=[time_s for time_s, _ in points],
        frequency_hz=[value[0] for _, value in points],
        frequency_sigma_hz=[value[1] for _, value in points],
        ok=[value[2] for _, value in points],
    )


class HistoryKeeper:
    def __init__(self, saved: History | None = None) -> None:
        self._stages: dict[Stage, Thinned[_Value]] = {stage.name: Thinned() for stage in STAGES}
        self._swing: dict[int, tuple[float, _Value]] = {}
        self.changed = False
        for stage, track in saved.stages.items() if saved else ():
            for time_s, hz, sigma_hz, ok in zip(
                track.time_s, track.frequency_hz, track.frequency_sigma_hz, track.ok, strict=True
            ):
                self._stages[stage].add(time_s, (hz, sigma_hz, ok))

    def add(self, estimate: Estimate) -> None:
        time_s, value = (
            estimate.time_s,
            (estimate.frequency_hz, estimate.frequency_sigma_hz, estimate.quality == "ok"),
        )
        self._stages[estimate.stage].add(time_s, value)
        if estimate.stage == "phase_difference":
            key = int(time_s // _SWING_INTERVAL_S)
            self._swing[key] = min(self._swing.get(key, (time_s, value)), (time_s, value))
        self.changed = True

    def message(self, craft: str, run: str, gyro: int) -> History:
        self.changed = False
        oldest = max(self._swing, default=0) - _SWING_S // _SWING_INTERVAL_S
        self._swing = {key: self._swing[key] for key in sorted(self._swing) if key > oldest}
        return History(
            craft=craft,
            run=run,
            gyro=gyro,
            stages={stage: _track(kept.points()) for stage, kept in self._stages.items()},
            swing=_track(list(self._swing.values())),
        )
