import subprocess
import sys

import numpy as np
from scipy.signal import find_peaks

from ground_station.estimators.numerics import is_peak


def test_the_peaks_are_scipys():
    values = np.random.default_rng(0).normal(size=500)
    assert np.flatnonzero(is_peak(values)).tolist() == find_peaks(values)[0].tolist()


def test_a_station_starts_without_the_slowest_parts_of_scipy():
    code = "import sys, ground_station.service; print(*sys.modules)"
    modules = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert modules & {"scipy.linalg", "scipy.signal", "scipy.stats"} == {"scipy.linalg"}
