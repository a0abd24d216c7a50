"""Catching and logging a stage's failure, so that it touches no other stage."""

import logging
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple

log = logging.getLogger(__name__)

ANALYSIS = "analysis"  # among the failures, the name for a fault outside any one stage


class Failure(NamedTuple):
    cause: str  # one line, for users
    trace: str = ""  # for the log

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        first_line = str(error).partition("\n")[0]
        return cls(f"{type(error).__name__}: {first_line:.200}", "".join(traceback.format_exception(error)))


@contextmanager
def noting_failure(stage: str, failures: dict[str, Failure]) -> Iterator[None]:
    """Run a stage. It is in `failures` afterwards if it raised, and otherwise not."""
    failures.pop(stage, None)
    try:
        yield
    except Exception as error:
        failures[stage] = Failure.of(error)


class FailureLog:
    """A log that writes each failure once, however often its stage is tried again."""

    def __init__(self) -> None:
        self._logged: set[tuple[int, str, str]] = set()

    def note(self, failures: Mapping[tuple[int, str], Failure]) -> None:
        """Log the new failures. `failures` is all that hold now, by gyroscope and stage."""
        traces = {(gyro, stage, failure.cause): failure.trace for (gyro, stage), failure in failures.items()}
        for gyro, stage, cause in traces.keys() - self._logged:
            log.error("%s failed on gyroscope %d: %s\n%s", stage, gyro, cause, traces[gyro, stage, cause])
        self._logged = set(traces)
