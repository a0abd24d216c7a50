"""The linear model of one stretch, as frames and as snapshots see it."""

from ground_station.estimators.stretches.model.base import (
    CELL_HZ,
    FRAME_MEASURED,
    SNAPSHOT_MEASURED,
    Solution,
    StretchModel,
)
from ground_station.estimators.stretches.model.frames import PROBE_COUNT, frame_model, whiten_bins
from ground_station.estimators.stretches.model.snapshots import snapshot_model

__all__ = [
    "CELL_HZ",
    "FRAME_MEASURED",
    "PROBE_COUNT",
    "SNAPSHOT_MEASURED",
    "Solution",
    "StretchModel",
    "frame_model",
    "snapshot_model",
    "whiten_bins",
]
