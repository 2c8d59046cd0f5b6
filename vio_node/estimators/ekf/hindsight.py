"""Starts the filter a second time, on the tracks that have proved to be static.

One frame cannot tell a near mover from a wrong velocity and gyro bias. A filter that starts on such a mix is soon sure
of both, and of a calibration that is bent to match. Half a second later, the tracks alone tell the two apart.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable

import numpy as np

from vio_node.estimators.ekf.filter import Filter
from vio_node.estimators.interface import Estimate
from vio_node.estimators.pose_reset import PoseReset
from vio_node.estimators.vision.movers import MEMORY_S
from vio_node.inertial.samples import ImuSamples, nanoseconds
from vio_node.tracking.features import StereoFeatures

KEPT_SHARE = 0.6  # of the consensus, that a second start must find again


class Hindsight:
    """A filter that gives estimates at once. If it has leant on a mover, a new one takes its first frames again."""

    def __init__(self, make: Callable[[], Filter], frame_ns: int) -> None:
        self.filter = make()
        self._make = make
        self._until_ns = frame_ns + nanoseconds(MEMORY_S)
        self._inputs: list[StereoFeatures | PoseReset] | None = []  # None once it is too late to start again
        # For each camera, the tracks that have updated the filter, and those that a new one must not see.
        self._used_ids: defaultdict[int, set[int]] = defaultdict(set)
        self._barred_ids: defaultdict[int, list[int]] = defaultdict(list)

    def imu_needed_until(self, frame_ns: int) -> int:
        """The IMU time that the samples must reach before `step` is called for this frame."""
        return self.filter.imu_needed_until(frame_ns)

    def reset_pose(self, pose_reset: PoseReset) -> None:
        """Set the position and the heading."""
        self.filter.reset_pose(pose_reset)
        if self._inputs is not None:
            self._inputs.append(pose_reset)

    def step(self, features: StereoFeatures, imu: ImuSamples) -> Estimate | None:
        """Take in a frame, no earlier than the last."""
        estimate = self.filter.step(features, imu)
        update = self.filter.cameras.last_update
        if features.stamp_ns >= self._until_ns:
            self._inputs = None
        if self._inputs is None or update is None:
            return estimate
        self._inputs.append(features)
        used_ids = self._used_ids[features.camera]
        used_ids.update(update.view.seen.ids[update.outcome.rows[update.outcome.passed]].tolist())
        consensus = update.consensus
        if consensus is None or not consensus.is_deep or used_ids.isdisjoint(consensus.outliers):
            return estimate
        self._barred_ids[features.camera] += [*consensus.outliers, *consensus.lost]
        second, second_estimate = self._start_again(self._inputs, imu)
        # At speed most of the world is soon lost from view, and without it the second start may be the worse one.
        again = second.cameras.last_update
        if not (again and again.consensus) or len(again.consensus.inliers) < KEPT_SHARE * len(consensus.inliers):
            return estimate
        self.filter = second
        return second_estimate

    def _start_again(self, inputs: list[StereoFeatures | PoseReset], imu: ImuSamples) -> tuple[Filter, Estimate | None]:
        second = self._make()
        estimate = None
        for each in inputs:
            if isinstance(each, PoseReset):
                second.reset_pose(each)
            else:
                estimate = second.step(each.select(~np.isin(each.ids, self._barred_ids[each.camera])), imu)
        return second, estimate
