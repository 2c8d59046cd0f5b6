"""The two forms of a landmark. Each gives homogeneous points (P, w) in the strapdown frame."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from vio_node.estimators.smoothing.factors.values import Values
from vio_node.geometry.arrays import Array, apply, homogeneous, squared_norm
from vio_node.geometry.pose import Pose
from vio_node.geometry.rotations import IDENTITY, skew

MIN_DEPTH_M = 0.02
MAX_DEPTH_M = 2000.0
MIN_FACTOR = 0.2  # on the parallax, in one step


class PointForm(Protocol):
    """How the solver holds a landmark.

    An `anchored` form is relative to a frame's pose. Its third unknown may fall by at most `limit` in one step.
    """

    size: int
    anchored: bool
    limit: float

    def create(self, seen: Array, inverse_depths: Array, values: Values, frame: int) -> Array:
        """Landmarks from normalised points (n, 2) in a frame's camera, and their inverse depths in 1/m."""

    def in_frame(self, values: Values, anchors: Array) -> tuple[Array, Array]:
        """All landmarks as homogeneous points (P, w) (n, 4), and their Jacobians (n, 4, 3)."""

    def plus(self, points: Array, steps: Array, growth: float = 1.0) -> Array:
        """Landmarks after steps (n, 3). `growth` is the factor by which the same step stretches the path."""

    def seen_from(self, points: Array, T_old_new: Pose) -> Array:
        """The same landmarks in a new strapdown frame."""


class Homogeneous:
    """Unit 4-vectors that move like quaternions. Infinity is an ordinary value."""

    size = 4
    anchored = False
    limit = np.inf

    def create(self, seen: Array, inverse_depths: Array, values: Values, frame: int) -> Array:
        """Landmarks from normalised points (n, 2) in a frame's camera, and their inverse depths in 1/m."""
        camera = values.pose(frame) @ values.T_imu_camera
        return self.seen_from(np.column_stack([homogeneous(seen), inverse_depths]), camera.inverse())

    def in_frame(self, values: Values, anchors: Array) -> tuple[Array, Array]:
        """The landmarks themselves (n, 4), and their Jacobians (n, 4, 3)."""
        return values.points, _tangents(values.points)

    def plus(self, points: Array, steps: Array, growth: float = 1.0) -> Array:
        """Landmarks after steps (n, 3) along the unit sphere."""
        return _unit(points + apply(_tangents(points), steps))

    def seen_from(self, points: Array, T_old_new: Pose) -> Array:
        """The same landmarks in a new strapdown frame."""
        return _unit(points @ T_old_new.inverse().matrix().T)


class Bundled:
    """A direction (x, y) and the negative logarithm of the depth, from a camera that is fixed to the anchor's pose."""

    size = 3
    anchored = True
    limit = 0.5

    def __init__(self, T_imu_camera: Pose) -> None:
        self._mount = T_imu_camera

    def create(self, seen: Array, inverse_depths: Array, values: Values, frame: int) -> Array:
        """Landmarks anchored in a frame, from normalised points (n, 2) in its camera and their inverse depths in
        1/m.
        """
        depths = 1 / np.clip(inverse_depths, 1 / MAX_DEPTH_M, 1 / MIN_DEPTH_M)
        points = (self._mount.inverse() @ values.T_imu_camera).apply(homogeneous(seen) * depths[:, None])
        depths = np.maximum(points[:, 2:], MIN_DEPTH_M)
        return np.hstack([points[:, :2] / depths, -np.log(depths)])

    def in_frame(self, values: Values, anchors: Array) -> tuple[Array, Array]:
        """All landmarks as homogeneous points (P, w) (n, 4), and their Jacobians (n, 4, 3)."""
        R = (values.attitudes @ self._mount.R)[anchors]
        inverse_depths = np.exp(values.points[:, 2:])
        cameras = homogeneous((values.attitudes @ self._mount.t + values.frames[:, :3])[anchors]) * inverse_depths
        jacobians = np.zeros((len(R), 4, 3))
        jacobians[:, :3, :2] = R[..., :2]
        jacobians[..., 2] = cameras
        cameras[:, :3] += apply(R, homogeneous(values.points[:, :2]))
        return cameras, jacobians

    def plus(self, points: Array, steps: Array, growth: float = 1.0) -> Array:
        """Landmarks after steps (n, 3).

        Parallax is path over depth. It changes as the linear model says, even while one camera finds its scale.
        """
        moved = points + steps
        factor = np.maximum(1 + steps[:, 2] / growth, MIN_FACTOR / growth)
        moved[:, 2] = np.clip(points[:, 2] + np.log(factor), -np.log(MAX_DEPTH_M), -np.log(MIN_DEPTH_M))
        return moved

    def seen_from(self, points: Array, T_old_new: Pose) -> Array:
        """The landmarks unchanged: they hang on their anchors, whatever the strapdown frame."""
        return points


def _tangents(points: Array) -> Array:
    return np.concatenate([points[:, 3, None, None] * IDENTITY + skew(points[:, :3]), -points[:, None, :3]], axis=1)


def _unit(points: Array) -> Array:
    return points / np.sqrt(squared_norm(points))[:, None]
