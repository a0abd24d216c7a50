"""The shapes that the noise's spectrum may have, as one model's probes and outputs see them.

A probe is the residual near one frequency. Its square has a sample's variance there, times its freedom.
"""

import numpy as np

from protocol.instrument import BIN_HZ, Floats

# Each shape is 1 + (corner/f)^power. The first is white, then comes 1/f noise, then the 1/f² of steps in the offset.
# Neighbours differ by a fifth or less across a frame's harmonics.
_CORNERS_HZ = np.array([0, 8, 20, 45, 90, 180, 400, 1000, 5000, 40, 100, 250, 800])
_POWERS = np.array([1] * 9 + [2] * 4)
SHAPE_COUNT = len(_CORNERS_HZ)
_WHITE_ODDS = 10  # prior odds against each other shape, so that colour is assumed only if the data show it
LOG_PRIOR = np.log(np.where(_CORNERS_HZ == 0, _WHITE_ODDS, 1))
# A burst is in one stretch alone: a spike, which is white, or a step.
_BURST_POWERS = np.array([0, 2])
# A snapshot's lowest probes would outweigh the rest, and tell the size of a step with hardly any freedom.
_BURST_LOWEST_HZ = 60.0
_USUAL_CORNER_HZ = 400.0  # an assumed 1/f corner; a higher one gives fewer false bursts, and misses more real ones


def _shapes(frequency_hz: Floats) -> Floats:
    return np.asarray(1 + (_CORNERS_HZ / frequency_hz[:, None]) ** _POWERS)


def _bursts(frequency_hz: Floats) -> Floats:
    return np.asarray((_BURST_LOWEST_HZ / frequency_hz[:, None]) ** _BURST_POWERS)


class Spectra:
    """Matrices that turn the squares of the probes, and their freedom, into sums for each shape and burst."""

    def __init__(self, probes_hz: Floats, outputs_hz: Floats) -> None:
        parts_hz, outputs_hz = np.repeat(probes_hz, 2).clip(BIN_HZ), outputs_hz.clip(BIN_HZ)
        shapes, bursts = _shapes(parts_hz), _bursts(parts_hz)
        # A probe counts as much as the burst shows in it, and no probe's part in the sum passes 1.
        weights = np.minimum(bursts, 1 / bursts)
        self.from_squares = np.hstack([1 / shapes, weights])
        self.from_freedom = np.hstack([np.log(shapes), np.ones((len(parts_hz), 1)), weights * bursts])
        # Under 1/f noise the low probes rule the sums, which then scatter more and must not pass for bursts.
        parts = weights * (1 + _USUAL_CORNER_HZ / parts_hz[:, None])
        self.burst_freedom_share = parts.sum(axis=0) ** 2 / np.sum(parts**2, axis=0) / len(parts_hz)
        self.at_outputs = np.vstack([_shapes(outputs_hz).T, _bursts(outputs_hz).T])
