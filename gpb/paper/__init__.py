"""The method of Salomon et al., arXiv:1111.4521, as functions on arrays. docs/studies.md is its manual."""

import gpb.shadowing  # noqa: F401
from gpb.paper.chain import J2, Solution, nelder_mead, solve
from gpb.paper.stretches import fit_snapshot, interpolate, phase_difference

__all__ = ["J2", "Solution", "fit_snapshot", "interpolate", "nelder_mead", "phase_difference", "solve"]
