"""Telling an estimator where it is. Only position and heading can be set: gravity fixes the tilt."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from vio_node.geometry.arrays import Array, diagonal_covariance, sandwich
from vio_node.geometry.pose import Pose, level_move, move_on_body
from vio_node.geometry.rotations import heading_part
from vio_node.inertial.navigation import GAUGE, NAVIGATION_SIZE, POSE, TILT, NavigationState
from vio_node.inertial.samples import SECOND_NS

# What the robot may have done while nothing was estimated.
UNSEEN_SPEED = 1.0  # m/s
UNSEEN_TURN_RATE = 0.3  # rad/s
MIN_HINT_SIGMA_M = 0.05
_GAUGE_BLOCK = np.ix_(GAUGE, GAUGE)


def unseen_motion(gap_ns: int, speed: float = 0.0) -> Array:
    """The covariance (6, 6) that a gap in the estimate adds to the pose of a robot that had this speed in m/s."""
    gap_s = abs(gap_ns) / SECOND_NS
    return diagonal_covariance(gap_s * (UNSEEN_SPEED + speed), min(gap_s * UNSEEN_TURN_RATE, np.pi))


@dataclass(frozen=True)
class Hint:
    """Where someone says that the estimator's world lies in the map, and the σ of the robot's position by that."""

    T_map_world: Pose
    sigma_m: float

    @staticmethod
    def of(T_map_world: Pose, covariance: Array) -> Hint:
        """The hint of a pose that was set with this covariance (6, 6)."""
        return Hint(T_map_world, max(float(np.sqrt(covariance[:2, :2].trace() / 2)), MIN_HINT_SIGMA_M))


@dataclass(frozen=True)
class PoseReset:
    """A pose of the IMU, and its covariance (6, 6) in world axes."""

    T_world_imu: Pose
    covariance: Array

    @staticmethod
    def of_body(T_world_body: Pose, covariance: Array, T_imu_body: Pose, last: NavigationState | None) -> PoseReset:
        """From a pose of the robot's body, given the last estimate if there is one."""
        if last is not None:
            # The lever arm must hang from the true tilt, whatever tilt was asked for.
            R_world_body = last.T_world_imu.R @ T_imu_body.R
            T_world_body = Pose(heading_part(T_world_body.R @ R_world_body.T) @ R_world_body, T_world_body.t)
        return PoseReset(*move_on_body(T_world_body, covariance, T_imu_body.inverse()))

    @property
    def gauge_covariance(self) -> Array:
        """The covariance (4, 4) of position and heading."""
        return self.covariance[_GAUGE_BLOCK]

    def move_from(self, T_world_imu: Pose) -> Pose:
        """The shift and the turn about the vertical that bring an estimated pose here."""
        return level_move(T_world_imu, self.T_world_imu)

    def error_model(self, move: Pose) -> tuple[Array, Array]:
        """The Jacobian (6, 6) of the pose's error after the move by that before it, and the noise that is added.

        The tilt keeps its error, in the turned axes. Position and heading forget theirs, and get this pose reset's.
        """
        jacobian = np.zeros((6, 6))
        jacobian[TILT, TILT] = move.R[:2, :2]
        noise = np.zeros((6, 6))
        noise[_GAUGE_BLOCK] = self.gauge_covariance
        return jacobian, noise

    def applied_to(self, state: NavigationState) -> NavigationState:
        """A navigation state moved here."""
        move = self.move_from(state.T_world_imu)
        F = np.eye(NAVIGATION_SIZE)
        F[POSE, POSE], noise = self.error_model(move)
        covariance = sandwich(F, state.covariance)
        covariance[POSE, POSE] += noise
        return replace(state, T_world_imu=move @ state.T_world_imu, covariance=covariance)
