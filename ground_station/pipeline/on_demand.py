"""The chain for a program that chooses for itself when to fit."""

from collections.abc import Sequence

from ground_station.pipeline.anomalies import AnomalyRegistry
from ground_station.pipeline.day import Day, ephemeris_for
from ground_station.pipeline.failures import noting_failure
from ground_station.pipeline.fitting import FitJob, Solutions
from ground_station.pipeline.messages import MessageFactory
from ground_station.pipeline.quick_look import QuickLook
from ground_station.threads import one_thread
from protocol.messages import Estimate, Polhode, Spin
from protocol.packets import Packet


class Pipeline:
    """One gyroscope's five stages. `latest` has the newest estimate of each.

    A stage that raises does not stop the others. It is in `failures` until a later run of it is done.
    """

    def __init__(self, craft: str, run: str, gyro: int | None, near_hz: float | None = None) -> None:
        self._factory = MessageFactory(craft, run, gyro)
        self._look = QuickLook(self._factory, near_hz)
        self._ephemerides: list[Polhode] = []
        self.latest, self.failures, self.alarms = self._look.latest, self._look.failures, self._look.alarms
        self.solutions, self.anomalies = Solutions(), AnomalyRegistry(self._factory)
        self.spins: list[Spin] = []  # from the last `add` or `accept`

    @one_thread()
    def add(self, items: Sequence[Packet | Polhode]) -> list[Estimate]:
        """Return the first three stages' estimates from these packets, which may come in any order."""
        self._ephemerides += [item for item in items if isinstance(item, Polhode)]
        estimates, self.spins = self._look.add([item for item in items if not isinstance(item, Polhode)])
        return estimates

    def fit_job(self, *, afresh: bool) -> FitJob:
        """Return the long fits over the sliding day, from the last result or `afresh`. It needs at least one packet."""
        frames, snapshots = (self._look.timelines[kind].day() for kind in ("frame", "snapshot"))
        day = Day(frames, snapshots, ephemeris_for(snapshots, self._ephemerides))
        return FitJob(self._factory, day, Solutions() if afresh else self.solutions.without_plots())

    @one_thread()
    def accept(self, solutions: Solutions) -> list[Estimate]:
        """Take in what a job's `run` returned, and return its estimates."""
        for stage in solutions.done:
            self.failures.pop(stage, None)
        self.failures |= solutions.failed
        estimates = solutions.estimates(self._factory)
        self.latest |= {estimate.stage: estimate for estimate in estimates}
        self.solutions, self.spins = self.solutions.followed_by(solutions), []
        if solutions.coherent:
            with noting_failure("anomalies", self.failures):
                self.anomalies.review(solutions.coherent)
            self.spins = self._look.follow(solutions.timing)
        return estimates
