"""The tracker's memory of its features, one row each."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vio_node.geometry.arrays import Array


@dataclass
class Tracks:
    ids: Array
    pixels: Array  # in the left image
    points: Array  # the same, rectified
    jacobians: Array  # of the points by the pixels
    anchors: Array  # the patches as first seen
    shapes: Array  # how each anchor is bent in the left image now
    flow: Array  # the image motion that the gyro did not explain, in pixels per second
    covariance: Array  # of the pixels
    slide: Array  # how far the point may have slid over its surface in the last frame, in covariances
    parallax: Array  # rectified left minus right; NaN without a stereo match
    slants: Array  # how each patch is bent in the right image, beyond what the lenses do
    disparity_variance: Array

    def __len__(self) -> int:
        return len(self.ids)

    def select(self, keep: Array) -> Tracks:
        rows = np.flatnonzero(keep)
        return self if len(rows) == len(self) else Tracks(*(values.take(rows, 0) for values in vars(self).values()))

    def by_id(self) -> Tracks:
        order = np.argsort(self.ids)
        return Tracks(*(values.take(order, 0) for values in vars(self).values()))

    def joined(self, other: Tracks) -> Tracks:
        return Tracks(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))

    @staticmethod
    def begin(ids: Array, pixels: Array, points: Array, jacobians: Array, anchors: Array) -> Tracks:
        count = len(ids)
        upright = np.tile(np.eye(2), (count, 1, 1))
        return Tracks(
            ids, pixels, points, jacobians, anchors,
            shapes=upright,
            flow=np.zeros((count, 2)),
            covariance=np.zeros((count, 2, 2)),
            slide=np.zeros(count),
            parallax=np.full((count, 2), np.nan),
            slants=upright.copy(),
            disparity_variance=np.ones(count),
        )  # fmt: skip
