"""Flying a study: one job for each gyroscope of each seed, on any executor."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, as_completed
from contextlib import ExitStack
from copy import deepcopy
from itertools import islice
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

from loky import ProcessPoolExecutor, cpu_count

from gpb.display.terminal import progress_bar
from gpb.paper import solve
from gpb.scenarios import scenario_for
from gpb.study.scores import Failure, Scores
from ground_station.offline import Analysis
from ground_station.threads import ONE_THREAD, one_thread
from protocol.errors import GpbError
from protocol.messages import STAGES, Stage
from protocol.recording import Recording
from spacecraft_sim.scenario import Scenario
from spacecraft_sim.simulator import Simulator

T = TypeVar("T")
Estimator: TypeAlias = Callable[[Recording], Iterable[tuple[float, float, float]]]
_Setting: TypeAlias = str | Path | Mapping[str, Any] | Scenario

PAPER = "paper"
_MOST_HOURS = 2400  # each job holds its whole recording
_MOST_PER_HOUR = 3600  # estimates from a user's function; a limit ends one that would never stop
_MOST_HZ = 1e9  # far beyond any answer, and small enough to square


def score(
    scenario: _Setting | Callable[[int], _Setting],
    seeds: int | Iterable[int],
    hours: float = 24,
    gyros: Sequence[int] | None = None,
    estimators: Mapping[str, Estimator] | None = None,
    executor: Executor | None = None,
) -> Scores:
    """Judge the five stages, the paper's chain and these `estimators` against the truth.

    `scenario` may be a function from a seed to one. A number of `seeds` means those from 0.
    """
    if not 0 < hours <= _MOST_HOURS:
        raise GpbError(f"hours must be above 0 and at most {_MOST_HOURS}, and not {hours!r}")
    for name, function in (estimators or {}).items():
        if name in (*STAGES, PAPER) or not isinstance(name, str) or not callable(function):
            raise GpbError(f"the estimator {name!r} must be a function, under a name that is not one of our stages'")
    jobs = []
    for seed in range(seeds) if isinstance(seeds, int) else seeds:
        setting = scenario(seed) if callable(scenario) else scenario
        own = Simulator(setting if isinstance(setting, Scenario) else scenario_for(setting, None, None), seed)
        if absent := set(gyros or ()) - set(own.gyros):
            raise GpbError(f"the scenario has no gyroscope {absent.pop()!r}")
        jobs += [
            (own.scenario, own.seed, gyro, hours, dict(estimators or {})) for gyro in dict.fromkeys(gyros or own.gyros)
        ]
    return Scores.joined(run_each(_score_one, jobs, executor))


def run_each(work: Callable[..., T], jobs: Sequence[Sequence[Any]], executor: Executor | None = None) -> list[T]:
    """Return `work(*job)` for each job, and show the progress. By default they run on this machine's cores."""
    with ExitStack() as stack, progress_bar("scoring") as progress:
        if not executor:
            executor = own = ProcessPoolExecutor(max(min(cpu_count(), len(jobs)), 1), env=ONE_THREAD)
            stack.callback(own.shutdown, kill_workers=True)
        futures = [executor.submit(work, *job) for job in jobs]
        try:
            for done, future in enumerate(as_completed(futures), 1):
                future.result()
                progress(done / len(jobs))
        except Exception as error:  # as when a worker is lost, or lacks a module
            raise GpbError(f"a job of the study could not be run: {type(error).__name__}: {error}") from error
        finally:
            for future in futures:
                future.cancel()
        return [future.result() for future in futures]


@one_thread()
def _score_one(scenario: Scenario, seed: int, gyro: int, hours: float, estimators: Mapping[str, Estimator]) -> Scores:
    simulator = Simulator(scenario, seed)
    recording = simulator.recording(gyro, hours)

    def row(name: str, judge: Stage, time_s: float, hz: float, sigma_hz: float, quality: str = "ok") -> tuple[Any, ...]:
        return seed, gyro, name, time_s, hz - simulator.true_frequency_hz(gyro, judge, time_s), sigma_hz, quality

    analysis = Analysis(recording, keeps_spins=False)
    last = {(one.stage, one.time_s): one for one in analysis.estimates()}.values()
    rows = [row(e.stage, e.stage, e.time_s, e.frequency_hz, e.frequency_sigma_hz, e.quality) for e in last]
    rows.sort(key=lambda one: (STAGES.index(one[2]), one[3]))
    failures = [Failure(seed, gyro, stage, failure.cause) for stage, failure in analysis.failures.items()]
    for name, function in {PAPER: _the_papers_chain, **estimators}.items():
        try:
            # Each gets a copy, so that one which writes into its recording spoils no other's.
            rows += [row(name, "coherent", *one) for one in sorted(_checked(function(deepcopy(recording)), hours))]
        except (Exception, SystemExit) as error:
            cause = str(error) if isinstance(error, GpbError) else f"{type(error).__name__}: {error}"
            failures.append(Failure(seed, gyro, name, cause[:200]))
    return Scores(rows, failures)


def _the_papers_chain(recording: Recording) -> Iterator[tuple[float, float, float]]:
    yield solve(recording)[:3]


def _checked(yielded: Iterable[Any], hours: float) -> Iterator[tuple[float, float, float]]:
    most = math.ceil(hours) * _MOST_PER_HOUR
    if not 0 < len(estimates := list(islice(yielded, most + 1))) <= most:
        raise GpbError(f"it yielded more than {most:,} estimates" if estimates else "it yielded nothing")
    for estimate in estimates:
        try:
            time_s, frequency_hz, sigma_hz = (value * 1.0 for value in estimate)  # which refuses text
            is_sound = 0 <= time_s <= 3600 * hours and abs(frequency_hz) < _MOST_HZ and 0 < sigma_hz < _MOST_HZ
            numbers = float(time_s), float(frequency_hz), float(sigma_hz)
        except (TypeError, ValueError):
            is_sound = False
        if not is_sound:
            raise GpbError(
                f"it yielded {estimate!r:.80}, and not a time in the recording, a frequency and a positive sigma"
            )
        yield numbers
