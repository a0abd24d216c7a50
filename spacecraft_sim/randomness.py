"""Independent random streams from one seed, so that no draw depends on the order of the others."""

from typing import Literal, get_args

import numpy as np

# The position in this list seeds the stream: add at the end.
Purpose = Literal[
    "rotor",
    "fluxons",
    "readout",
    "noise",
    "clock",
    "bursts",
    "gaps",
    "link",
    "torque",
    "clock_walk",
    "clock_orbit",
    "gain_orbit",
    "pink",
    "spikes",
    "flux_jumps",
    "flux_moves",
    "events",
    "extra_bursts",
]


def generator(seed: int, purpose: Purpose, *keys: int) -> np.random.Generator:
    sequence = np.random.SeedSequence(seed, spawn_key=(get_args(Purpose).index(purpose), *keys))
    return np.random.Generator(np.random.PCG64(sequence))
