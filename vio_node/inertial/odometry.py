"""Odometry at the IMU's rate, in a frame that never jumps."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array, sandwich
from vio_node.geometry.pose import Pose, move_on_body, turn_covariance
from vio_node.inertial.integration import ProcessNoise
from vio_node.inertial.navigation import NAVIGATION_SIZE, NavigationState, advance
from vio_node.inertial.samples import SECOND_NS, ImuSamples
from vio_node.settings import OutputSettings

# With no estimate for this long, the estimator is gone and dead reckoning would only mislead.
MAX_PREDICTION_NS = 3 * SECOND_NS


@dataclass(frozen=True)
class Odometry:
    """The twist (linear, angular) and its covariance are in the body's axes."""

    stamp_ns: int
    T_odom_body: Pose
    pose_covariance: Array
    twist: Array
    twist_covariance: Array


class ContinuousOdometry:
    def __init__(self, noise: ProcessNoise, settings: OutputSettings) -> None:
        self.T_map_odom = Pose.identity()
        self._noise, self._settings = noise, settings
        self._estimate_ns = 0
        self._head: NavigationState | None = None  # the latest estimate, carried to the latest sample

    def correct(self, estimate: NavigationState, samples: ImuSamples) -> None:
        """Take a new estimate. If it moves the pose by more than a small step, map → odom takes the jump."""
        old, new = self._head, estimate
        if old is not None and len(samples):
            if old.stamp_ns > new.stamp_ns > old.stamp_ns - MAX_PREDICTION_NS:
                new = advance(new, samples, old.stamp_ns, self._noise)
            elif old.stamp_ns < new.stamp_ns < self._estimate_ns + MAX_PREDICTION_NS:
                old = advance(old, samples, new.stamp_ns, self._noise)
            before, after = old.T_world_imu, new.T_world_imu
            # Tilt is left out: odom has to stay level.
            R = rotations.heading_part(after.R @ before.R.T)
            turned_deg = np.degrees(abs(np.arctan2(R[1, 0], R[0, 0])))
            if (
                np.linalg.norm(after.t - before.t) > self._settings.max_step_m
                or turned_deg > self._settings.max_step_deg
            ):
                self.T_map_odom = Pose(R, after.t - R @ before.t) @ self.T_map_odom
        self._head, self._estimate_ns = new, estimate.stamp_ns

    def predict(self, samples: ImuSamples, T_imu_body: Pose) -> Odometry | None:
        """At the newest sample, unless there is nothing new or no recent estimate."""
        stamp_ns = int(samples.stamps_ns[-1])
        if self._head is None or not self._head.stamp_ns < stamp_ns < self._estimate_ns + MAX_PREDICTION_NS:
            return None
        period_s = (stamp_ns - samples.stamps_ns[-2]) * 1e-9 if len(samples) > 1 else 0.005
        self._head = state = advance(self._head, samples, stamp_ns, self._noise)
        T_odom_map = self.T_map_odom.inverse()
        T_map_body, covariance = move_on_body(state.T_world_imu, state.covariance[:6, :6], T_imu_body)

        raw = samples.readings[-1, :3]
        by_state = np.zeros((6, NAVIGATION_SIZE))
        by_state[:3, 6:9], by_state[3:, 9:12], by_state[3:, 15:18] = np.eye(3), -np.eye(3), np.diag(raw)
        twist_covariance = sandwich(by_state, state.covariance)
        twist_covariance[3:, 3:] += np.diag(self._noise.white[:3] ** 2 / period_s)
        to_body = np.zeros((6, 6))
        to_body[:3, :3] = to_body[3:, 3:] = T_imu_body.R.T
        to_body[:3, 3:] = -T_imu_body.R.T @ rotations.skew(T_imu_body.t)
        twist = to_body @ np.concatenate([state.velocity, raw * state.scale[:3] - state.bias[:3]])
        pose_covariance = turn_covariance(T_odom_map.R, covariance)
        return Odometry(stamp_ns, T_odom_map @ T_map_body, pose_covariance, twist, sandwich(to_body, twist_covariance))
