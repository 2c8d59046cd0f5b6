"""Odometry as a flight controller needs it: with a bounded covariance, a quality, and silence when it is no good."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vio_node.geometry import floats, rotations
from vio_node.geometry.arrays import Array
from vio_node.geometry.pose import Pose
from vio_node.inertial.navigation import HEADING, TILT
from vio_node.inertial.odometry import MAX_GAP_NS, Covariances
from vio_node.inertial.propagator import BodyMotion
from vio_node.inertial.samples import SECOND_NS

FAILED = -1  # MAVLink's quality
# A controller's filter remembers about this far back, so it gets the drift over this time.
DRIFT_S = 1.0
# What `odom` may step by, and errors of scale that the velocity's covariance does not hold.
LEAST_POSITION_SIGMA_M = 0.01
LEAST_HEADING_SIGMA_RAD = np.radians(0.3)
SCALE_SIGMA = 0.01
MAX_VELOCITY_SIGMA = 0.25  # m/s
# However sure the filter is of its IMU, a real one is not trusted for longer than this.
MAX_BLIND_NS = SECOND_NS
# With fewer landmarks than this, the quality falls.
AMPLE_INLIERS = 30
# A step beyond the twist, such as a new filter's tilt, that the autopilot must be told of.
JUMP_M = 0.1
JUMP_DEG = 2.0


@dataclass(frozen=True)
class ControlOdometry:
    """The body in `odom`, in ROS's axes. The twist (6,) and its covariance (6, 6) are in the body's.

    `pose_covariance` (6, 6) is that of the recent drift. `quality` is from 1 to 100, or FAILED.
    """

    stamp_ns: int
    T_odom_body: Pose
    twist: Array
    pose_covariance: Array
    twist_covariance: Array
    quality: int
    resets: int

    @property
    def is_usable(self) -> bool:
        """Whether a controller may have it."""
        return self.quality != FAILED


class ControlFeed:
    """Grades the continuous odometry by the estimates that it rests on."""

    def __init__(self) -> None:
        self._tracked_ns: int | None = None
        self._inliers: int | None = None
        self._last: ControlOdometry | None = None
        self._resets = 0

    def note_tracking(self, stamp_ns: int, inliers: int | None) -> None:
        """An estimate has been confirmed, by so many landmarks if there are cameras."""
        self._tracked_ns = stamp_ns
        self._inliers = inliers

    def note_lost(self) -> None:
        """The estimator has started afresh."""
        self._tracked_ns = None

    def graded(self, stamp_ns: int, motion: BodyMotion, covariances: Covariances) -> ControlOdometry:
        """The odometry at the next stamp that is to be sent."""
        pose = floats.pose_of(motion.pose)
        twist = np.array(motion.twist)
        quality = self._quality(stamp_ns, covariances.twist)
        if quality != FAILED and not self._continues(stamp_ns, pose, twist):
            self._resets += 1
        drift = _drift(pose, twist, covariances)
        self._last = ControlOdometry(stamp_ns, pose, twist, drift, covariances.twist, quality, self._resets)
        return self._last

    def _quality(self, stamp_ns: int, twist_covariance: Array) -> int:
        if self._tracked_ns is None:
            return FAILED
        velocity_sigma = np.sqrt(twist_covariance.diagonal()[:3].max())
        margins = 1 - abs(stamp_ns - self._tracked_ns) / MAX_BLIND_NS, 1 - velocity_sigma / MAX_VELOCITY_SIGMA
        if not min(margins) > 0:
            return FAILED
        support = 1.0 if self._inliers is None else min(self._inliers / AMPLE_INLIERS, 1.0)
        return max(round(100 * support * min(margins)), 1)

    def _continues(self, stamp_ns: int, pose: Pose, twist: Array) -> bool:
        last = self._last
        if last is None or not last.is_usable or not 0 < stamp_ns - last.stamp_ns <= MAX_GAP_NS:
            return False
        step = last.T_odom_body.inverse() @ pose
        expected = (last.twist + twist) * ((stamp_ns - last.stamp_ns) / SECOND_NS / 2)
        missed_deg = np.degrees(np.linalg.norm(rotations.log(step.R) - expected[3:]))
        return bool(np.linalg.norm(step.t - expected[:3]) < JUMP_M and missed_deg < JUMP_DEG)


def _drift(pose: Pose, twist: Array, covariances: Covariances) -> Array:
    """The covariance of the start's position and heading grows without bound, and would only weaken the fusion."""
    R = pose.R
    velocity = R @ twist[:3]
    drift = np.zeros((6, 6))
    drift[:3, :3] = DRIFT_S**2 * (R @ covariances.twist[:3, :3] @ R.T + SCALE_SIGMA**2 * np.outer(velocity, velocity))
    drift[:3, :3] += LEAST_POSITION_SIGMA_M**2 * rotations.IDENTITY
    drift[TILT, TILT] = covariances.pose[TILT, TILT]
    drift[HEADING, HEADING] = DRIFT_S**2 * R[2] @ covariances.twist[3:, 3:] @ R[2] + LEAST_HEADING_SIGMA_RAD**2
    return drift
