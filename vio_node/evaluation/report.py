"""A run's report: one HTML file that needs no network."""

from __future__ import annotations

from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np

from vio_node.errors import require
from vio_node.evaluation.errors import Comparison
from vio_node.geometry.arrays import Array
from vio_node.io.trajectories import Trajectory

MAX_PLOTTED_FRAMES = 5000
COLOURS = ("#0072b2", "#d55e00", "#009e73")
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2330; max-width: 1100px; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.4rem; overflow-wrap: anywhere } h2 { font-size: 1.1rem; margin: 2rem 0 0.3rem }
.figures { display: flex; flex-wrap: wrap; gap: 0.6rem }
.figures div { background: #f1f4f8; border-radius: 6px; padding: 0.5rem 0.9rem }
.figures b { display: block; font-size: 1.25rem }
.note { border-left: 4px solid #8a94a6; background: #f1f4f8; padding: 0.5rem 0.9rem; overflow-wrap: anywhere }
.fault { border-color: #d55e00; background: #fdf3ec }
td, th { padding: 0.15rem 1.5rem 0.15rem 0; text-align: left; font-variant-numeric: tabular-nums }
"""


@dataclass(frozen=True)
class Series:
    """Per frame: biases (n, 6), counts of features, inliers and outliers (n, 3), and CPU times (n, 2)."""

    trajectory: Trajectory
    biases: Array
    counts: Array
    cpu_ms: Array
    cloud: Array


def render(summary: dict[str, Any], series: Series, comparison: Comparison | None) -> str:
    script = require("plotly.offline", "the report").get_plotlyjs()
    sections = [f'<div class="figures">{_figures(summary)}</div>']
    sections += [f'<p class="note">{escape(note)}</p>' for note in summary["notes"]]
    for finding in summary["findings"]:
        fix = f"<br><b>Fix:</b> {escape(finding['fix'])}" if finding["fix"] else ""
        text = f"<b>{escape(finding['code'])}:</b> {escape(finding['evidence'])}{fix}"
        sections.append(f'<p class="note{" fault" * finding["fault"]}">{text}</p>')
    if len(series.trajectory):
        for title, figure in _plots(series, comparison).items():
            figure.update_layout(template="plotly_white", margin={"l": 60, "r": 10, "t": 30, "b": 40})
            plot = figure.to_html(full_html=False, include_plotlyjs=False, config={"displaylogo": False})
            sections.append(f"<h2>{title}</h2>{plot}")
        sections.append(f"<h2>Calibration at the end</h2>{_calibration_table(summary['calibration'])}")
    title = escape(f"vio_node: {summary['recording']}")
    return (
        f'<!doctype html><html lang="en"><head><meta charset="utf-8"><title>{title}</title>'
        f'<meta name="viewport" content="width=device-width"><style>{_STYLE}</style><script>{script}</script></head>'
        f"<body><h1>{title}</h1>{''.join(sections)}</body></html>"
    )


def _figures(summary: dict[str, Any]) -> str:
    shown = {
        "frames": str(summary["frames"]),
        "dropped": str(summary["dropped_frames"]),
        "CPU per frame": f"{summary['cpu_ms_per_frame']:.1f} ms",
    }
    if errors := summary.get("errors"):
        shown["path"] = f"{errors['path_m']:.1f} m"
        shown["ATE"] = f"{1e3 * errors['ate_m']:.1f} mm"
        shown["position NEES (3 is ideal)"] = f"{errors['position_nees']:.1f}"
    return "".join(f"<div><b>{value}</b>{label}</div>" for label, value in shown.items())


def _calibration_table(calibration: dict[str, Any]) -> str:
    def cell(values: Any) -> str:
        return "<td>" + ", ".join(f"{value:.4g}" for value in np.ravel(values)) + "</td>"

    rows = (
        f"<tr><td>{name}</td>{cell(part['estimate'])}{cell(part['sigma'])}</tr>" for name, part in calibration.items()
    )
    return f"<table><tr><th></th><th>estimate</th><th>σ</th></tr>{''.join(rows)}</table>"


def _plots(series: Series, comparison: Comparison | None) -> dict[str, Any]:
    thin = slice(None, None, len(series.trajectory) // MAX_PLOTTED_FRAMES + 1)
    start_ns = series.trajectory.stamps_ns[0]
    times = (series.trajectory.stamps_ns[thin] - start_ns) * 1e-9
    plots = {"Trajectory and landmarks": _scene(series, comparison, thin)}
    if comparison is not None:
        plots["Errors inside their 3σ bands"] = _errors(comparison, start_ns, thin)
    gyro, accel = series.biases[thin, :3], series.biases[thin, 3:]
    plots["Biases"] = _lines(times, {"gyro (rad/s)": gyro, "accelerometer (m/s²)": accel}, ("x", "y", "z"))
    plots["Features"] = _lines(times, {"count": series.counts[thin]}, ("tracked", "used", "rejected"))
    plots["Timing"] = _lines(times, {"CPU (ms)": series.cpu_ms[thin]}, ("tracker", "estimator"))
    return plots


def _scene(series: Series, comparison: Comparison | None, thin: slice) -> Any:
    figure = require("plotly.graph_objects", "the report").Figure()

    def add(points: Array, **style: Any) -> None:
        figure.add_scatter3d(**dict(zip("xyz", points.T.astype(np.float32), strict=True)), **style)

    marker = {"size": 1.5, "color": series.cloud[:, 2], "colorscale": "Viridis", "opacity": 0.6}
    add(series.cloud, name="landmarks", mode="markers", marker=marker)
    if comparison is not None:
        add(comparison.truth.positions[thin], name="truth", mode="lines", line={"color": "#222", "width": 2})
    add(series.trajectory.positions[thin], name="estimate", mode="lines", line={"color": COLOURS[1], "width": 4})
    axes = {f"{axis}axis_title": f"{axis} (m)" for axis in "xyz"}
    return figure.update_layout(
        height=520,
        scene={"aspectmode": "data", "camera_eye": {"x": 1.3, "y": 1.3, "z": 0.7}, **axes},
        legend={"itemsizing": "constant"},
    )


def _errors(comparison: Comparison, start_ns: int, thin: slice) -> Any:
    estimate, units = comparison.estimate[thin], np.repeat([1e3, 180 / np.pi], 3)
    assert estimate.covariances is not None
    errors, bands = comparison.errors()[thin] * units, 3 * np.sqrt(np.einsum("nii->ni", estimate.covariances)) * units
    times = (estimate.stamps_ns - start_ns) * 1e-9
    titles = [f"{axis} (mm)" for axis in "xyz"] + [f"about {axis} (°)" for axis in "xyz"]
    figure = _grid(2, 3, titles)
    for index in range(6):
        place = {"row": index // 3 + 1, "col": index % 3 + 1}
        band = {"x": times, "mode": "lines", "line": {"width": 0}, "name": "3σ", **place}
        figure.add_scatter(y=bands[:, index], **band)
        figure.add_scatter(y=-bands[:, index], fill="tonexty", fillcolor="rgba(0,114,178,0.15)", **band)
        figure.add_scatter(x=times, y=errors[:, index], mode="lines", line={"color": COLOURS[1]}, name="error", **place)
        if index >= 3:
            # The wide tilt prior of the first frames would flatten all that follows.
            limit = 1.2 * max(np.percentile(bands[:, index], 90), np.percentile(abs(errors[:, index]), 90))
            figure.update_yaxes(range=[-limit, limit], **place)
    return figure.update_layout(height=520, showlegend=False)


def _lines(times: Array, panels: dict[str, Array], names: tuple[str, ...]) -> Any:
    figure = _grid(1, len(panels), list(panels))
    for column, values in enumerate(panels.values(), 1):
        for name, colour, line in zip(names, COLOURS, values.T, strict=False):
            style = {
                "name": name,
                "legendgroup": name,
                "showlegend": column == 1,
                "line": {"color": colour, "width": 1.3},
            }
            figure.add_scatter(x=times, y=line, mode="lines", row=1, col=column, **style)
    return figure.update_layout(height=280)


def _grid(rows: int, columns: int, titles: list[str]) -> Any:
    figure = require("plotly.subplots", "the report").make_subplots(rows, columns, subplot_titles=titles)
    return figure.update_annotations(font_size=13).update_xaxes(title_text="time (s)", row=rows)
