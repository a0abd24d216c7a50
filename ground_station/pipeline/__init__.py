"""One gyroscope's chain, with no I/O: packets in, messages out.

`quick_look.py` answers each packet at once. `update.py` and `surveying.py` make the record, an orbit at a time.
`Pipeline` is for a program that chooses for itself when to fit.
"""

from ground_station.pipeline.on_demand import Pipeline

__all__ = ["Pipeline"]
