"""Benchmarks. docs/accuracy.md and docs/performance.md hold their results."""

import os

from ground_station.threads import ONE_THREAD

os.environ.update(ONE_THREAD)  # for every contender alike

FIRST_SEED = 37_000  # those below were used to set the estimators' constants, or to find their faults
