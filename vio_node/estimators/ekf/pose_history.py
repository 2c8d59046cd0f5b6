"""The IMU's poses of the last seconds, so that a measurement can update the filter some time after its stamp."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from vio_node.estimators.ekf.update import ImuMotion
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array
from vio_node.geometry.pose import Pose
from vio_node.inertial.samples import SECOND_NS

SPAN_NS = 5 * SECOND_NS // 2


class Twist(NamedTuple):
    """The IMU's mean motion about a past time, in its axes then."""

    velocity: Array
    rate: Array
    R_then_now: Array
    age_s: float


class PoseHistory:
    """The IMU's pose at each recent frame, seen from its present one.

    The part of each position that the present velocity explains is left out, so that no correction outdates the rest.
    """

    def __init__(self, stamp_ns: int) -> None:
        self.stamps_ns = np.array([stamp_ns])
        self._bends = np.zeros((1, 3))
        self._attitudes = np.eye(3)[None]

    @property
    def now_ns(self) -> int:
        """The present frame's time on the IMU's clock."""
        return int(self.stamps_ns[-1])

    @property
    def first_ns(self) -> int:
        """The oldest time that is held."""
        return int(self.stamps_ns[0])

    def advance(self, before: ImuMotion, after: ImuMotion, elapsed_ns: int, stamp_ns: int) -> None:
        """Take the motion on both sides of a prediction, which ended at `stamp_ns`."""
        T_after_before = after.T_world_imu.inverse() @ before.T_world_imu
        ages_s = (self.now_ns - self.stamps_ns[:, None]) / SECOND_NS
        positions = T_after_before.apply(self._bends - ages_s * before.velocity)
        bends = positions + (ages_s + elapsed_ns / SECOND_NS) * after.velocity
        # A refined time offset moves all the stamps alike.
        stamps_ns = self.stamps_ns + (stamp_ns - elapsed_ns - self.now_ns)
        first = min(int(stamps_ns.searchsorted(stamp_ns - SPAN_NS)), len(stamps_ns) - 1)
        self.stamps_ns = np.append(stamps_ns[first:], stamp_ns)
        self._bends = np.vstack([bends[first:], np.zeros(3)])
        self._attitudes = np.concatenate([T_after_before.R @ self._attitudes[first:], np.eye(3)[None]])

    def pose_at(self, stamp_ns: int, velocity: Array) -> Pose:
        """T_now_then, given the present velocity in the IMU's axes. The time must lie within the history."""
        later = min(max(int(self.stamps_ns.searchsorted(stamp_ns)), 1), len(self.stamps_ns) - 1)
        share = (stamp_ns - self.stamps_ns[later - 1]) / (self.stamps_ns[later] - self.stamps_ns[later - 1])
        bend = (1 - share) * self._bends[later - 1] + share * self._bends[later]
        turn = rotations.log(self._attitudes[later - 1].T @ self._attitudes[later])
        R = self._attitudes[later - 1] @ rotations.exp(share * turn)
        return Pose(R, bend - (self.now_ns - stamp_ns) / SECOND_NS * velocity)

    def mean_twist(self, stamp_ns: int, half_ns: int, velocity: Array) -> Twist:
        """Over this time to each side of a stamp, as far as the history reaches."""
        stamp_ns = min(max(stamp_ns, self.first_ns + 10**6), self.now_ns - 10**6)
        half_ns = max(min(half_ns, self.now_ns - stamp_ns, stamp_ns - self.first_ns), 10**6)
        first = self.pose_at(stamp_ns - half_ns, velocity)
        last = self.pose_at(stamp_ns + half_ns, velocity)
        duration_s = 2 * half_ns / SECOND_NS
        turn = rotations.log(first.R.T @ last.R)
        R_then_now = (first.R @ rotations.exp(turn / 2)).T
        age_s = (self.now_ns - stamp_ns) / SECOND_NS
        return Twist(R_then_now @ (last.t - first.t) / duration_s, turn / duration_s, R_then_now, age_s)
