"""A rig that stands still has no velocity and does not turn. That holds the pose while the view is blocked or blank."""

from __future__ import annotations

import numpy as np

from vio_node.estimators.ekf.state import FilterState
from vio_node.estimators.ekf.update import Residual, gated_update
from vio_node.estimators.interface import MIN_CONSENSUS
from vio_node.geometry.arrays import diagonal_covariance, squared_norm
from vio_node.inertial.misalignment import aligned
from vio_node.inertial.traces import RECENT_NS, STEADY_SIGMA, ImuTraces
from vio_node.tracking.features import StereoFeatures

STILL_SPEED_SIGMA = 0.001  # m/s
# A velocity that is greater or less sure than this, in m/s, cannot tell a standstill from steady motion.
MAX_SPEED_SIGMA = 0.15
# A rig that creeps off is quiet too. It has if three in four landmarks move this far in the image within RECENT_NS.
MIN_CREEP_RAD = 5e-4


class Standstill:
    """The IMU is quiet at any constant velocity. It takes the filter's own velocity to say that this one is zero."""

    def __init__(self) -> None:
        self.standing = False
        self._possible_ns = 0  # the last frame at which the rig may have come to rest
        self._creeps_until_ns = 0
        self._seen: StereoFeatures | None = None  # a recent frame's inliers

    def watch(self, inliers: StereoFeatures) -> None:
        """Take the features that have just updated the filter. Something that drives off is soon none of them.

        Held to a false standstill, the filter would bend its calibration to explain their motion. A hovering drone
        passes through zero velocity again and again, so their motion counts for a while.
        """
        if self._seen is not None:
            _, then, now = np.intersect1d(self._seen.ids, inliers.ids, assume_unique=True, return_indices=True)
            moved = np.sort(squared_norm(inliers.left[now] - self._seen.left[then]))
            if len(moved) >= MIN_CONSENSUS and moved[len(moved) // 4] > MIN_CREEP_RAD**2:
                self._creeps_until_ns = inliers.stamp_ns + RECENT_NS
                self._seen = None
        if self._seen is None or abs(inliers.stamp_ns - self._seen.stamp_ns) > RECENT_NS:
            self._seen = inliers

    def is_creeping(self, frame_ns: int) -> bool:
        """Whether the landmarks have lately shown the rig to move."""
        return frame_ns < self._creeps_until_ns

    def update(self, state: FilterState, traces: ImuTraces, frame_ns: int, confirmed: bool) -> None:
        """Update the state if the rig stands still. `confirmed` says that vision or wheels bear the velocity out."""
        if confirmed or self.standing or not traces.quiet:
            self._possible_ns = frame_ns
        # Braking shows in the IMU. So in the blind, a standstill must begin soon after the IMU has fallen quiet.
        may_stand = traces.quiet and frame_ns - self._possible_ns < RECENT_NS and not self.is_creeping(frame_ns)
        is_slow = np.hypot(state.velocity.value, state.sigma(state.velocity)).max() < MAX_SPEED_SIGMA
        self.standing = bool(may_stand and is_slow and gated_update(state, _residual(state, traces)))


def _residual(state: FilterState, traces: ImuTraces) -> Residual:
    gyro = aligned(traces.mean_reading, state.misalignment.value)[:3]
    turn_rate = gyro * state.gyro_scale.value - state.bias.value[:3]
    by_bias = np.zeros((6, 6))
    by_bias[3:, :3] = -np.eye(3)
    return Residual(
        error=-np.concatenate([state.velocity.value, turn_rate]),
        jacobians={
            state.velocity: np.eye(6, 3),
            state.bias: by_bias,
            state.gyro_scale: np.eye(6, 3, -3) * gyro,
        },
        noise=diagonal_covariance(STILL_SPEED_SIGMA, STEADY_SIGMA[0]),
    )
