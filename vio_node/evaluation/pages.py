"""The parts of a report: one HTML file that needs no network."""

from __future__ import annotations

from collections.abc import Iterable
from html import escape
from typing import Any

import numpy as np

from vio_node.errors import require
from vio_node.geometry.arrays import Array

MAX_PLOTTED = 5000
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#7a5195", "#e69f00")
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2330; max-width: 1100px; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.4rem; overflow-wrap: anywhere } h2 { font-size: 1.1rem; margin: 2rem 0 0.3rem }
.figures { display: flex; flex-wrap: wrap; gap: 0.6rem }
.figures div { background: #f1f4f8; border-radius: 6px; padding: 0.5rem 0.9rem }
.figures b { display: block; font-size: 1.25rem }
.note { border-left: 4px solid #8a94a6; background: #f1f4f8; padding: 0.5rem 0.9rem; overflow-wrap: anywhere }
.fault { border-color: #d55e00; background: #fdf3ec }
.good { border-color: #009e73; background: #eef8f4 }
.moments { display: grid; grid-template-columns: repeat(auto-fill, minmax(320px, 1fr)); gap: 0.8rem }
.moments figure { margin: 0 } .moments img { width: 100% }
td, th { padding: 0.15rem 1.5rem 0.15rem 0; text-align: left; font-variant-numeric: tabular-nums }
"""


def page(title: str, sections: Iterable[str]) -> str:
    """A whole HTML page of these sections, with the plotting library inside it."""
    script = require("plotly.offline", "the report").get_plotlyjs()
    title = escape(f"vio_node: {title}")
    return (
        f'<!doctype html><html lang="en"><head><meta charset="utf-8"><title>{title}</title>'
        f'<meta name="viewport" content="width=device-width"><style>{_STYLE}</style><script>{script}</script></head>'
        f"<body><h1>{title}</h1>{''.join(sections)}</body></html>"
    )


def plot(title: str, figure: Any) -> str:
    """A section with a Plotly figure."""
    figure.update_layout(template="plotly_white", margin={"l": 60, "r": 10, "t": 30, "b": 40})
    return f"<h2>{title}</h2>" + figure.to_html(full_html=False, include_plotlyjs=False, config={"displaylogo": False})


def note(text: str) -> str:
    """A section with one highlighted paragraph of plain text."""
    return f'<p class="note">{escape(text)}</p>'


def table(title: str, heading: Iterable[str], rows: Iterable[Iterable[Any]]) -> str:
    """A section with a table. A cell is text, a number or several numbers."""

    def cell(value: Any) -> str:
        text = escape(value) if isinstance(value, str) else ", ".join(f"{item:.4g}" for item in np.ravel(value))
        return f"<td>{text}</td>"

    body = "".join(f"<tr>{''.join(map(cell, row))}</tr>" for row in rows)
    return f"<h2>{title}</h2><table><tr>{''.join(f'<th>{name}</th>' for name in heading)}</tr>{body}</table>"


def figure() -> Any:
    """An empty Plotly figure."""
    return require("plotly.graph_objects", "the report").Figure()


def grid(rows: int, columns: int, titles: list[str], across: str = "time (s)") -> Any:
    """An empty figure of several panels, whose horizontal axes are labelled `across`."""
    panels = require("plotly.subplots", "the report").make_subplots(rows, columns, subplot_titles=titles)
    return panels.update_annotations(font_size=13).update_xaxes(title_text=across, row=rows)


def add_line(
    panels: Any,
    column: int,
    x: Any,
    y: Any,
    name: str,
    colour: int,
    band: tuple[Array, Array] | None = None,
    **line: Any,
) -> None:
    """Draw a line, and any band around it, into a grid of one row. Lines of one name share their legend entry."""
    common = {"row": 1, "col": column, "legendgroup": name, "mode": "lines"}
    if band is not None:
        outline = {"x": np.r_[x, x[::-1]], "y": np.r_[band[0], band[1][::-1]], "line_width": 0, "hoverinfo": "skip"}
        panels.add_scatter(fill="toself", fillcolor=COLOURS[colour], opacity=0.2, showlegend=False, **outline, **common)
    first = all(trace.name != name for trace in panels.data)
    panels.add_scatter(x=x, y=y, name=name, showlegend=first, line={"color": COLOURS[colour], **line}, **common)


def scene() -> Any:
    """An empty figure for points in space, with equal scales."""
    axes = {f"{axis}axis_title": f"{axis} (m)" for axis in "xyz"}
    view = {"aspectmode": "data", "camera_eye": {"x": 1.3, "y": 1.3, "z": 0.7}, **axes}
    return figure().update_layout(height=520, scene=view, legend={"itemsizing": "constant"})


def add_points(scene: Any, points: Array, **style: Any) -> None:
    """Draw points (n, 3) into such a figure."""
    scene.add_scatter3d(**dict(zip("xyz", points.T.astype(np.float32), strict=True)), **style)
