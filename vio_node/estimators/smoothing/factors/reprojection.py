"""The terms that say where a frame saw a landmark."""

from __future__ import annotations

import numpy as np

from vio_node.estimators.smoothing.factors.landmarks import PointForm
from vio_node.estimators.smoothing.factors.values import (
    CAMERA_ROTATION,
    FRAME_POSE,
    INTRINSICS_CHANGE,
    STEREO_ROTATION,
    Values,
    columns_of,
)
from vio_node.estimators.smoothing.solver import LandmarkTerms
from vio_node.estimators.vision.observations import Observations
from vio_node.geometry.arrays import Array, apply, squared_norm, transposed, whitening
from vio_node.geometry.intrinsics import INTRINSICS_SIZE
from vio_node.geometry.rotations import skew

# `measured` is (x, y, d) without any stereo rotation, and `root` whitens its error.
REPROJECTION = np.dtype(
    [
        ("frame", "i8"),
        ("landmark", "i8"),
        ("measured", "f8", 3),
        ("root", "f8", (3, 3)),
        ("by_stereo", "f8", 3),
        ("from_right", "?"),
    ]
)
MIN_AXIS_COSINE = 0.05  # of the angle from the optical axis
# Where a reprojection's Jacobian has the pose of its own frame: after the calibration.
BY_OWN_POSE = slice(9, 15)
_CALIBRATION = np.arange(CAMERA_ROTATION.start, STEREO_ROTATION.stop)


def reprojections_of(seen: Observations, frame: int) -> Array:
    """A REPROJECTION row for each of a frame's features, with the landmark still to be filled in."""
    reprojections = np.zeros(len(seen.ids), REPROJECTION)
    reprojections["frame"] = frame
    reprojections["measured"] = seen.measured
    reprojections["from_right"] = seen.from_right
    reprojections["root"] = whitening(seen.covariance)
    reprojections["root"][~seen.stereo, 2] = 0.0
    reprojections["by_stereo"] = np.where(seen.stereo[:, None], seen.by_stereo_rotation[:, 0], 0.0)
    return reprojections


class Reprojection:
    """Reprojections evaluated at some values. `residuals` (n, 3) are expected minus measured, whitened."""

    def __init__(
        self,
        reprojections: Array,
        values: Values,
        form: PointForm,
        anchors: Array,
        baseline_m: float,
        by_intrinsics: Array | None = None,
    ) -> None:
        self._by_intrinsics = by_intrinsics
        self._reprojections = reprojections
        self._values = values
        self._baseline_m = baseline_m
        self._limit = form.limit
        self._frames = frames = reprojections["frame"]
        self._landmarks = landmarks = reprojections["landmark"]
        self._anchors = anchors[landmarks] if form.anchored else None
        points, self._tangents = form.in_frame(values, anchors)
        self._P, self._w = np.hsplit(points[landmarks], [3])
        self._R_camera_frame = transposed(values.attitudes @ values.R_imu_camera)[frames]
        self._cameras = (values.attitudes @ values.T_imu_camera.t + values.frames[:, :3])[frames]
        self._rays = self._P - self._w * self._cameras
        q = np.einsum("nij,nj->ni", self._R_camera_frame, self._rays)
        least = MIN_AXIS_COSINE * np.sqrt(squared_norm(q))[:, None] + 1e-12
        self.in_view = (q[:, 2:] > least)[:, 0]
        self._shrink = 1 / np.maximum(q[:, 2:], least)
        q[:, 2:] = baseline_m * self._w
        self.expected = q * self._shrink
        error = self.expected - reprojections["measured"]
        error[:, 0] -= np.where(reprojections["from_right"], self.expected[:, 2], 0.0)
        error[:, 2] += reprojections["by_stereo"] @ values.shared[STEREO_ROTATION]
        if by_intrinsics is not None:
            error -= by_intrinsics @ values.shared[INTRINSICS_CHANGE]
        self.residuals = np.einsum("nij,nj->ni", reprojections["root"], error)

    def terms(self, residuals: Array, weights: Array) -> LandmarkTerms:
        """The solver's terms, with the Jacobians taken at these values, for residuals that may be from others."""
        values = self._values
        frames = self._frames
        w = self._w[..., None]
        root = self._reprojections["root"] * np.where(self.in_view, weights, 0.0)[:, None, None]
        by_intrinsics = None if self._by_intrinsics is None else -root @ self._by_intrinsics
        by_stereo = root[..., 2:] * self._reprojections["by_stereo"][:, None]
        root[..., 2] -= np.where(self._reprojections["from_right"][:, None], root[..., 0], 0.0)
        by_q = root * self._shrink[..., None]
        by_weight = by_q[..., 2:] * self._baseline_m
        by_q[..., 2] = -np.einsum("nij,nj->ni", by_q, self.expected)
        by_ray = by_q @ self._R_camera_frame
        by_point = np.concatenate([by_ray, by_weight - apply(by_ray, self._cameras)[..., None]], axis=2)
        by_shift = by_ray * -w
        R = values.attitudes[frames]
        parts = [by_ray @ skew(self._rays) @ R, by_shift @ R, by_stereo]
        parts += [by_shift, by_ray @ skew(self._P - self._w * values.frames[frames, :3])]
        columns = [np.broadcast_to(_CALIBRATION, (len(frames), 9)), columns_of(frames, FRAME_POSE)]
        if self._anchors is not None:
            parts += [-by_shift, by_ray @ skew(self._w * values.frames[self._anchors, :3] - self._P)]
            columns.append(columns_of(self._anchors, FRAME_POSE))
        if by_intrinsics is not None:
            parts.append(by_intrinsics)
            columns.append(np.broadcast_to(np.r_[INTRINSICS_CHANGE], (len(frames), INTRINSICS_SIZE)))
        return LandmarkTerms(
            residuals=residuals * weights[:, None],
            jacobians=np.concatenate(parts, axis=2),
            columns=np.hstack(columns),
            by_landmark=by_point @ self._tangents[self._landmarks],
            landmarks=self._landmarks,
            limit=self._limit,
        )
