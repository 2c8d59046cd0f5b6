"""What a run with the mapper adds to its output folder."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from vio_node.errors import InputError
from vio_node.evaluation import pages
from vio_node.evaluation.errors import Comparison
from vio_node.io.text.trajectories import Trajectory
from vio_node.mapping.occupancy.floor_plan import FloorPlan
from vio_node.mapping.store.atlas import Atlas
from vio_node.mapping.store.cloud import Cloud
from vio_node.settings import MapSettings

MAX_POINTS = 40_000
MAX_LOOP_EDGES = 2000
MAX_PLAN_SIDE = 700


@dataclass(frozen=True)
class Mapped:
    """The map as it is kept, and the camera's pose in it at each of the run's keyframes."""

    atlas: Atlas
    keyframes: Trajectory

    def summary(self, path: Trajectory, truth: Trajectory | None) -> dict[str, Any]:
        """The map's counts for summary.json, and the corrected path's ATE where there is ground truth."""
        atlas = self.atlas
        figures: dict[str, Any] = {
            "places": len(atlas.places),
            "landmarks": len(atlas.landmarks),
            "loops": len(np.unique(atlas.loops()["loop"])),
            "frames": len(path),
        }
        if truth is not None:
            with suppress(InputError):  # too few poses
                figures["ate_m"] = Comparison.of(path, truth).ate_m()
        return figures

    def plots(self, path: Trajectory, settings: MapSettings) -> dict[str, Any]:
        """The report's figures of the map, by their titles."""
        cloud = Cloud.of(self.atlas)
        loops = self.atlas.loops()
        path = path[:: len(path) // pages.MAX_PLOTTED + 1]
        scene = pages.scene()
        thin = slice(None, None, len(cloud.rows) // MAX_POINTS + 1)
        colours = [f"#{red:02x}{green:02x}{blue:02x}" for red, green, blue in cloud.colours[thin].tolist()]
        pages.add_points(
            scene, cloud.points[thin], name="landmarks", mode="markers", marker={"size": 2, "color": colours}
        )
        loops = loops[self.atlas.parts()[loops["a"]] == 0][:: len(loops) // MAX_LOOP_EDGES + 1]
        ends = [*(self.atlas.nodes["t"][loops[end]] for end in "ab"), np.full((len(loops), 3), np.nan)]
        pages.add_points(
            scene, np.hstack(ends).reshape(-1, 3), name="loops", mode="lines", line={"color": pages.COLOURS[2]}
        )
        line = {"color": pages.COLOURS[1], "width": 4}
        pages.add_points(scene, path.positions, name="corrected path", mode="lines", line=line)
        return {
            "Map and loops": scene,
            "Floor plan": _floor_plan(FloorPlan.of(self.atlas, self.atlas.cells, settings), path),
        }


def _floor_plan(plan: FloorPlan, path: Trajectory) -> Any:
    step = max(plan.cells.shape) // MAX_PLAN_SIDE + 1
    greys = np.pad(plan.greys(), [(0, -side % step) for side in plan.cells.shape], constant_values=205)
    # The darkest of each block, so that thin walls survive.
    greys = greys.reshape(len(greys) // step, step, -1, step).min(axis=(1, 3))
    size = step * plan.resolution_m
    figure = pages.figure()
    x0, y0 = plan.origin + size / 2
    figure.add_heatmap(z=greys, x0=x0, y0=y0, dx=size, dy=size, zmin=0, zmax=255, colorscale="gray", showscale=False)
    figure.add_scatter(x=path.positions[:, 0], y=path.positions[:, 1], line={"color": pages.COLOURS[1], "width": 1})
    axes = {"xaxis": {"title": "x (m)", "constrain": "domain"}, "yaxis": {"title": "y (m)", "scaleanchor": "x"}}
    return figure.update_layout(height=560, showlegend=False, **axes)
