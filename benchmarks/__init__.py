"""Benchmarks. docs/accuracy.md, docs/delivery.md and docs/performance.md hold their results."""

import os

# Every contender gets one thread. This must precede NumPy's import.
for _name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"):
    os.environ[_name] = "1"
