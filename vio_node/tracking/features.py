"""What the tracker hands to the estimator."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vio_node.geometry.arrays import Array


@dataclass(frozen=True)
class StereoFeatures:
    """One stereo pair's features in rectified normalised coordinates; msg/StereoFeatures.msg explains each field."""

    stamp_ns: int
    ids: Array
    left: Array
    right: Array
    left_covariance: Array
    disparity_variance: Array
    slide: Array
    cpu_ms: float = 0.0
    keyframe: bool = False
    from_right: bool = False

    @staticmethod
    def empty(stamp_ns: int) -> StereoFeatures:
        points, values = np.empty((0, 2)), np.empty(0)
        return StereoFeatures(stamp_ns, np.empty(0, np.int64), points, points, np.empty((0, 2, 2)), values, values)

    def __len__(self) -> int:
        return len(self.ids)
