"""Scores of estimators against the truth, over many simulated rotors. docs/studies.md is its manual."""

import gpb.shadowing  # noqa: F401
from gpb.study.runs import score
from gpb.study.scores import Scores

__all__ = ["Scores", "score"]
