"""The settings that keep linear algebra to one thread. The matrices here are small, so more threads only contend."""

# These act only if they are set before NumPy is imported, so this module imports nothing.
ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")
