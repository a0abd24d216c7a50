"""A study's page: its summary, each stage's errors, and how well its error bars hold."""

from html import escape
from pathlib import Path

import numpy as np
from scipy.special import erf

from gpb.report.page import Trace, figure, write_page
from gpb.study.scores import SUMMARY_COLUMNS, Scores

_MOST_POINTS = 2000  # of each stage
_SIGMAS = np.linspace(0, 5, 101)


def write_report(path: Path, title: str, scores: Scores) -> None:
    errors: list[Trace] = []
    shares: list[Trace] = []
    for stage in scores.stages:
        time_s, error_hz, sigma_hz = scores.errors(stage)
        some, name = slice(None, None, len(time_s) // _MOST_POINTS + 1), escape(stage)  # plotly reads markup in a name
        marker = {"size": 3 if len(time_s) > _MOST_POINTS / 2 else 7}
        errors.append(
            {"name": name, "x": time_s[some] / 3600, "y": np.abs(error_hz[some]), "mode": "markers", "marker": marker}
        )
        within = np.sort(np.abs(error_hz / sigma_hz)).searchsorted(_SIGMAS, "right") / max(len(time_s), 1)
        shares.append({"name": name, "x": _SIGMAS, "y": within if len(time_s) else []})
    shares.append(
        {"name": "Gaussian", "x": _SIGMAS, "y": erf(_SIGMAS / 2**0.5), "line": {"color": "black", "dash": "dot"}}
    )
    caption = f"The ok estimates of every seed, thinned to {_MOST_POINTS:,} of each stage."
    figures = [
        figure("Errors", caption, errors, "mission time (h)", "error (Hz)", yaxis_type="log"),
        figure("Error bars", "Below the Gaussian, a stage's σ is too small.", shares, "multiples of σ", "share within"),
    ]
    notes = ["Every figure is from simulation.", *map(str, scores.failures)]
    write_page(path, title, notes, [SUMMARY_COLUMNS, *scores.summary()], figures)
