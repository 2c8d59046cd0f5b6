"""Between a camera's pixels and rectified normalised coordinates. Features are rectified, images never."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from vio_node.geometry.arrays import Array, apply, homogeneous, inverse_2x2, transposed
from vio_node.geometry.cameras import LENS_KERNEL, Camera
from vio_node.kernels import doubles

# (x, y) = tan(angle) runs to infinity at 90 degrees, and a fast turn must not carry a point there.
MAX_ANGLE_RAD = np.radians(72.0)
# A lens's curvature is the change of its derivative over these steps, in pixels.
_STEP_PX = 4.0
_STEPS = np.array([[0.0, 0.0], [_STEP_PX, 0.0], [0.0, _STEP_PX]]) - _STEP_PX / 2


@lru_cache(maxsize=2)  # the doctor's tracker starts in mid-run, and must not stall a node to build the same
def _table(camera: Camera, R_rectified_camera: tuple[float, ...], spacing: int) -> Array:
    """For each node (rows, columns, 2, 3): the rectified point's derivative by the pixel, then the point."""
    columns, rows = (np.arange(0, size + 2, spacing) for size in (camera.width, camera.height))
    nodes = np.stack(np.meshgrid(columns, rows), axis=-1).reshape(-1, 2).astype(float)
    rays = (camera.unproject(nodes) @ np.reshape(R_rectified_camera, (3, 3)).T).reshape(len(rows), len(columns), 3)
    points = rays[..., :2] / np.where(rays[..., 2:] > np.cos(MAX_ANGLE_RAD), rays[..., 2:], np.nan)
    by_row, by_column = np.gradient(points, spacing, axis=(0, 1), edge_order=2)
    return np.ascontiguousarray(np.stack([by_column, by_row, points], axis=-1), np.float32)


class Carried(NamedTuple):
    """Where patches appear (n, 2), how they are bent there (n, 2, 2), and the inverse of that."""

    pixels: Array
    bend: Array
    unbend: Array


class Rectifier:
    """Converts between one camera's pixels and the rectified plane z = 1, through a lookup table."""

    def __init__(self, camera: Camera, R_rectified_camera: Array) -> None:
        self.camera = camera
        self._R = R_rectified_camera
        self.focal_px = 1e6 * float(camera.project(np.array([1e-6, 0.0, 1.0]))[0] - camera.cx)
        # A first-order step from the nearest node of this table is good to 0.01 px.
        self._spacing = 2 if self.focal_px > 300 else 1
        self._table = _table(camera, tuple(self._R.ravel()), self._spacing)
        self._last_node = np.array(self._table.shape[1::-1]) - 1

    def exclude(self, hidden: Array) -> None:
        """Take the pixels that an image of this camera's size marks out of the usable view."""
        rows, columns = (
            np.minimum(np.arange(count) * self._spacing, size - 1)
            for count, size in zip(self._table.shape, hidden.shape, strict=False)
        )
        self._table = self._table.copy()
        self._table[hidden[np.ix_(rows, columns)]] = np.nan

    def usable_at_half_size(self) -> Array:
        """A mask of the half-size image: true where a pixel can be rectified and is not excluded."""
        step = 2 // self._spacing
        height = (self.camera.height + 1) // 2
        width = (self.camera.width + 1) // 2
        nodes = self._table[::step, ::step][:height, :width]
        return np.isfinite(nodes[..., 0, 0] + nodes[..., 1, 1] + nodes[..., 0, 2])

    def rectify(self, pixels: Array) -> tuple[Array, Array]:
        """Rectified points (n, 2), NaN outside the usable view, and their derivatives by the pixel (n, 2, 2)."""
        if LENS_KERNEL is not None:
            points = np.empty((len(pixels), 2))
            jacobians = np.empty((len(pixels), 2, 2))
            LENS_KERNEL("rectify", self._table, self._table.shape[1], self._spacing, doubles(pixels), points, jacobians)
            return points, jacobians
        nodes = np.minimum(np.maximum((pixels / self._spacing + 0.5).astype(np.intp), 0), self._last_node)
        entries = self._table[nodes[:, 1], nodes[:, 0]].astype(float)
        jacobians = entries[..., :2]
        return entries[..., 2] + apply(jacobians, pixels - nodes * self._spacing), jacobians

    def curvatures(self, pixels: Array) -> Array:
        """The second-order part (n, 2, 2, 2) of `rectify` around these pixels (n, 2), taken back into pixels."""
        if LENS_KERNEL is not None:
            curvatures = np.empty((len(pixels), 2, 2, 2))
            columns = self._table.shape[1]
            LENS_KERNEL("curvatures", self._table, columns, self._spacing, _STEP_PX, doubles(pixels), curvatures)
            return curvatures
        jacobians = self.rectify((pixels[:, None] + _STEPS).reshape(-1, 2))[1].reshape(-1, 3, 2, 2)
        changes = inverse_2x2(jacobians[:, :1]) @ (jacobians[:, 1:] - jacobians[:, :1])
        return np.nan_to_num(changes.transpose(0, 2, 1, 3)) / (2 * _STEP_PX)

    def pixels(self, points: Array, R_new_old: Array | None = None) -> Array:
        """Pixels of rectified points (…, 2), after the rectified frame has turned if a rotation is given."""
        R = self._R if R_new_old is None else R_new_old.T @ self._R
        return self.camera.project(homogeneous(points) @ R)

    def carry(self, points: Array, jacobians: Array, R_new_old: Array | None = None) -> Carried:
        """As `pixels`, with the affine shapes taken by patches that `jacobians` rectify."""
        if LENS_KERNEL is not None:
            R = self._R if R_new_old is None else R_new_old.T @ self._R
            count = len(points)
            carried = Carried(np.empty((count, 2)), np.empty((count, 2, 2)), np.empty((count, 2, 2)))
            LENS_KERNEL("carry", self.camera.packed, doubles(R), doubles(points), doubles(jacobians), *carried)
            return carried
        corners = np.repeat(points[:, None], 3, axis=1)
        corners[:, 1:] += transposed(jacobians)
        pixels = self.pixels(corners, R_new_old)
        bend = transposed(pixels[:, 1:] - pixels[:, :1])
        return Carried(pixels[:, 0], bend, inverse_2x2(bend))
