"""What a landmark form must offer, and the projection that all forms share.

Landmarks are (…, n, size), in the strapdown frame; a pose may have the same leading axes, for a batch of trials.
A measurement is (x, y, d): normalised coordinates and disparity. Jacobians by a pose are by its (translation,
rotation) in the strapdown frame's axes.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from vio_node.geometry.arrays import Array, transposed
from vio_node.geometry.pose import Pose
from vio_node.geometry.rotations import skew

# A landmark whose depth shrinks below this has gone past the camera. It is a share of the depth that the form
# holds, or metres if it holds none.
MIN_DEPTH = 0.05


class Linearised(NamedTuple):
    """A function of points and a pose, with its Jacobians."""

    value: Array  # (…, n, rows)
    by_point: Array  # (…, n, rows, the point's size)
    by_pose: Array  # (…, n, rows, 6)


class Division(NamedTuple):
    """A measurement made from a scaled point q in the camera."""

    measured: Array  # (…, 3): (q₁, q₂, disparity) / q₃
    by_q: Array  # (…, 3, 3)
    reciprocal: Array  # (…, 1): 1 / q₃


class Projection(NamedTuple):
    """The measurements of points that lie at rays / weights from the camera."""

    measured: Array  # (…, n, 3)
    by_ray: Array  # (…, n, 3, 3)
    by_weight: Array  # (…, n, 3), at fixed rays
    by_pose: Array  # (…, n, 3, 6)


class LandmarkForm(Protocol):
    """How a landmark is held in the state."""

    size: int
    in_camera: bool  # a landmark is its own measurement, so the strapdown frame must follow the camera
    finite: bool  # it cannot hold a point whose disparity may be zero
    powers: Array  # (size,): the power of the scene's scale in each entry

    def observe(self, landmarks: Array, T_frame_camera: Pose, baseline_m: float) -> Linearised:
        """The measurements that a camera makes of the landmarks."""

    def create(self, measured: Array, T_frame_camera: Pose, baseline_m: float) -> Linearised:
        """Landmarks from a camera's measurements."""

    def transfer(self, landmarks: Array, T_old_new: Pose, baseline_m: float) -> Linearised:
        """The same landmarks in a new strapdown frame."""


def times(jacobians: Array, matrix: Array) -> Array:
    """Each landmark's Jacobian (…, n, rows, k) times one matrix (…, k, m), as a single product per trial."""
    stacked = jacobians.reshape(*jacobians.shape[:-3], -1, jacobians.shape[-1])
    return (stacked @ matrix).reshape(*jacobians.shape[:-1], -1)


def divide(q: Array, disparity: Array) -> Division:
    """The perspective division of points q (…, 3) in the camera, and of their disparities (…, 1) at q₃ = 1."""
    reciprocal = 1 / np.maximum(q[..., 2:], MIN_DEPTH)
    measured = q * reciprocal
    measured[..., 2:] = disparity * reciprocal
    by_q = np.zeros((*q.shape, 3))
    by_q[..., 0, 0] = by_q[..., 1, 1] = reciprocal[..., 0]
    by_q[..., 2] = -measured * reciprocal
    return Division(measured, by_q, reciprocal)


def project(rays: Array, weights: Array, T_frame_camera: Pose, baseline_m: float) -> Projection:
    """Measure the points that lie at rays (…, n, 3) / weights (…, n, 1) from the camera, in the frame's axes."""
    division = divide(rays @ T_frame_camera.R, baseline_m * weights)
    by_ray = times(division.by_q, transposed(T_frame_camera.R))
    by_weight = division.reciprocal * (0.0, 0.0, baseline_m)
    by_pose = np.concatenate([by_ray * -weights[..., None], by_ray @ skew(rays)], axis=-1)
    return Projection(division.measured, by_ray, by_weight, by_pose)


def into_frame(points: Array, T_old_new: Pose) -> Linearised:
    """Cartesian points (…, n, 3) of the old frame in the new one."""
    arms = points - T_old_new.t[..., None, :]
    R_new_old = transposed(T_old_new.R)[..., None, :, :]
    by_point = np.broadcast_to(R_new_old, (*points.shape, 3))
    return Linearised(arms @ T_old_new.R, by_point, np.concatenate([-by_point, R_new_old @ skew(arms)], axis=-1))
