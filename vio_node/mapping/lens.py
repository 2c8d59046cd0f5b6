"""One keyframe's way between pixels and ideal points: the given lens, with the filter's corrections of it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vio_node.geometry.arrays import Array
from vio_node.geometry.intrinsics import Imaging, IntrinsicsCorrection
from vio_node.geometry.rectification import Rectifier


@dataclass(frozen=True)
class Lens:
    """Raw points (n, 2) are what the rectifier gives. Ideal ones are free of lens errors and of the rolling shutter."""

    rectifier: Rectifier
    intrinsics: IntrinsicsCorrection
    baseline_m: float
    imaging: Imaging

    def ideal(self, raw: Array, inverse_depths: Array) -> Array:
        """The ideal points of raw ones. Near points move further while the rows are read, so depth counts."""
        return self.corrected(np.column_stack([raw, self.baseline_m * inverse_depths]))[:, :2]

    def raw(self, ideal: Array, inverse_depths: Array) -> Array:
        """The inverse of `ideal`. The correction is small and smooth, so two steps suffice."""
        raw = ideal
        for _ in range(2):
            raw = raw + ideal - self.ideal(raw, inverse_depths)
        return raw

    def corrected(self, measured: Array) -> Array:
        """Raw points with their disparities (n, 3), made ideal."""
        if not len(measured):
            return measured
        return self.intrinsics.correct(measured, self.imaging.intrinsics, self.imaging.shutter).measured
