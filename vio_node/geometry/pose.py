"""Rigid transforms. `T_a_b` takes points in frame b into frame a."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vio_node.geometry.arrays import Array, sandwich
from vio_node.geometry.rotations import skew


@dataclass(frozen=True)
class Pose:
    R: Array
    t: Array

    @staticmethod
    def identity() -> Pose:
        return Pose(np.eye(3), np.zeros(3))

    def matrix(self) -> Array:
        return np.vstack([np.column_stack([self.R, self.t]), [0.0, 0.0, 0.0, 1.0]])

    def inverse(self) -> Pose:
        return Pose(self.R.T, -self.t @ self.R)

    def apply(self, points: Array) -> Array:
        return points @ self.R.T + self.t

    def __matmul__(self, other: Pose) -> Pose:
        return Pose(self.R @ other.R, self.R @ other.t + self.t)


def move_on_body(T_world_a: Pose, covariance: Array, T_a_b: Pose) -> tuple[Pose, Array]:
    """Pose and covariance of frame b, fixed to frame a. Covariances are (position, rotation) in world axes."""
    jacobian = np.eye(6)
    jacobian[:3, 3:] = -skew(T_world_a.R @ T_a_b.t)
    return T_world_a @ T_a_b, sandwich(jacobian, covariance)


def turn_covariance(R_new_old: Array, covariance: Array) -> Array:
    """A 6x6 covariance of two 3-vectors in other axes."""
    jacobian = np.zeros((6, 6))
    jacobian[:3, :3] = jacobian[3:, 3:] = R_new_old
    return sandwich(jacobian, covariance)
