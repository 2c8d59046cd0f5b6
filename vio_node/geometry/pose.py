"""Rigid transforms. `T_a_b` takes points in frame b into frame a."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vio_node.geometry.arrays import Array, sandwich
from vio_node.geometry.rotations import exp, heading_part, skew


@dataclass(frozen=True)
class Pose:
    """A rotation matrix `R` and a translation `t` in metres."""

    R: Array
    t: Array

    @staticmethod
    def identity() -> Pose:
        """The transform that moves nothing."""
        return Pose(np.eye(3), np.zeros(3))

    def matrix(self) -> Array:
        """The 4x4 homogeneous matrix."""
        return np.vstack([np.column_stack([self.R, self.t]), [0.0, 0.0, 0.0, 1.0]])

    def inverse(self) -> Pose:
        """T_b_a, where this is T_a_b."""
        return Pose(self.R.T, -self.t @ self.R)

    def apply(self, points: Array) -> Array:
        """Take points (…, 3) from frame b into frame a, where this is T_a_b."""
        return points @ self.R.T + self.t

    def plus(self, errors: Array) -> Pose:
        """This pose corrected by an error (…, 6) of position and rotation, both in the outer frame's axes."""
        return Pose(exp(errors[..., 3:]) @ self.R, self.t + errors[..., :3])

    def __matmul__(self, other: Pose) -> Pose:
        return Pose(self.R @ other.R, self.R @ other.t + self.t)


def move_on_body(T_world_a: Pose, covariance: Array, T_a_b: Pose) -> tuple[Pose, Array]:
    """Pose and covariance of frame b, fixed to frame a. Covariances are (position, rotation) in world axes."""
    return T_world_a @ T_a_b, sandwich(lever_arm_jacobian(T_world_a.R @ T_a_b.t), covariance)


def lever_arm_jacobian(arms: Array) -> Array:
    """The Jacobians (…, 6, 6) that carry a (position, rotation) error along arms (…, 3) of a rigid body."""
    jacobians = np.zeros((*arms.shape[:-1], 6, 6)) + np.eye(6)
    jacobians[..., :3, 3:] = -skew(arms)
    return jacobians


def turn_covariance(R_new_old: Array, covariance: Array) -> Array:
    """A covariance (…, 6, 6) of two 3-vectors, expressed in other axes."""
    jacobian = np.zeros((*R_new_old.shape[:-2], 6, 6))
    jacobian[..., :3, :3] = jacobian[..., 3:, 3:] = R_new_old
    return sandwich(jacobian, covariance)


def level_move(before: Pose, after: Pose) -> Pose:
    """The shift and the turn about z that take one pose's position and heading to the other's."""
    R = heading_part(after.R @ before.R.T)
    return Pose(R, after.t - R @ before.t)


def level_fit(points: Array, targets: Array, weights: Array) -> Pose:
    """The shift and the turn about z that take weighted points (n, 3) closest to their targets."""
    middle = np.average(points, axis=0, weights=weights)
    goal = np.average(targets, axis=0, weights=weights)
    R = heading_part((targets - goal).T @ (weights[:, None] * (points - middle)))
    return Pose(R, goal - R @ middle)
