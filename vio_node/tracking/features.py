"""What the tracker hands to the estimator."""

from __future__ import annotations

from dataclasses import dataclass, replace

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
    drift: Array
    cpu_ms: float = 0.0
    keyframe: bool = False
    from_right: bool = False
    camera: int = 0

    @staticmethod
    def empty(stamp_ns: int) -> StereoFeatures:
        """A frame without features."""
        return StereoFeatures(
            stamp_ns=stamp_ns,
            ids=np.empty(0, np.int64),
            left=np.empty((0, 2)),
            right=np.empty((0, 2)),
            left_covariance=np.empty((0, 2, 2)),
            disparity_variance=np.empty(0),
            drift=np.empty(0),
        )

    def select(self, mask: Array) -> StereoFeatures:
        """Some of the features."""
        return replace(
            self,
            ids=self.ids[mask],
            left=self.left[mask],
            right=self.right[mask],
            left_covariance=self.left_covariance[mask],
            disparity_variance=self.disparity_variance[mask],
            drift=self.drift[mask],
        )

    @property
    def resets_relative_pose(self) -> bool:
        """Whether this is a keyframe of the first camera, from which the relative pose is counted."""
        return self.keyframe and self.camera == 0

    def __len__(self) -> int:
        return len(self.ids)
