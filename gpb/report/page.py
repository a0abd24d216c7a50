"""The report's HTML."""

from html import escape
from pathlib import Path
from typing import Any

from gpb.display.units import decay_nhz_per_s, format_hz, seconds, to_precision
from gpb.report.traces import Figure
from gpb.runtime.files import replacing
from protocol.messages import Estimate

_STYLE = """body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; max-width: 62rem;
  margin: 2rem auto; padding: 0 1rem }
h2 { margin: 2.2rem 0 .2rem; font-size: 1.15rem } p { margin: 0; color: #4c5768 } .table { overflow-x: auto }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums }
th, td { text-align: left; padding: .25rem 1.4rem .25rem 0; border-bottom: 1px solid #dde2ea }
th, td:not(:last-child) { white-space: nowrap }"""
# Left to itself, plotly.js 4 gives each chart a button that uploads its data to a cloud service.
_CHART_SETTINGS = {"displaylogo": False, "showSendToCloud": False}


def write_page(path: Path, name: str, notes: list[str], latest: list[Estimate], figures: list[Figure]) -> None:
    from plotly import graph_objects
    from plotly.io import to_html
    from plotly.offline import get_plotlyjs

    rows = [("stage", "time (s)", "frequency (Hz)", "±", "decay (nHz/s)", "quality")] + [
        (
            e.stage,
            seconds(e.time_s),
            to_precision(e.frequency_hz, e.frequency_sigma_hz),
            format_hz(e.frequency_sigma_hz),
            decay_nhz_per_s(e.decay_rate_hz_per_s, e.decay_rate_sigma_hz_per_s),
            f"provisional: {e.reason}" if e.reason else "ok",
        )
        for e in latest
    ]
    tags = ["th"] + ["td"] * len(latest)
    table = "".join(
        "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) + "</tr>"
        for tag, row in zip(tags, rows, strict=True)
    )
    parts = [
        '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">',
        f"<title>{escape(name)}</title><style>{_STYLE}</style><script>{get_plotlyjs()}</script><h1>{escape(name)}</h1>",
        *(f"<p>{escape(note)}</p>" for note in notes),
        f'<div class="table"><table>{table}</table></div>',
    ]
    for figure in (figure for figure in figures if figure.traces):
        layout: dict[str, Any] = {
            "template": "plotly_white",
            "margin": {"l": 70, "r": 20, "t": 30, "b": 50},
            "legend": {"orientation": "h", "y": 1.1, "itemsizing": "constant"},
            "xaxis": {"title": {"text": figure.x_title}},
            "yaxis": {
                "title": {"text": figure.y_title},
                "type": "log" if figure.log_y else "linear",
                "exponentformat": "power",
                "scaleanchor": "x" if figure.same_scales else None,
            },
        }
        layout |= _marks(figure)
        plot = to_html(
            graph_objects.Figure(figure.traces, layout),
            _CHART_SETTINGS,
            include_plotlyjs=False,
            full_html=False,
            default_height=380,
        )
        parts.append(f"<h2>{escape(figure.title)}</h2><p>{escape(figure.caption)}</p>{plot}")
    with replacing(path) as partial:
        partial.write_text("\n".join(parts), encoding="utf-8", errors="replace")


def _marks(figure: Figure) -> dict[str, Any]:
    band = {"type": "rect", "yref": "paper", "y0": 0, "y1": 1, "fillcolor": "#c2175b", "opacity": 0.25}
    label = {"yref": "paper", "y": 1, "yanchor": "bottom", "showarrow": False, "font": {"color": "#c2175b"}}
    return {
        "shapes": [band | {"x0": first, "x1": last, "line": {"color": "#c2175b"}} for first, last, _ in figure.marks],
        "annotations": [label | {"x": last, "text": text.replace("_", " ")} for _, last, text in figure.marks],
    }
