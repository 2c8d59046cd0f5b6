"""A grid that adds up what scans say of each cell: positive for an obstacle, negative for free space."""

from __future__ import annotations

import cv2
import numpy as np

from vio_node.geometry.arrays import Array
from vio_node.geometry.pose import Pose
from vio_node.mapping.occupancy.scan import Scan
from vio_node.mapping.store.atlas import CELL, Cells

# A sharp obstacle adds 1. A person who walks is seen at one place too briefly to reach OBSTACLE.
OBSTACLE = 1.5
PASSED = 0.5
# The limits keep a cell able to change its mind.
MOST = 3.0
LEAST = -5.0
# The camera has been here, so this much around it is free.
OWN_RADIUS_M = 0.15
TILE = 128  # cells


class LogOddsGrid:
    """The grid is held in tiles, so it has no bounds. A cell of which nothing is known holds zero."""

    def __init__(self, cells: Cells, spread_m: float) -> None:
        self.side_m = cells.side_m
        self._spread = max(round(spread_m / self.side_m), 1)
        self._tiles: dict[tuple[int, int], Array] = {}
        places = np.column_stack([cells.rows["column"], cells.rows["row"]])
        corners, owners = np.unique(places // TILE, axis=0, return_inverse=True)
        for number, corner in enumerate(corners.tolist()):
            own = owners.ravel() == number
            columns, rows = (places[own] % TILE).T
            self._tile(*corner)[rows, columns] = cells.rows["evidence"][own]

    def add(self, scan: Scan, T_map_camera: Pose) -> None:
        """Take a scan, later than the others."""
        outline = T_map_camera.apply(scan.outline)[:, :2] / self.side_m
        obstacles = T_map_camera.apply(scan.obstacles)[:, :2] / self.side_m
        camera = T_map_camera.t[:2] / self.side_m
        radius = round(OWN_RADIUS_M / self.side_m)
        corners = np.floor(np.vstack([outline, obstacles, camera])).astype(int)
        margin = max(self._spread, radius) + 1
        low = corners.min(axis=0) - margin
        width, height = corners.max(axis=0) + margin + 1 - low
        corners = (corners - low).astype(np.int32)

        change = np.zeros((height, width), np.float32)
        if len(outline):
            cv2.fillPoly(change, [corners[: len(outline)]], (-PASSED,))
        hits = np.zeros_like(change)
        columns, rows = corners[len(outline) : -1].T
        np.maximum.at(hits, (rows, columns), scan.weights)
        hits = cv2.dilate(hits, cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (2 * self._spread + 1,) * 2))
        change = np.where(hits > 0, hits, change)
        cv2.circle(change, corners[-1].tolist(), radius, (LEAST - MOST,), cv2.FILLED)
        self._apply(change, low)

    def cells(self) -> Cells:
        """The cells of which something is known."""
        parts = [np.zeros(0, CELL)]
        for (across, up), tile in self._tiles.items():
            rows, columns = np.nonzero(tile)
            part = np.zeros(len(rows), CELL)
            part["column"] = columns + across * TILE
            part["row"] = rows + up * TILE
            part["evidence"] = tile[rows, columns]
            parts.append(part)
        return Cells(np.concatenate(parts), self.side_m)

    def at(self, points: Array) -> Array:
        """The log-odds under points (n, 3) of the map."""
        places = np.floor(points[:, :2] / self.side_m).astype(int)
        values = np.zeros(len(points), np.float32)
        for corner in np.unique(places // TILE, axis=0).tolist():
            own = (places // TILE == corner).all(axis=1)
            columns, rows = (places[own] % TILE).T
            values[own] = self._tile(*corner)[rows, columns]
        return values

    def _apply(self, change: Array, low: Array) -> None:
        high = low + change.shape[::-1]
        for across in range(low[0] // TILE, (high[0] - 1) // TILE + 1):
            for up in range(low[1] // TILE, (high[1] - 1) // TILE + 1):
                corner = np.array([across, up]) * TILE
                first = np.maximum(low, corner)
                last = np.minimum(high, corner + TILE)
                part = _window(self._tile(across, up), first - corner, last - corner)
                added = _window(change, first - low, last - low)
                total = np.clip(part + added, LEAST, MOST)
                # Zero is kept for the unknown.
                part[:] = np.where((total == 0) & (added != 0), -0.01, total)

    def _tile(self, across: int, up: int) -> Array:
        if (across, up) not in self._tiles:
            self._tiles[across, up] = np.zeros((TILE, TILE), np.float32)
        return self._tiles[across, up]


def _window(grid: Array, first: Array, last: Array) -> Array:
    return grid[first[1] : last[1], first[0] : last[0]]
