"""Odometry at the IMU's rate, in a frame that never jumps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array, sandwich
from vio_node.geometry.pose import Pose, level_move, move_on_body, turn_covariance
from vio_node.inertial.integration import ProcessNoise
from vio_node.inertial.navigation import GYRO_BIAS, GYRO_SCALE, NAVIGATION_SIZE, VELOCITY, NavigationState, advance
from vio_node.inertial.propagator import ImuPropagator
from vio_node.inertial.samples import SECOND_NS, ImuSamples
from vio_node.settings import OutputSettings

# With no estimate for this long, the estimator is gone and dead reckoning would only mislead.
MAX_PREDICTION_NS = 3 * SECOND_NS
# Between estimates, the covariance is brought up to date this often. At every sample it would triple the cost.
COVARIANCE_PERIOD_NS = 60_000_000


@dataclass(frozen=True)
class Odometry:
    """The robot's body in `odom`. The twist (linear, angular) and its covariance are in the body's axes."""

    stamp_ns: int
    T_odom_body: Pose
    twist: Array
    pose_covariance: Array
    twist_covariance: Array


class ContinuousOdometry:
    """Carries the latest estimate forward with every IMU sample, and keeps its jumps out of `odom`."""

    def __init__(self, noise: ProcessNoise, settings: OutputSettings) -> None:
        self.T_map_odom = Pose.identity()
        self._noise = noise
        self._settings = settings
        self._estimate_ns = 0
        self._latest: NavigationState | None = None  # the latest estimate, carried on to the last odometry
        self._before: NavigationState | None = None

    def correct(self, estimate: NavigationState, samples: ImuSamples) -> None:
        """Take a new estimate. If it moves the pose by more than a small step, map → odom takes the jump."""
        old = self._latest
        new = estimate
        if old is not None and len(samples):
            if old.stamp_ns > new.stamp_ns > old.stamp_ns - MAX_PREDICTION_NS:
                new = advance(new, samples, old.stamp_ns, self._noise)
            elif old.stamp_ns < new.stamp_ns < self._estimate_ns + MAX_PREDICTION_NS:
                old = advance(old, samples, new.stamp_ns, self._noise)
            self._absorb(old.T_world_imu, new.T_world_imu)

        self._latest = new
        self._before = old
        self._estimate_ns = estimate.stamp_ns

    def predict(self, samples: ImuSamples, T_imu_body: Pose) -> Odometry | None:
        """The odometry at the newest sample. None if there is nothing new, or no recent estimate."""
        stamp_ns = int(samples.stamps_ns[-1])
        latest = self._latest
        if latest is None or not latest.stamp_ns < stamp_ns < self._estimate_ns + MAX_PREDICTION_NS:
            return None
        self._latest = advance(latest, samples, stamp_ns, self._noise)
        return self._odometry(self._latest, samples, T_imu_body)

    def propagator(self, reading: Sequence[float], T_imu_body: Pose) -> ImuPropagator:
        """What carries the last odometry on in `odom` for COVARIANCE_PERIOD_NS, given the raw reading at its stamp."""
        assert self._latest is not None
        return ImuPropagator(self._latest, reading, self.T_map_odom.inverse(), T_imu_body)

    def without_imu(self, state: NavigationState, T_imu_body: Pose) -> Odometry:
        """The odometry at the estimate just taken, with the turn rate since the one before it."""
        before = self._before or state
        turn = rotations.log(before.T_world_imu.R.T @ state.T_world_imu.R)
        rate = turn * SECOND_NS / max(state.stamp_ns - before.stamp_ns, 1)
        samples = ImuSamples(np.array([state.stamp_ns]), np.append(rate, np.zeros(3))[None])
        return self._odometry(state, samples, T_imu_body)

    def _odometry(self, latest: NavigationState, samples: ImuSamples, T_imu_body: Pose) -> Odometry:
        rate = samples.readings[-1, :3] * latest.scale[:3] - latest.bias[:3]
        twist = np.array([latest.velocity + rotations.skew(rate) @ T_imu_body.t, rate]) @ T_imu_body.R
        T_odom_body = self.T_map_odom.inverse() @ latest.T_world_imu @ T_imu_body
        return Odometry(
            latest.stamp_ns, T_odom_body, twist.ravel(), *self._body_covariances(latest, samples, T_imu_body)
        )

    def _absorb(self, before: Pose, after: Pose) -> None:
        # Tilt is left out: odom has to stay level.
        move = level_move(before, after)
        turned_deg = np.degrees(abs(np.arctan2(move.R[1, 0], move.R[0, 0])))
        if np.linalg.norm(after.t - before.t) > self._settings.max_step_m or turned_deg > self._settings.max_step_deg:
            self.T_map_odom = move @ self.T_map_odom

    def _body_covariances(self, state: NavigationState, samples: ImuSamples, T_imu_body: Pose) -> tuple[Array, Array]:
        period_s = (samples.stamps_ns[-1] - samples.stamps_ns[-2]) * 1e-9 if len(samples) > 1 else 0.005
        by_state = np.zeros((6, NAVIGATION_SIZE))
        by_state[:3, VELOCITY] = np.eye(3)
        by_state[3:, GYRO_BIAS] = -np.eye(3)
        by_state[3:, GYRO_SCALE] = np.diag(samples.readings[-1, :3])
        twist = sandwich(by_state, state.covariance)
        twist[3:, 3:] += np.diag(self._noise.white[:3] ** 2 / period_s)
        to_body = np.zeros((6, 6))
        to_body[:3, :3] = to_body[3:, 3:] = T_imu_body.R.T
        to_body[:3, 3:] = -T_imu_body.R.T @ rotations.skew(T_imu_body.t)
        pose = move_on_body(state.T_world_imu, state.covariance[:6, :6], T_imu_body)[1]
        return turn_covariance(self.T_map_odom.R.T, pose), sandwich(to_body, twist)
