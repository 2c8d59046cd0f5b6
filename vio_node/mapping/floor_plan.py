"""A floor plan: the kernel density of the cloud seen from above, and the space through which it was seen."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np
from scipy.spatial import KDTree

from vio_node.geometry.arrays import Array
from vio_node.mapping.cloud import Cloud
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
    def of(cloud: Cloud, settings: MapSettings) -> FloorPlan:
        """The plan of a cloud's points that stand between floor and ceiling."""
        if not len(cloud.rows):
            return FloorPlan(np.full((1, 1), UNKNOWN, np.int8), np.zeros(2), settings.plan_resolution_m)
        height = cloud.points[:, 2] - cloud.eyes[:, 2]
        standing = (height > -settings.plan_below_m) & (height < settings.plan_above_m)
        ends = np.stack([cloud.eyes[:, :2], cloud.points[:, :2]], axis=1)
        margin = 4 * settings.plan_kernel_m
        low = ends.min(axis=(0, 1)) - margin
        high = ends.max(axis=(0, 1)) + margin
        resolution = max(settings.plan_resolution_m, float((high - low).max()) / MAX_CELLS_ACROSS)
        ends = ((ends - low) / resolution).astype(np.int32)
        # A point on its own is more often a mismatch than an obstacle.
        standing &= KDTree(cloud.points).query(cloud.points, 2)[0][:, 1] < LONELY_M
        density = np.zeros(((high - low) / resolution).astype(int)[::-1] + 1, np.float32)
        np.add.at(density, (ends[standing, 1, 1], ends[standing, 1, 0]), 1.0)
        kernel = cv2.getGaussianKernel(
            2 * int(3 * settings.plan_kernel_m / resolution) + 1, settings.plan_kernel_m / resolution
        )
        density = cv2.sepFilter2D(density, -1, kernel / kernel.max(), kernel / kernel.max())

        # A line of sight up to the ceiling may pass over an obstacle, so it clears nothing.
        rays = ends[height < settings.plan_above_m]
        seen = np.zeros(density.shape, np.uint8)
        if len(rays):
            cv2.polylines(seen, list(rays[:: len(rays) // MAX_RAYS + 1]), False, (1,))
        gaps = cv2.morphologyEx(seen, cv2.MORPH_CLOSE, cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (len(kernel),) * 2))
        cells = np.where(density >= OCCUPIED_DENSITY, OCCUPIED, np.where(gaps > 0, FREE, UNKNOWN))
        return FloorPlan(cells.astype(np.int8), low, resolution)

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
