"""A run's measurements as the intrinsics that the filter ended with would have corrected them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from vio_node.estimators.interface import Estimate
from vio_node.estimators.start import NOMINAL_BASELINE_M
from vio_node.geometry.arrays import Array
from vio_node.geometry.intrinsics import IntrinsicsCorrection
from vio_node.geometry.rig import Rig
from vio_node.tracking.features import StereoFeatures


class Recorrection:
    """Each method takes the estimate of the frame in which the measurements were made."""

    def __init__(self, rig: Rig, last: Estimate) -> None:
        self._baseline_m = rig.baseline_m or NOMINAL_BASELINE_M
        self._model = IntrinsicsCorrection(rig, self._baseline_m)
        self._intrinsics = last.calibration.intrinsics

    def features(self, features: StereoFeatures, estimate: Estimate, wanted: Array) -> StereoFeatures:
        """Those of the tracker's features that a mask marks, corrected."""
        features = features.select(wanted)
        parallax = features.left - features.right
        raw = np.column_stack([features.left, np.nan_to_num(parallax[:, 0])])
        corrected = self._model.correct(raw, self._intrinsics, estimate.shutter).measured
        parallax[:, 0] += corrected[:, 2] - raw[:, 2]
        return replace(features, left=corrected[:, :2], right=corrected[:, :2] - parallax)

    def jacobian(self, expected: Array, estimate: Estimate) -> Array:
        """The derivative (n, 3, 7) by the intrinsics of measurements that are expected at these points (n, 3)."""
        return self._model.jacobian(expected, estimate.shutter)

    def points(self, ideal: Array, depths: Array, estimate: Estimate) -> Array:
        """Points (n, 2) that were corrected with the intrinsics of their own time, and their disparities: (n, 3)."""
        measured = np.column_stack([ideal, self._baseline_m / depths])
        change = self._intrinsics - estimate.calibration.intrinsics
        return measured + self.jacobian(measured, estimate) @ change
