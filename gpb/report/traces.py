"""A report's figure and its traces, in plotly's terms."""

from collections.abc import Sequence
from itertools import cycle
from typing import Any, NamedTuple

from ground_station.pipeline.stages import STAGES
from protocol.instrument import Floats
from protocol.messages import Stage

_PALETTE = ("#9aa5b8", "#1769c2", "#e07b12", "#0d8f5b", "#9b3fc4", "#c2175b", "#7a6a12")


class Figure(NamedTuple):
    title: str
    caption: str
    traces: list[dict[str, Any]]
    x_title: str
    y_title: str
    log_y: bool = False
    marks: Sequence[tuple[float, float, str]] = ()  # spans of x, each with a label
    same_scales: bool = False


def colour_of(stage: Stage) -> str:
    return dict(zip((row.name for row in STAGES), cycle(_PALETTE)))[stage]


def dots(stage: Stage, x: Floats, y: Floats) -> dict[str, Any]:
    return {
        "type": "scatter",
        "mode": "markers",
        "name": stage,
        "x": x,
        "y": y,
        "marker": {"size": 3, "color": colour_of(stage)},
    }


def line(x: Floats, y: Floats) -> dict[str, Any]:
    return {
        "type": "scatter",
        "mode": "lines",
        "x": x,
        "y": y,
        "showlegend": False,
        "line": {"width": 1, "color": "#1769c2"},
    }
