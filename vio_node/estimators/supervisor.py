"""Notices a diverged estimator, and starts a new one from the last good pose."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from vio_node.estimators.interface import MIN_WITNESSES, Estimate, Estimator, Status
from vio_node.geometry.arrays import Array
from vio_node.geometry.pose import Pose
from vio_node.inertial.navigation import NavigationState
from vio_node.inertial.samples import SECOND_NS, ImuSamples
from vio_node.tracking.features import StereoFeatures

# Vision that is there but keeps disagreeing for this long means that the state is wrong.
PATIENCE_NS = 4 * SECOND_NS // 10
MAX_IMU_GAP_NS = SECOND_NS // 2
MAX_JOLT_M = 0.015
MAX_SPEED = 200.0  # m/s
MAX_OFFSET_STEP_NS = SECOND_NS // 5
# What the robot may have done between the last good pose and the new start.
UNSEEN_SPEED, UNSEEN_TURN_RATE = 1.0, 0.3  # m/s, rad/s


def unseen_motion(gap_ns: int, speed: float = 0.0) -> Array:
    """The covariance (6, 6) that a gap in the estimate adds to the pose."""
    gap_s = abs(gap_ns) / SECOND_NS
    return np.diag(np.repeat([gap_s * (UNSEEN_SPEED + speed), min(gap_s * UNSEEN_TURN_RATE, np.pi)], 3) ** 2)


class Supervisor:
    def __init__(self, start: Callable[[int, ImuSamples], Estimator], frame_ns: int, imu: ImuSamples) -> None:
        self._start = start
        self._estimator = start(frame_ns, imu)
        self._good: NavigationState | None = None
        self._refuted_since_ns: int | None = None
        self._reached_ns = self.imu_needed_until(frame_ns)
        self._lost = False

    def imu_needed_until(self, frame_ns: int) -> int:
        return self._estimator.imu_needed_until(frame_ns)

    def place(self, T_world_imu: Pose, covariance: Array) -> None:
        self._estimator.place(T_world_imu, covariance)
        self._good = None

    def step(self, features: StereoFeatures, imu: ImuSamples) -> Estimate | None:
        last_ns, self._reached_ns = self._reached_ns, self.imu_needed_until(features.stamp_ns)
        if len(imu) and _longest_gap_ns(imu, last_ns, self._reached_ns) > MAX_IMU_GAP_NS:
            return self._restart(features, imu, None)
        try:
            with np.errstate(all="ignore"):
                estimate = self._estimator.step(features, imu)
        except (ValueError, ArithmeticError):  # LinAlgError is a ValueError
            return self._restart(features, imu, None)
        if estimate is None:
            return None
        if not _is_sane(estimate) or abs(estimate.navigation.stamp_ns - self._reached_ns) > MAX_OFFSET_STEP_NS:
            return self._restart(features, imu, None)
        if estimate.outliers < max(MIN_WITNESSES, 2 * estimate.inliers) and estimate.jolt_m < MAX_JOLT_M:
            self._refuted_since_ns = None
            self._good = estimate.navigation
            self._lost &= estimate.status != Status.TRACKING
        elif self._refuted_since_ns is None:
            self._refuted_since_ns = features.stamp_ns
        elif features.stamp_ns - self._refuted_since_ns >= PATIENCE_NS:
            return self._restart(features, imu, estimate.navigation)
        return replace(estimate, status=Status.LOST) if self._lost else estimate

    def _restart(self, features: StereoFeatures, imu: ImuSamples, latest: NavigationState | None) -> Estimate | None:
        """The heading comes from the diverged state where that is sane, since the gyro has kept it best."""
        self._estimator = self._start(features.stamp_ns, imu)
        if (good := self._good) is not None:
            gap_ns = self._estimator.imu_needed_until(features.stamp_ns) - good.stamp_ns
            pose = Pose((latest or good).T_world_imu.R, good.T_world_imu.t)
            self._estimator.place(
                pose, good.covariance[:6, :6] + unseen_motion(gap_ns, float(np.linalg.norm(good.velocity)))
            )
        estimate = self._estimator.step(features, imu)
        self._refuted_since_ns, self._lost = None, True
        if estimate is None:
            return None
        self._good = estimate.navigation
        return replace(estimate, status=Status.LOST)


def _longest_gap_ns(imu: ImuSamples, start_ns: int, end_ns: int) -> int:
    stamps = imu.around(start_ns, end_ns).stamps_ns
    return int((stamps[1:] - stamps[:-1]).max(initial=stamps[0] - start_ns)) if len(stamps) else 2 * MAX_IMU_GAP_NS


def _is_sane(estimate: Estimate) -> bool:
    state, landmarks = estimate.navigation, estimate.landmarks
    total = state.covariance.sum() + state.T_world_imu.t.sum() + landmarks.positions.sum() + landmarks.covariances.sum()
    finite = np.isfinite(total + estimate.calibration.sigma.sum())
    return bool(finite and abs(state.velocity).max() < MAX_SPEED and state.covariance.diagonal().min() >= 0)
