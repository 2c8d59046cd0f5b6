"""What a landmark form must offer, and the projection that all forms share.

Landmarks are (…, n, size), in the strapdown frame; a pose may have the same leading axes, for a batch of trials.
A measurement is (x, y, d): normalised coordinates and disparity. Jacobians by a pose are by its (translation,
rotation) in the strapdown frame's axes.
"""

from __future__ import annotations

from typing import Protocol

import numpy as np

from vio_node.geometry.arrays import Array, transposed
from vio_node.geometry.pose import Pose
from vio_node.geometry.rotations import skew

# A value, and its Jacobians by the first argument and by the pose.
Linearised = tuple[Array, Array, Array]
# A landmark whose depth shrinks below this has gone past the camera. It is a share of the depth that the form
# holds, or metres if it holds none.
MIN_DEPTH = 0.05


class Form(Protocol):
    """`in_camera` forms are measurements themselves, so the strapdown frame must follow the camera.

    `finite` ones cannot hold a point whose disparity may be zero.
    """

    size: int
    in_camera: bool
    finite: bool
    powers: Array  # of the scale, in each entry

    def observe(self, landmarks: Array, T_frame_camera: Pose, baseline_m: float) -> Linearised:
        """Their measurements."""

    def create(self, measured: Array, T_frame_camera: Pose, baseline_m: float) -> Linearised:
        """Landmarks from measurements."""

    def transfer(self, landmarks: Array, T_old_new: Pose, baseline_m: float) -> Linearised:
        """The same landmarks in a new strapdown frame."""


def times(jacobians: Array, matrix: Array) -> Array:
    """Each landmark's Jacobian (…, n, rows, k) times one matrix (…, k, m), as a single product per trial."""
    return (jacobians.reshape(*jacobians.shape[:-3], -1, jacobians.shape[-1]) @ matrix).reshape(
        *jacobians.shape[:-1], -1
    )


def divide(q: Array, disparity: Array) -> tuple[Array, Array, Array]:
    """(q₁, q₂, disparity) / q₃, its Jacobian by q, and 1 / q₃."""
    shrink = 1 / np.maximum(q[..., 2:], MIN_DEPTH)
    measured = q * shrink
    measured[..., 2:] = disparity * shrink
    by_q = np.zeros((*q.shape, 3))
    by_q[..., 0, 0] = by_q[..., 1, 1] = shrink[..., 0]
    by_q[..., 2] = -measured * shrink
    return measured, by_q, shrink


def project(rays: Array, weights: Array, T_frame_camera: Pose, baseline_m: float) -> tuple[Array, Array, Array, Array]:
    """Measure the points that lie at rays / weights from the camera.

    The Jacobians are by the rays, by the weights (…, n, 1) at fixed rays, and by the pose.
    """
    measured, by_q, shrink = divide(rays @ T_frame_camera.R, baseline_m * weights)
    by_ray, by_weight = times(by_q, transposed(T_frame_camera.R)), shrink * (0.0, 0.0, baseline_m)
    return measured, by_ray, by_weight, np.concatenate([by_ray * -weights[..., None], by_ray @ skew(rays)], axis=-1)


def into_frame(points: Array, T_old_new: Pose) -> Linearised:
    """Points in the new frame."""
    arms, back = points - T_old_new.t[..., None, :], transposed(T_old_new.R)[..., None, :, :]
    by_point = np.broadcast_to(back, (*points.shape, 3))
    return arms @ T_old_new.R, by_point, np.concatenate([-by_point, back @ skew(arms)], axis=-1)
