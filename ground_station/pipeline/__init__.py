"""One gyroscope's chain, with no I/O: packets in, messages out.

`quick_look.py` answers each packet at once. `update.py` and `surveying.py` make the record, an orbit at a time.
A station schedules those from its archive, and `Pipeline` runs the same ones in memory.
"""

from ground_station.pipeline.driver import Pipeline

__all__ = ["Pipeline"]
