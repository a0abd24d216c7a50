"""A study's rows, and their summary."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from gpb.display.units import format_hz
from protocol.messages import STAGE_KINDS

COLUMNS = {
    "seed": int,
    "gyro": int,
    "stage": object,
    "time_s": float,
    "error_hz": float,
    "sigma_hz": float,
    "quality": object,
}
SUMMARY_COLUMNS = ("stage", "judged against", "estimates", "ok", "rms error", "worst", "within 2σ", "worst in σ")


class Failure(NamedTuple):
    """Why a stage gave no result, or not all of them, on one gyroscope of one seed."""

    seed: int
    gyro: int
    stage: str
    cause: str

    def __str__(self) -> str:
        return f"seed {self.seed}, gyroscope {self.gyro}: {self.stage} failed: {self.cause}"


class Scores(dict[str, NDArray[Any]]):
    """An array for each of `COLUMNS`, with a row for each estimate."""

    def __init__(self, rows: Sequence[tuple[Any, ...]] = (), failures: Iterable[Failure] = ()) -> None:
        super().__init__(
            {name: np.array([row[k] for row in rows], kind) for k, (name, kind) in enumerate(COLUMNS.items())}
        )
        self.failures = list(failures)

    @classmethod
    def joined(cls, parts: Sequence["Scores"]) -> Self:
        whole = cls(failures=(failure for part in parts for failure in part.failures))
        whole.update({name: np.concatenate([whole[name], *(part[name] for part in parts)]) for name in COLUMNS})
        return whole

    @property
    def stages(self) -> list[str]:
        return list(dict.fromkeys([*self["stage"], *(failure.stage for failure in self.failures)]))

    def errors(self, stage: str) -> tuple[NDArray[Any], ...]:
        """Return the times, the errors and the sigmas of a stage's `ok` rows."""
        rows = np.logical_and(self["stage"] == stage, self["quality"] == "ok")
        return self["time_s"][rows], self["error_hz"][rows], self["sigma_hz"][rows]

    def summary(self) -> Iterator[list[str]]:
        """Yield each stage's row under `SUMMARY_COLUMNS`. A failure counts as one estimate that is not `ok`."""
        for stage in self.stages:
            count = np.count_nonzero(self["stage"] == stage) + sum(failure.stage == stage for failure in self.failures)
            _, error_hz, sigma_hz = self.errors(stage)
            truth = "the instantaneous frequency" if stage in STAGE_KINDS else "f_z"
            cells = [stage, truth, f"{count:,}", f"{len(error_hz) / count:.1%}"]
            if len(sigmas := np.abs(error_hz / sigma_hz)):
                cells += [format_hz(float(np.sqrt(np.mean(error_hz**2)))), format_hz(np.abs(error_hz).max())]
                cells += [f"{np.mean(sigmas <= 2):.1%}", f"{sigmas.max():.1f}"]
            yield cells + ["–"] * (len(SUMMARY_COLUMNS) - len(cells))
