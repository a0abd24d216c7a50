"""The report's HTML, and its charts in plotly's terms."""

from collections.abc import Sequence
from html import escape
from itertools import cycle
from pathlib import Path
from typing import Any

from gpb.runtime.files import replacing
from ground_station.pipeline.stages import STAGES
from protocol.instrument import Floats
from protocol.messages import Stage

Trace = dict[str, Any]

_STYLE = """body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; max-width: 62rem;
  margin: 2rem auto; padding: 0 1rem }
h2 { margin: 2.2rem 0 .2rem; font-size: 1.15rem } p { margin: 0; color: #4c5768 } .table { overflow-x: auto }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums }
th, td { text-align: left; padding: .25rem 1.4rem .25rem 0; border-bottom: 1px solid #dde2ea }
th, td:not(:last-child) { white-space: nowrap }"""
# Left to itself, plotly.js 4 gives each chart a button that uploads its data to a cloud service.
_CHART_SETTINGS = {"displaylogo": False, "showSendToCloud": False}
_LAYOUT = {
    "template": "plotly_white",
    "margin": {"l": 70, "r": 20, "t": 30, "b": 50},
    "legend": {"orientation": "h", "y": 1.1, "itemsizing": "constant"},
    "yaxis": {"exponentformat": "power"},
}
_PALETTE = ("#9aa5b8", "#1769c2", "#e07b12", "#0d8f5b", "#9b3fc4", "#c2175b", "#7a6a12")


def write_page(path: Path, name: str, notes: list[str], rows: Sequence[Sequence[str]], figures: list[str]) -> None:
    """Write a page with a table, whose first row is its heading."""
    from plotly.offline import get_plotlyjs

    table = _row("th", rows[0]) + "".join(_row("td", cells) for cells in rows[1:])
    parts = [
        '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">',
        f"<title>{escape(name)}</title><style>{_STYLE}</style><script>{get_plotlyjs()}</script><h1>{escape(name)}</h1>",
        *(f"<p>{escape(note)}</p>" for note in notes),
        f'<div class="table"><table>{table}</table></div>',
    ]
    with replacing(path) as partial:
        partial.write_text("\n".join(parts + figures), encoding="utf-8", errors="replace")


def _row(tag: str, cells: Sequence[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"


def figure(title: str, caption: str, traces: list[Trace], x_title: str, y_title: str, **layout: Any) -> str:
    """Return one figure's HTML, which is empty if it has no traces."""
    from plotly.graph_objects import Figure

    if not traces:
        return ""
    chart = Figure(traces, _LAYOUT).update_layout(xaxis_title=x_title, yaxis_title=y_title, **layout)
    plot = chart.to_html(_CHART_SETTINGS, include_plotlyjs=False, full_html=False, default_height=380)
    return f"<h2>{escape(title)}</h2><p>{escape(caption)}</p>{plot}"


def marks(spans: list[tuple[float, float, str]]) -> dict[str, Any]:
    """Return the layout that shades and labels these spans of x."""
    band = {"type": "rect", "yref": "paper", "y0": 0, "y1": 1, "fillcolor": "#c2175b", "opacity": 0.25}
    label = {"yref": "paper", "y": 1, "yanchor": "bottom", "showarrow": False, "font": {"color": "#c2175b"}}
    return {
        "shapes": [band | {"x0": first, "x1": last, "line": {"color": "#c2175b"}} for first, last, _ in spans],
        "annotations": [label | {"x": last, "text": text.replace("_", " ")} for _, last, text in spans],
    }


def dots(stage: Stage, x: Floats, y: Floats, size: float = 3) -> Trace:
    colour = dict(zip((row.name for row in STAGES), cycle(_PALETTE)))[stage]
    return {"mode": "markers", "name": stage, "x": x, "y": y, "marker": {"size": size, "color": colour}}


def line(x: Floats, y: Floats) -> Trace:
    return {"mode": "lines", "x": x, "y": y, "showlegend": False, "line": {"width": 1, "color": "#1769c2"}}
