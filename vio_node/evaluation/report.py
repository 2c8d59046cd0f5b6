"""A run's report."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from html import escape
from typing import Any

import numpy as np

from vio_node.estimators.interface import Status
from vio_node.evaluation import pages
from vio_node.evaluation.errors import Comparison
from vio_node.evaluation.pages import COLOURS
from vio_node.evaluation.troubles import Troubles
from vio_node.evaluation.verdict import length_text, verdict
from vio_node.geometry.arrays import Array
from vio_node.io.text.trajectories import Trajectory


@dataclass(frozen=True)
class Series:
    """Per frame: biases (n, 6), status, counts of features, inliers and outliers (n, 3), and CPU times (n, 2)."""

    trajectory: Trajectory
    biases: Array
    statuses: Array
    troubles: Troubles
    counts: Array
    cpu_ms: Array
    cloud: Array


def render(summary: dict[str, Any], series: Series, comparison: Comparison | None, more: dict[str, Any]) -> str:
    """The report's HTML. `more` holds further plots by their titles."""
    good, reasons = verdict(summary, series.statuses)
    headline = "<b>The run went well.</b>" if good else "<b>The run had trouble.</b>"
    sections = [f'<p class="note {"good" if good else "fault"}">{headline} {escape(reasons)}</p>']
    sections.append(f'<div class="figures">{_figures(summary)}</div>')
    sections += [f'<p class="note">{escape(note)}</p>' for note in summary["notes"]]
    for finding in summary["findings"]:
        fix = f"<br><b>Fix:</b> {escape(finding['fix'])}" if finding["fix"] else ""
        text = f"<b>{escape(finding['code'])}:</b> {escape(finding['evidence'])}{fix}"
        classes = "note fault" if finding["fault"] else "note"
        sections.append(f'<p class="{classes}">{text}</p>')
    if len(series.trajectory):
        thin = slice(None, None, len(series.trajectory) // pages.MAX_PLOTTED + 1)
        sections.append(pages.plot("From above", _from_above(series, comparison, thin)))
        sections.append(pages.plot("Status", _timeline(series)))
        sections.append(series.troubles.html(int(series.trajectory.stamps_ns[0])))
        sections += [pages.plot(*item) for item in (more | _plots(series, comparison, thin)).items()]
        rows = ((name, part["estimate"], part["sigma"]) for name, part in summary["calibration"].items())
        sections.append(pages.table("Calibration at the end", ("", "estimate", "σ"), rows))
    return pages.page(summary["recording"], sections)


def _figures(summary: dict[str, Any]) -> str:
    shown = {
        "frames": str(summary["frames"]),
        "dropped": str(summary["dropped_frames"]),
        "CPU per frame": f"{summary['cpu_ms_per_frame']:.1f} ms",
    }
    if errors := summary.get("errors"):
        shown["path"] = length_text(errors["path_m"])
        shown["ATE"] = length_text(errors["ate_m"])
        shown["position NEES (3 is ideal)"] = f"{errors['position_nees']:.1f}"
    if mapped := summary.get("map"):
        shown["loops"] = str(mapped["loops"])
        if "ate_m" in mapped:
            shown["ATE in the map"] = length_text(mapped["ate_m"])
    return "".join(f"<div><b>{value}</b>{label}</div>" for label, value in shown.items())


def _from_above(series: Series, comparison: Comparison | None, thin: slice) -> Any:
    figure = pages.figure()
    path = series.trajectory
    # Far landmarks would shrink a short path to a dot.
    reach_m = 1.5 * np.ptp(path.positions, axis=0).max() + 1.0
    cloud = series.cloud[abs(series.cloud - path.positions.mean(axis=0)).max(axis=1) < reach_m]
    cloud = cloud[:: len(cloud) // pages.MAX_PLOTTED + 1]
    troubled = path.stamps_ns.searchsorted([moment.stamp_ns for moment in series.troubles.moments])

    def add(points: Array, name: str, **style: Any) -> None:
        figure.add_scatter(x=points[:, 0], y=points[:, 1], name=name, **style)

    add(cloud, "landmarks", mode="markers", marker={"size": 2, "color": "#b8c0cc"}, hoverinfo="skip")
    if comparison is not None:
        add(comparison.truth.positions[thin], "truth", mode="lines", line={"color": "#222", "width": 1.5})
    add(path.positions[thin], "estimate", mode="lines", line={"color": COLOURS[1], "width": 2.5})
    add(path.positions[:1], "start", mode="markers", marker={"size": 10, "color": COLOURS[2]})
    crosses = {"size": 11, "color": COLOURS[3], "symbol": "x"}
    add(path.positions[np.minimum(troubled, len(path) - 1)], "trouble", mode="markers", marker=crosses)
    figure.update_yaxes(title_text="y (m)", scaleanchor="x").update_xaxes(title_text="x (m)")
    return figure.update_layout(height=480, legend={"itemsizing": "constant"})


def _timeline(series: Series) -> Any:
    """Only the changes are drawn, so that no short one is thinned away."""
    stamps_ns = series.trajectory.stamps_ns
    rows = np.r_[0, np.flatnonzero(np.diff(series.statuses)) + 1, len(stamps_ns) - 1]
    figure = pages.figure()
    line = {"color": COLOURS[0], "shape": "hv"}
    figure.add_scatter(x=(stamps_ns[rows] - stamps_ns[0]) * 1e-9, y=series.statuses[rows], mode="lines", line=line)
    names = [status.name.lower() for status in Status]
    figure.update_yaxes(tickvals=list(range(len(names))), ticktext=names, range=[-0.3, len(names) - 0.7])
    return figure.update_xaxes(title_text="time (s)").update_layout(height=190)


def _plots(series: Series, comparison: Comparison | None, thin: slice) -> dict[str, Any]:
    start_ns = series.trajectory.stamps_ns[0]
    times = (series.trajectory.stamps_ns[thin] - start_ns) * 1e-9
    plots = {"Trajectory and landmarks": _scene(series, comparison, thin)}
    if comparison is not None:
        assert comparison.estimate.covariances is not None
        inside = np.mean(comparison.errors() ** 2 <= 9 * np.einsum("nii->ni", comparison.estimate.covariances))
        plots[f"Errors, of which {inside:.0%} are inside their 3σ bands"] = _errors(comparison, start_ns, thin)
    gyro = series.biases[thin, :3]
    accel = series.biases[thin, 3:]
    plots["Biases"] = _lines(times, {"gyro (rad/s)": gyro, "accelerometer (m/s²)": accel}, ("x", "y", "z"))
    plots["Features"] = _lines(times, {"count": series.counts[thin]}, ("tracked", "used", "rejected"))
    plots["Timing"] = _lines(times, {"CPU (ms)": series.cpu_ms[thin]}, ("tracker", "estimator"))
    return plots


def _scene(series: Series, comparison: Comparison | None, thin: slice) -> Any:
    figure = pages.scene()
    add = partial(pages.add_points, figure)
    marker = {"size": 1.5, "color": series.cloud[:, 2], "colorscale": "Viridis", "opacity": 0.6}
    add(series.cloud, name="landmarks", mode="markers", marker=marker)
    if comparison is not None:
        add(comparison.truth.positions[thin], name="truth", mode="lines", line={"color": "#222", "width": 2})
    add(series.trajectory.positions[thin], name="estimate", mode="lines", line={"color": COLOURS[1], "width": 4})
    return figure


def _errors(comparison: Comparison, start_ns: int, thin: slice) -> Any:
    estimate = comparison.estimate[thin]
    units = np.repeat([1.0, 180 / np.pi], 3)
    assert estimate.covariances is not None
    errors = comparison.errors()[thin] * units
    bands = 3 * np.sqrt(np.einsum("nii->ni", estimate.covariances)) * units
    times = (estimate.stamps_ns - start_ns) * 1e-9
    titles = [f"{axis} (m)" for axis in "xyz"] + [f"about {axis} (°)" for axis in "xyz"]
    figure = pages.grid(2, 3, titles)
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
    figure = pages.grid(1, len(panels), list(panels))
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
