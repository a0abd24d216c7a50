"""Keeping linear algebra to one thread. The matrices here are small, so more threads only contend."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

# These act only if they are set before NumPy is imported, so this module must not import it.
ONE_THREAD = dict.fromkeys(
    ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
_libraries = cache(ThreadpoolController)  # finding them takes milliseconds


@contextmanager
def one_thread() -> Iterator[None]:
    """Keep to one thread within a user's own program, and give that its setting back afterwards."""
    with _libraries().limit(limits=1):
        yield
