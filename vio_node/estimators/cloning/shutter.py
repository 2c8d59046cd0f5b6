"""A rolling shutter without an IMU: each frame is straightened by the turn that led to it.

The shift is left out: in one step it is too noisy to help.
"""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass

import numpy as np

from vio_node.estimators.ekf.landmarks.point_disparity import transfer
from vio_node.estimators.vision.observations import Observations
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array, apply
from vio_node.geometry.intrinsics import INTRINSICS_SIZE, READOUT, Corrected, IntrinsicsCorrection, ShutterMotion
from vio_node.geometry.pose import Pose
from vio_node.geometry.rig import Rig
from vio_node.settings import CalibrateSettings

# The turn rate at a frame is only roughly known, so a step says less than its residuals suggest.
DISCOUNT = 10.0


@dataclass(frozen=True)
class Step:
    """The inliers of one step, as they were measured."""

    old: Array  # (n, 3)
    new: Array  # (n, 3)
    whitening: Array  # (n, 3, 3)
    T_old_new: Pose
    elapsed_s: float

    @property
    def turn_rate(self) -> Array:
        """The mean (3,) over the step, in rad/s."""
        return rotations.log(self.T_old_new.R) / self.elapsed_s


class Shutter:
    """Finds the readout time by recursive least squares, from what a rigid motion leaves unexplained."""

    def __init__(self, rig: Rig, settings: CalibrateSettings) -> None:
        self._intrinsics = IntrinsicsCorrection(rig, rig.baseline_m)
        self._baseline_m = rig.baseline_m
        self._learns = settings.readout and rig.readout_s is None
        self._information = settings.readout_sigma_s**-2
        self._steps: deque[Step] = deque(maxlen=3)
        self.readout_s = settings.readout_s if rig.readout_s is None else rig.readout_s

    def straighten(self, seen: Observations, turn_rate: Array) -> Observations:
        """A frame as a global shutter would have seen it."""
        return seen.with_correction(self._corrected(seen.measured, turn_rate))

    def learn(self, latest: Step) -> None:
        """Take a step, and learn from the one before it: only now is the turn rate at both of its ends known."""
        self._steps.append(latest)
        if not self._learns or len(self._steps) < 3:
            return
        earlier, step, later = self._steps
        old = self._corrected(step.old, (earlier.turn_rate + step.turn_rate) / 2)
        new = self._corrected(step.new, (step.turn_rate + later.turn_rate) / 2)
        expected = transfer(old.measured, step.T_old_new, self._baseline_m)
        residuals = apply(step.whitening, new.measured - expected.value).ravel()
        by_pose = (step.whitening @ expected.by_pose).reshape(-1, 6)
        by_readout = new.by_intrinsics[..., READOUT] - apply(expected.by_point, old.by_intrinsics[..., READOUT])
        by_readout = apply(step.whitening, by_readout).ravel()
        unexplained = by_readout - by_pose @ np.linalg.lstsq(by_pose, by_readout, rcond=None)[0]
        self._information += unexplained @ unexplained / DISCOUNT
        self.readout_s -= float(unexplained @ residuals / DISCOUNT / self._information)

    def _corrected(self, measured: Array, turn_rate: Array) -> Corrected:
        intrinsics = np.zeros(INTRINSICS_SIZE)
        intrinsics[READOUT] = self.readout_s
        return self._intrinsics.correct(measured, intrinsics, ShutterMotion(np.zeros(3), turn_rate, np.zeros(3)))
