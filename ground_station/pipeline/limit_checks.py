"""The limit checks behind the three signal alarms: clipping, calibration and phase jump."""

from collections.abc import Iterable, Iterator

import numpy as np

from ground_station.estimators.stretches.harmonics import Harmonics
from ground_station.estimators.stretches.phase_difference import PHASE_JUMP
from ground_station.pipeline.alarms import LimitCheck
from protocol.instrument import CALIBRATION_V
from protocol.messages import Estimate

_CALIBRATION_LIMIT = 0.05  # far past the gain's usual drift of a few parts in a thousand
_CALIBRATION_SIGMAS = 5  # so that noise alone, or a harmonic on the tone, raises no alarm


def on_stretches(harmonics: Harmonics) -> Iterator[LimitCheck]:
    allowed_v = _CALIBRATION_LIMIT * CALIBRATION_V + _CALIBRATION_SIGMAS * np.sqrt(harmonics.calibration_variance_v2)
    wrong = np.abs(harmonics.calibration_v - CALIBRATION_V) > allowed_v
    columns = (harmonics.time_s, harmonics.clipped, wrong, harmonics.calibration_v)
    for time_s, clipped, tone_is_wrong, tone_v in zip(*(column.tolist() for column in columns), strict=True):
        yield LimitCheck(time_s, "clipping", "the converter is clipping" if clipped else None)
        yield LimitCheck(time_s, "calibration", _wrong_tone(tone_v) if tone_is_wrong else None)


def on_pairs(estimates: Iterable[Estimate]) -> Iterator[LimitCheck]:
    for estimate in estimates:
        if estimate.stage == "phase_difference":
            yield LimitCheck(estimate.time_s, "phase_jump", PHASE_JUMP if estimate.reason == PHASE_JUMP else None)


def _wrong_tone(tone_v: float) -> str:
    return f"the 110 Hz tone is {tone_v:.4f} V, not {CALIBRATION_V} V ± {_CALIBRATION_LIMIT:.0%}"
