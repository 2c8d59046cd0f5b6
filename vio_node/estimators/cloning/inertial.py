"""An inertial EKF with a clone of its pose, by which it takes relative measurements."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from vio_node.estimators.ekf.algebra import cholesky, kalman_update, transform_rows
from vio_node.estimators.ekf.vision.jumps import missed_share
from vio_node.estimators.pose_reset import PoseReset
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array, mahalanobis, sandwich
from vio_node.geometry.pose import Pose, lever_arm_jacobian, turn_covariance
from vio_node.inertial import navigation
from vio_node.inertial.integration import ProcessNoise
from vio_node.inertial.navigation import NAVIGATION_SIZE, POSE, POSITION, VELOCITY, NavigationState
from vio_node.inertial.samples import ImuSamples

CLONED_SIZE = NAVIGATION_SIZE + 6
_STATE = slice(0, NAVIGATION_SIZE)
_CLONE = slice(NAVIGATION_SIZE, CLONED_SIZE)
_OF_CLONE = np.eye(6, CLONED_SIZE, _CLONE.start)
_POSE_MINUS_CLONE = np.eye(6, CLONED_SIZE) - _OF_CLONE
# Motion that the IMU missed may as well have been a velocity that lasted this long.
MISSED_MOTION_S = 0.2


@dataclass(frozen=True)
class PoseIncrement:
    """The IMU's motion from one frame to the next, with two covariances (6, 6) in the earlier frame's axes.

    The `drift` adds up from increment to increment. The `jitter` is the later frame's own noise: the next increment
    has the same error with the opposite sign, so it does not add up.
    """

    T_old_new: Pose
    drift: Array
    jitter: Array


class InertialFilter:
    """The state is a navigation state, then the pose at which the next increment starts."""

    def __init__(self, start: NavigationState, noise: ProcessNoise) -> None:
        self._mean = start
        self._noise = noise
        self._P = np.zeros((CLONED_SIZE, CLONED_SIZE))
        self._P[_STATE, _STATE] = start.covariance
        self.clone()

    @property
    def state(self) -> NavigationState:
        """The present navigation state, with a covariance of its own."""
        return replace(self._mean, covariance=self._P[_STATE, _STATE].copy())

    def predict(self, imu: ImuSamples, stamp_ns: int) -> None:
        """Dead reckoning to a later time. The clone stays behind."""
        step = navigation.transition(self._mean, imu, stamp_ns, self._noise)
        self._mean = step.mean
        transform_rows(self._P, _STATE, step.jacobian)
        self._P[_STATE, _STATE] += step.noise

    def clone(self) -> None:
        """Copy the pose, with all its correlations. The next increment starts here."""
        self._clone = self._mean.T_world_imu
        self._clone_is_fresh = True
        transform_rows(self._P, _CLONE, np.eye(6))

    def follow(self, increment: PoseIncrement, overrules: bool) -> float:
        """Carry the clone along an increment, and pull it and the pose together. The clone then serves the next one.

        Where they are too far apart, the increment `overrules` the IMU or gives way. Returns that distance in metres.
        """
        P = self._P
        R = self._clone.R
        transform_rows(P, _CLONE, lever_arm_jacobian(R @ increment.T_old_new.t) @ _OF_CLONE)
        self._clone = self._clone @ increment.T_old_new
        jitter = turn_covariance(R, increment.jitter)
        P[_CLONE, _CLONE] += turn_covariance(R, increment.drift)
        if self._clone_is_fresh:
            # It lacks the jitter of its own frame.
            P[_CLONE, _CLONE] += jitter
            self._clone_is_fresh = False

        pose = self._mean.T_world_imu
        residual = np.append(self._clone.t - pose.t, rotations.log(self._clone.R @ pose.R.T))
        chi2 = float(mahalanobis(residual, sandwich(_POSE_MINUS_CLONE, P) + jitter))
        missed = residual * np.sqrt(missed_share(chi2))
        if overrules:
            missed_velocity = missed[POSITION] @ pose.R / MISSED_MOTION_S
            P[POSE, POSE] += np.outer(missed, missed)
            P[VELOCITY, VELOCITY] += np.outer(missed_velocity, missed_velocity)
        else:
            P[_CLONE, _CLONE] += np.outer(missed, missed)
        self.update(_POSE_MINUS_CLONE, residual, jitter)
        return float(np.linalg.norm(missed[POSITION]))

    def update(self, H: Array, residual: Array, noise: Array) -> None:
        """The Kalman update with a Jacobian (m, CLONED_SIZE), measured minus expected (m,), and noise (m, m)."""
        HP = H @ self._P
        error = kalman_update(self._P, HP, cholesky(HP @ H.T + noise), residual)
        self._P[:] = (self._P + self._P.T) / 2
        self._clone = self._clone.plus(error[_CLONE])
        self._mean = self._mean.plus(error)

    def reset_pose(self, pose_reset: PoseReset) -> None:
        """Set the position and the heading. The next increment starts there."""
        self._mean = pose_reset.applied_to(self.state)
        self._P[_STATE, _STATE] = self._mean.covariance
        self.clone()
