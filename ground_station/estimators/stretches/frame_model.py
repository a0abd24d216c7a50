"""The model as a frame's bins see it. Each tone's column is its exact DFT (paper, eq. 4), with the window."""

from functools import lru_cache

import numpy as np

from ground_station.estimators.stretches.model import (
    ALL_LINES,
    CELL_HZ,
    FRAME_MEASURED,
    TAU_S,
    Solution,
    Spectra,
    StretchModel,
    design_matrix,
    nearest_lines,
    onto_all_lines,
    per_pair,
)
from protocol.instrument import (
    CALIBRATION_HZ,
    FRAME_HARMONICS,
    STRETCH_SAMPLES,
    Complexes,
    Floats,
    Window,
    window_weights,
)

_LEAST_BIN_GAIN = 1e-3  # of the largest; a combination of bins below it is a repeat, and holds only rounding
_FREE_SHARE = 0.1  # a direction of the data counts as residual if the tones take less of it than this
_LEAST_FREEDOM = 4  # directions that count as residual in any case, so that there is always a noise estimate
_LEAST_INFORMATION = 1e-9  # of a line that is wholly hidden; one in full view has about 2000
# Three bins hold a tone's amplitude, slope and curvature. The probes are what the model leaves out: the curvature of
# harmonics 1, 3 and 5, and then the slope and curvature of harmonics 2 and 4 and of the calibration tone (0).
_PROBE_HARMONICS = np.array([1, 3, 5, 2, 2, 4, 4, 0, 0])
_PROBE_ORDERS = np.array([2, 2, 2, 1, 2, 1, 2, 1, 2])
PROBE_COUNT = len(_PROBE_ORDERS)


@lru_cache(maxsize=8)  # neighbouring cells share their bins
def whiten_bins(window: Window, centres: tuple[int, ...]) -> tuple[Floats, Floats]:
    """Whiten a frame's bins by an SVD, since a window correlates neighbouring bins and a bin may be sent twice.

    Return maps from the samples (orthonormal columns) and from the bins to the same numbers.
    """
    bins = [0, *(centre + step for centre in centres for step in (-1, 0, 1))]
    transform = np.exp(-2j * np.pi * np.outer(np.arange(STRETCH_SAMPLES), bins) / STRETCH_SAMPLES)
    basis, gains, mixing = np.linalg.svd(transform.view(float) * window_weights(window)[:, None], False)
    kept = gains > _LEAST_BIN_GAIN * gains[0]
    return basis[:, kept], mixing[kept].T / gains[kept]


class FrameModel(StretchModel):
    def __init__(self, reference_hz: float, window: Window, centres: tuple[int, ...]) -> None:
        from_samples, self._from_bins = whiten_bins(window, centres)
        design = from_samples.T @ design_matrix(reference_hz)
        super().__init__(reference_hz, FRAME_MEASURED, design)
        # A frame has fewer numbers than the model has unknowns, so it is cheaper to go straight from the data.
        to_unknowns = design @ self._covariance
        del self._covariance  # 0.5 MB in each cached model
        self._to_outputs = np.ascontiguousarray(to_unknowns[:, self._outputs])
        # The residual is the directions of the data that the tones take least of.
        shares, directions = np.linalg.eigh(to_unknowns @ design.T)
        self._to_residual = directions[:, (shares < _FREE_SHARE) | (np.arange(len(shares)) < _LEAST_FREEDOM)]
        self.freedom = float(self._to_residual.shape[1])
        self._to_merged = design @ self.merged.from_projection.T
        # A fit's mean τ² is the A_1 that it finds in the signal τ² cos 2πfτ.
        curved = (np.cos(2 * np.pi * reference_hz * TAU_S) * TAU_S**2) @ from_samples
        self.mean_square_s2 = float(curved @ to_unknowns[:, 0])
        self.merged_mean_square_s2 = float(curved @ self._to_merged[:, 0])
        self._model_probes(from_samples)
        self._model_lines(from_samples)

    def _model_probes(self, from_samples: Floats) -> None:
        """Set up the probes: the residual's orthonormal directions, turned as near as can be to the probes' waves."""
        probes_hz = np.where(_PROBE_HARMONICS > 0, _PROBE_HARMONICS * self.reference_hz, CALIBRATION_HZ)
        waves = np.exp(-2j * np.pi * np.outer(TAU_S, probes_hz)) * TAU_S[:, None] ** _PROBE_ORDERS
        left, _, right = np.linalg.svd(self._to_residual.T @ (from_samples.T @ waves.view(float)), False)
        self._to_probes = left @ right
        self.probe_freedom = np.sum(self._to_probes**2, axis=0)
        self.spectra = Spectra(probes_hz, self.outputs_hz)

    def _model_lines(self, from_samples: Floats) -> None:
        """Work out how each harmonic's nearest line shows in the residual, and how all lines leak into the outputs."""
        harmonics_hz = np.arange(1, FRAME_HARMONICS + 1, dtype=np.float64) * self.reference_hz
        self.lines = nearest_lines(harmonics_hz).clip(ALL_LINES[0], ALL_LINES[-1])
        every = onto_all_lines(from_samples.T).view(complex)
        near = np.ascontiguousarray(every[:, self.lines - ALL_LINES[0]]).view(float)
        far = np.ascontiguousarray(every[:, ~np.isin(ALL_LINES, self.lines)]).view(float)

        self._line_design = self._to_residual.T @ near
        gram, far_gram = self._line_design.T @ self._line_design, self._line_design.T @ self._to_residual.T @ far
        self.line_view = np.stack([gram, gram @ gram + far_gram @ far_gram.T])
        information, axes = np.linalg.eigh(gram)
        self._line_axes: Floats = axes
        self.line_information = information.clip(_LEAST_INFORMATION)
        self.line_leak = self._to_outputs.T @ near @ self._line_axes
        self._line_probes: Floats = (self._line_design @ self._line_axes).T @ self._to_probes
        self._line_probe_shares: Floats = self._line_probes**2 / self.line_information[:, None]
        self.far_line_leak = per_pair(np.sum((self._to_outputs.T @ far) ** 2, axis=1))

    def solve(self, values: Complexes) -> Solution:
        data = values.view(float) @ self._from_bins
        residual = data @ self._to_residual
        return Solution(
            (data @ self._to_outputs).view(complex),
            np.vecdot(residual, residual),
            (residual @ self._line_design).view(complex),
            (residual @ self._to_probes).view(complex),
            np.zeros(len(values)),
            (data @ self._to_merged).view(complex),
        )

    def along_line_axes(self, evidence: Floats) -> Floats:
        return evidence @ self._line_axes

    def lines_as_seen(self, views: Floats) -> tuple[Floats, Floats]:
        along = np.maximum((views @ self._line_axes * self._line_axes).sum(axis=-2), 0)
        information = along[:, 0] + _LEAST_INFORMATION
        return information, np.maximum(along[:, 1] / information - information, 0)

    def evidence_of(self, lines_v: Floats) -> Floats:
        return lines_v * self.line_information

    def probes_without_lines(self, probes: Floats, evidence_left: Floats, lines_v: Floats) -> Floats:
        return probes - lines_v @ self._line_probes

    def probe_freedom_left(self, spent: Floats) -> Floats:
        return self.probe_freedom - spent @ self._line_probe_shares


@lru_cache(maxsize=256)  # it is small, and has a key for each set of bins
def frame_model(cell: int, window: Window, centres: tuple[int, ...]) -> FrameModel:
    return FrameModel(cell * CELL_HZ, window, centres)
