"""The tracker's memory of its features, one row each."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vio_node.geometry.arrays import Array, squared_norm
from vio_node.tracking.patches.in_numpy import AREA


@dataclass
class Tracks:
    """Columns of equal length. Points are (n, 2), and their Jacobians, shapes and covariances (n, 2, 2)."""

    ids: Array
    pixels: Array  # in the left image
    points: Array  # the same, rectified
    jacobians: Array  # of the points by the pixels
    anchors: Array  # the patches as first seen
    anchor_rays: Array  # (n, 3, 3): from an anchor's (u, v, 1) to its ray, turned by the gyro into the present camera
    anchor_curvatures: Array  # (n, 2, 2, 2): of the lens, where each anchor was cut
    curvatures: Array  # the same at the pixels
    shapes: Array  # how each anchor is bent in the left image now
    deformation: Array  # the change of each shape that the gyro did not explain, per second
    flow: Array  # the image motion that the gyro did not explain, in pixels per second
    covariance: Array  # of the pixels
    drift: Array  # how far the point may have slid over its surface in the last frame, in covariances
    parallax: Array  # rectified left minus right; NaN without a stereo match
    slants: Array  # how each patch is bent in the right image, beyond what the lenses do
    disparity_variance: Array

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def has_stereo(self) -> Array:
        """The mask of the tracks with a stereo match."""
        return np.isfinite(self.parallax[:, 0])

    @property
    def in_view(self) -> Array:
        """The mask of the tracks that lie where the image can be rectified."""
        return np.isfinite(squared_norm(self.points))

    def select(self, keep: Array) -> Tracks:
        """The tracks that a mask marks."""
        rows = np.flatnonzero(keep)
        return self if len(rows) == len(self) else self._take(rows)

    def by_id(self) -> Tracks:
        """The same tracks in the order of their ids."""
        return self._take(np.argsort(self.ids))

    def _take(self, rows: Array) -> Tracks:
        return Tracks(**{name: column.take(rows, 0) for name, column in vars(self).items()})

    def joined(self, other: Tracks) -> Tracks:
        """These tracks, then the others."""
        return Tracks(**{name: np.concatenate([column, getattr(other, name)]) for name, column in vars(self).items()})

    @staticmethod
    def begin(ids: Array, pixels: Array, points: Array, jacobians: Array, anchors: Array, curvatures: Array) -> Tracks:
        """New tracks, which have no stereo match yet."""
        count = len(ids)
        return Tracks(
            ids=ids,
            pixels=pixels,
            points=points,
            jacobians=jacobians,
            anchors=anchors,
            anchor_rays=rays_of(points, jacobians),
            anchor_curvatures=curvatures.copy(),
            curvatures=curvatures,
            shapes=np.tile(np.eye(2), (count, 1, 1)),
            deformation=np.zeros((count, 2, 2)),
            flow=np.zeros((count, 2)),
            covariance=np.zeros((count, 2, 2)),
            drift=np.zeros(count),
            parallax=np.full((count, 2), np.nan),
            slants=np.tile(np.eye(2), (count, 1, 1)),
            disparity_variance=np.ones(count),
        )

    @staticmethod
    def empty() -> Tracks:
        """No tracks."""
        return Tracks.begin(
            ids=np.empty(0, np.int64),
            pixels=np.empty((0, 2)),
            points=np.empty((0, 2)),
            jacobians=np.empty((0, 2, 2)),
            anchors=np.empty((0, AREA), np.float32),
            curvatures=np.empty((0, 2, 2, 2)),
        )


def rays_of(points: Array, jacobians: Array) -> Array:
    """The matrices (n, 3, 3) that take a patch's (u, v, 1) to its ray, to first order."""
    rays = np.zeros((len(points), 3, 3))
    rays[:, :2, :2] = jacobians
    rays[:, :2, 2] = points
    rays[:, 2, 2] = 1.0
    return rays
