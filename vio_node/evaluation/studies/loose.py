"""The loosely coupled baseline: an inertial EKF that is updated with the poses of a vision-only estimator."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from vio_node.estimators.ekf.algebra import cholesky, kalman_update, transform_rows
from vio_node.estimators.interface import Estimate
from vio_node.geometry import rotations
from vio_node.geometry.pose import Pose, lever, turn_covariance
from vio_node.inertial import navigation
from vio_node.inertial.integration import ProcessNoise
from vio_node.inertial.navigation import BIAS, NAVIGATION_SIZE, SCALE, VELOCITY, NavigationState
from vio_node.inertial.samples import ImuSamples

# Where vision says that the IMU is, with the drift of vision's frame as its error.
_SEEN = slice(NAVIGATION_SIZE, NAVIGATION_SIZE + 6)


def fuse(vision: Sequence[Estimate], state: NavigationState, imu: ImuSamples, noise: ProcessNoise) -> Iterator[Pose]:
    """A pose for each of vision's. Half of the uncertainty that it gives for its travel is drift, and half is noise."""
    P, seen = np.zeros((_SEEN.stop, _SEEN.stop)), state.T_world_imu
    P[:NAVIGATION_SIZE, :NAVIGATION_SIZE] = state.covariance
    transform_rows(P, _SEEN, np.eye(6, _SEEN.stop))
    yield seen
    for before, now in zip(vision, vision[1:], strict=False):
        state, F, Q = navigation.transition(state, imu, now.navigation.stamp_ns, noise)
        transform_rows(P, slice(0, NAVIGATION_SIZE), F)
        step = before.navigation.T_world_imu.inverse() @ now.navigation.T_world_imu
        transform_rows(P, _SEEN, lever(seen.R @ step.t) @ np.eye(6, _SEEN.stop, _SEEN.start))
        seen, travel = seen @ step, now.travel
        half = turn_covariance(seen.R @ now.calibration.T_imu_rectified.R, travel.covariance) / 2
        P[:NAVIGATION_SIZE, :NAVIGATION_SIZE] += Q
        P[_SEEN, _SEEN] += half * (now.frame_ns - before.frame_ns) / (now.frame_ns - travel.since_ns)
        pose, HP = state.T_world_imu, P[:6] - P[_SEEN]
        residual = np.append(seen.t - pose.t, rotations.log(seen.R @ pose.R.T))
        error = kalman_update(P, HP, cholesky(HP[:, :6] - HP[:, _SEEN] + half), residual)
        seen, rest = (
            seen.plus(error[_SEEN]),
            (state.velocity + error[VELOCITY], state.bias + error[BIAS], state.scale + error[SCALE]),
        )
        state = NavigationState(state.stamp_ns, pose.plus(error[:6]), *rest, state.covariance)
        yield state.T_world_imu
