"""What the tracker hands to the estimator."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vio_node.geometry.arrays import Array
from vio_node.tracking.frames import Outside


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
    outside: Outside | None = None  # never sent: the estimator hears it itself

    @staticmethod
    def empty(stamp_ns: int, outside: Outside | None = None) -> StereoFeatures:
        points, values = np.empty((0, 2)), np.empty(0)
        return StereoFeatures(
            stamp_ns, np.empty(0, np.int64), points, points, np.empty((0, 2, 2)), values, values, outside=outside
        )

    def __len__(self) -> int:
        return len(self.ids)
