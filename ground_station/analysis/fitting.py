"""The two long fits as one job, which can run in another process."""

from dataclasses import dataclass, replace

from ground_station.analysis.timeline import last_day
from ground_station.estimators.coherent.fit import CoherentSolution, coherent
from ground_station.estimators.nelder_mead.fit import SimplexSolution, nelder_mead
from ground_station.estimators.stretches.harmonics import calibrate
from ground_station.estimators.stretches.readings import Readings
from protocol.messages import Polhode


@dataclass(frozen=True)
class Solutions:
    nelder_mead: SimplexSolution | None = None
    coherent: CoherentSolution | None = None

    def without_plots(self) -> "Solutions":
        return Solutions(
            self.nelder_mead and replace(self.nelder_mead, search=None),
            self.coherent and replace(self.coherent, residuals=None),
        )


@dataclass(frozen=True)
class FitJob:
    """With no `previous`, the result is a pure function of the day's packets."""

    revision: int
    frames: Readings
    snapshots: Readings
    ephemeris: Polhode | None  # None skips nelder_mead
    previous: Solutions | None

    def run(self) -> Solutions:
        previous = self.previous or Solutions()
        frames, snapshots = calibrate(self.frames), calibrate(self.snapshots)
        # nelder_mead's day ends with the last snapshot, so a gap in the bursts does not wear it down.
        paper = self.ephemeris and nelder_mead(frames, snapshots, self.ephemeris, previous.nelder_mead)
        newest = max(int(r["start_sample"][-1]) for r in (self.frames, self.snapshots) if len(r))
        frames = frames[len(frames) - len(last_day(self.frames, newest)) :]
        snapshots = snapshots[len(snapshots) - len(last_day(self.snapshots, newest)) :]
        return Solutions(paper or None, coherent(frames, snapshots, previous.coherent))
