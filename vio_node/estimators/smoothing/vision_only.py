"""The keyframe window without an IMU, which is the baseline of Leutenegger et al."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from vio_node.estimators.cloning.visual import VisualOdometry
from vio_node.estimators.interface import Estimate
from vio_node.estimators.smoothing.factors.values import frame_states
from vio_node.estimators.smoothing.keyframe import KeyframeWindow
from vio_node.estimators.start import Start
from vio_node.geometry.arrays import Array
from vio_node.geometry.pose import turn_covariance
from vio_node.geometry.rig import Rig
from vio_node.inertial.samples import SECOND_NS, ImuSamples
from vio_node.settings import Settings
from vio_node.tracking.features import StereoFeatures

_NO_READINGS = ImuSamples(np.zeros(1, np.int64), np.zeros((1, 6)))


class VisionWindow(KeyframeWindow):
    """Poses and landmarks alone. Visual odometry guesses each new pose, so it cannot go on in the dark."""

    def __init__(self, rig: Rig, settings: Settings, frame_ns: int, start: Start) -> None:
        super().__init__(rig, settings, frame_ns, _NO_READINGS, start)
        self.graph.inertial = False
        self._odometry = VisualOdometry(rig)

    def see(self, features: StereoFeatures) -> Estimate | None:
        """Take in a frame, later than the last. Raises ArithmeticError if it has too little in common with that."""
        self._increment = self._odometry.step(features)
        # Nothing would hold an old pose that is kept without its reprojections, so the relative pose counts from the
        # last frame.
        return self.step(replace(features, keyframe=True), _NO_READINGS)

    def _predict(self, frame_ns: int, imu: ImuSamples) -> Array:
        if not self._frames:
            return np.zeros((6, 6))
        if self._increment is None:
            raise ArithmeticError("vision has lost its way")
        graph = self.graph
        self._elapsed_s = (frame_ns - int(graph.frames["frame_ns"][-1])) / SECOND_NS
        before = graph.values.pose(graph.newest)
        pose = before @ self._increment.T_old_new
        graph.add_frames(
            np.array([frame_ns]), frame_states(pose.t[None], np.zeros((1, 3)), np.zeros((1, 6))), pose.R[None]
        )
        return turn_covariance(before.R, self._increment.drift + 2 * self._increment.jitter)
