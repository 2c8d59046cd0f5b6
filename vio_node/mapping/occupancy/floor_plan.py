"""A floor plan: the cells that dense depth has shown, over what the landmarks of places without it show."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np
from scipy.spatial import KDTree

from vio_node.geometry.arrays import Array
from vio_node.mapping.occupancy.log_odds import OBSTACLE
from vio_node.mapping.store.atlas import Atlas, Cells
from vio_node.mapping.store.cloud import Cloud
from vio_node.settings import MapSettings

UNKNOWN = -1
FREE = 0
OCCUPIED = 100
# In units of one point's peak.
OCCUPIED_DENSITY = 0.6
LONELY_M = 0.5
MAX_CELLS_ACROSS = 4000  # cells; a larger plan gets coarser ones
MAX_RAYS = 50_000


@dataclass(frozen=True)
class FloorPlan:
    """`cells[row, column]` has its lower left corner at `origin + resolution_m * (column, row)`."""

    cells: Array
    origin: Array
    resolution_m: float

    @staticmethod
    def of(atlas: Atlas, dense: Cells, settings: MapSettings) -> FloorPlan:
        """The plan of a map, in its frame."""
        cloud = Cloud.of(atlas)
        cloud = cloud.select(atlas.nodes["scanned"][atlas.landmarks["anchor"][cloud.rows]] == 0)
        centres = dense.centres()
        everything = np.vstack([cloud.cameras[:, :2], cloud.points[:, :2], centres])
        side_m = max(settings.plan_resolution_m, dense.side_m)
        if not len(everything):
            return FloorPlan(np.full((1, 1), UNKNOWN, np.int8), np.zeros(2), side_m)
        margin_m = 4 * settings.plan_kernel_m
        extent = np.ptp(everything, axis=0) + 2 * margin_m
        side_m *= np.ceil(extent.max() / side_m / MAX_CELLS_ACROSS)
        origin = np.floor((everything.min(axis=0) - margin_m) / side_m) * side_m
        plan = FloorPlan(np.full((extent / side_m).astype(int)[::-1] + 2, UNKNOWN, np.int8), origin, float(side_m))
        if len(cloud.rows):
            plan._draw_landmarks(cloud, settings)
        # Where cells share a coarser one, the obstacle counts.
        plan._mark(centres[dense.rows["evidence"] < 0], FREE)
        plan._mark(centres[dense.rows["evidence"] >= OBSTACLE], OCCUPIED)
        return plan

    def greys(self) -> Array:
        """The cells as grey levels, as Nav2 draws its maps."""
        return np.select([self.cells == OCCUPIED, self.cells == FREE], [0, 254], 205).astype(np.uint8)

    def pgm(self) -> bytes:
        """The image file for Nav2's map server."""
        return b"P5\n%d %d\n255\n" % self.cells.shape[::-1] + self.greys()[::-1].tobytes()

    def yaml(self, image: str) -> str:
        """The text of the file that describes that image, whose name is given."""
        # Grey 205 is an occupancy of 0.19608, so Nav2's usual free_thresh of 0.25 would read the unknown as free.
        return (
            f"image: {image}\nmode: trinary\nresolution: {self.resolution_m:.6f}\n"
            f"origin: [{self.origin[0]:.4f}, {self.origin[1]:.4f}, 0.0]\n"
            "negate: 0\noccupied_thresh: 0.65\nfree_thresh: 0.196\nvio_node_format: 1\n"
        )

    def _places(self, points: Array) -> Array:
        return ((points[..., :2] - self.origin) / self.resolution_m).astype(np.int32)

    def _mark(self, points: Array, value: int) -> None:
        columns, rows = self._places(points).T
        self.cells[rows, columns] = value

    def _draw_landmarks(self, cloud: Cloud, settings: MapSettings) -> None:
        """The kernel density of the points between floor and ceiling, and the space through which they were seen."""
        height = cloud.points[:, 2] - cloud.cameras[:, 2]
        standing = (height > -settings.plan_below_m) & (height < settings.plan_above_m)
        ends = self._places(np.stack([cloud.cameras, cloud.points], axis=1))
        # A point on its own is more often a mismatch than an obstacle.
        standing &= KDTree(cloud.points).query(cloud.points, 2)[0][:, 1] < LONELY_M
        density: Array = np.zeros(self.cells.shape, np.float32)
        np.add.at(density, (ends[standing, 1, 1], ends[standing, 1, 0]), 1.0)
        width = settings.plan_kernel_m / self.resolution_m
        kernel = cv2.getGaussianKernel(2 * int(3 * width) + 1, width)
        density = cv2.sepFilter2D(density, -1, kernel / kernel.max(), kernel / kernel.max())

        # A line of sight up to the ceiling may pass over an obstacle, so it clears nothing.
        rays = ends[height < settings.plan_above_m]
        seen = np.zeros(density.shape, np.uint8)
        if len(rays):
            cv2.polylines(seen, list(rays[:: len(rays) // MAX_RAYS + 1]), False, (1,))
        gaps = cv2.morphologyEx(seen, cv2.MORPH_CLOSE, cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (len(kernel),) * 2))
        self.cells[gaps > 0] = FREE
        self.cells[density >= OCCUPIED_DENSITY] = OCCUPIED
