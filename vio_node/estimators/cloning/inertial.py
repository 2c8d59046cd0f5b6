"""An inertial EKF with a clone of its pose, by which it takes relative measurements."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from vio_node.estimators.ekf.algebra import cholesky, kalman_update, transform_rows
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array, mahalanobis, sandwich
from vio_node.geometry.pose import Pose, level_move, lever, turn_covariance
from vio_node.inertial import navigation
from vio_node.inertial.integration import ProcessNoise
from vio_node.inertial.navigation import BIAS, GAUGE, NAVIGATION_SIZE, SCALE, VELOCITY, NavigationState
from vio_node.inertial.samples import ImuSamples

SIZE = NAVIGATION_SIZE + 6
_STATE, _CLONE = slice(0, NAVIGATION_SIZE), slice(NAVIGATION_SIZE, SIZE)
_APART = np.eye(6, SIZE) - np.eye(6, SIZE, NAVIGATION_SIZE)
GATE = 25.0  # χ² with six degrees of freedom
JOLT_S = 0.2  # A jolt may as well have been a velocity that lasted this long.


@dataclass(frozen=True)
class Step:
    """The IMU's motion from one frame to the next, with covariances in the earlier frame's axes.

    The `drift` stays. The `jitter` is the later frame's own noise, which the next step takes back.
    """

    T_old_new: Pose
    drift: Array
    jitter: Array


class InertialFilter:
    def __init__(self, start: NavigationState, noise: ProcessNoise) -> None:
        self._mean, self._noise, self._P = start, noise, np.zeros((SIZE, SIZE))
        self._P[_STATE, _STATE] = start.covariance
        self._cloned = False
        self.clone()

    @property
    def state(self) -> NavigationState:
        return replace(self._mean, covariance=self._P[_STATE, _STATE].copy())

    def predict(self, imu: ImuSamples, stamp_ns: int) -> None:
        self._mean, F, Q = navigation.transition(self._mean, imu, stamp_ns, self._noise)
        transform_rows(self._P, _STATE, F)
        self._P[_STATE, _STATE] += Q

    def clone(self) -> None:
        """Copy the pose, with all its correlations. The next step starts here."""
        self._clone, self._cloned = self._mean.T_world_imu, True
        transform_rows(self._P, _CLONE, np.eye(6))

    def follow(self, step: Step, overrules: bool) -> float:
        """Carry the clone along the step, and pull it and the pose together. The clone then serves the next step.

        Where they are too far apart, the step `overrules` the IMU or gives way. Returns that distance in metres.
        """
        P, R, pose = self._P, self._clone.R, self._mean.T_world_imu
        transform_rows(P, _CLONE, lever(R @ step.T_old_new.t) @ np.eye(6, SIZE, _CLONE.start))
        jitter, self._clone = turn_covariance(R, step.jitter), self._clone @ step.T_old_new
        # A fresh clone lacks the jitter of its own frame.
        P[_CLONE, _CLONE] += turn_covariance(R, step.drift) + self._cloned * jitter
        residual = np.append(self._clone.t - pose.t, rotations.log(self._clone.R @ pose.R.T))
        excess, self._cloned = max(1 - GATE / (mahalanobis(residual, sandwich(_APART, P) + jitter) + 1e-12), 0.0), False
        if excess and overrules:
            P[:6, :6] += excess * np.outer(residual, residual)
            P[VELOCITY, VELOCITY] += excess * np.outer(residual[:3] @ pose.R, residual[:3] @ pose.R) / JOLT_S**2
        elif excess:
            P[_CLONE, _CLONE] += excess * np.outer(residual, residual)
        self.update(_APART, residual, jitter)
        return float(np.sqrt(excess * residual[:3] @ residual[:3]))

    def update(self, H: Array, residual: Array, noise: Array) -> None:
        HP, mean = H @ self._P, self._mean
        error = kalman_update(self._P, HP, cholesky(HP @ H.T + noise), residual)
        self._P[:], self._clone = (self._P + self._P.T) / 2, self._clone.plus(error[_CLONE])
        rest = mean.velocity + error[VELOCITY], mean.bias + error[BIAS], mean.scale + error[SCALE]
        self._mean = NavigationState(mean.stamp_ns, mean.T_world_imu.plus(error[:6]), *rest, mean.covariance)

    def place(self, T_world_imu: Pose, covariance: Array) -> None:
        move = level_move(self._mean.T_world_imu, T_world_imu)
        self._mean, turn = replace(self._mean, T_world_imu=move @ self._mean.T_world_imu), np.zeros((6, 6))
        turn[3:5, 3:5] = move.R[:2, :2]
        transform_rows(self._P, slice(0, 6), turn)
        self._P[np.ix_(GAUGE, GAUGE)] = covariance[np.ix_(GAUGE, GAUGE)]
        self.clone()
