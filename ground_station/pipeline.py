"""One gyroscope's chain with no I/O, under the name that is public: packets in, estimates out."""

from ground_station.analysis.pipeline import Pipeline
from ground_station.analysis.stages import FRAME_MEMORY, SNAPSHOT_MEMORY

__all__ = ["FRAME_MEMORY", "SNAPSHOT_MEMORY", "Pipeline"]
