"""Each view boiled down to the camera's pose on the board. That keeps all that its corners say."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from vio_node.calibration.corners import MIN_CORNERS
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array, apply, homogeneous, squared_norm
from vio_node.geometry.cameras import Camera
from vio_node.geometry.pose import Pose
from vio_node.mapping.loops.resection import reproject

MIN_COSINE = 0.15
OUTLIER = 4.0  # times a view's median residual
MIN_NOISE_PX = 0.02


@dataclass(frozen=True)
class Shot:
    """One camera's pose on the board at one image.

    The covariance is of (position, rotation) in the board's axes. `residuals` are in pixels, at `pixels`.
    """

    stamp_ns: int
    camera: int
    T_board_camera: Pose
    covariance: Array
    pixels: Array
    residuals: Array


def shots_of(views: list[Array], camera: Camera) -> list[Shot]:
    """The pose at each of one camera's views that has enough usable corners."""
    rays = camera.unproject(np.vstack([view["pixel"] for view in views]))
    usable = rays[:, 2] > MIN_COSINE
    flat = np.where(usable[:, None], rays[:, :2], 0.0) / np.where(usable, rays[:, 2], 1.0)[:, None]
    at = camera.project(homogeneous(flat))
    to_pixels = np.stack([camera.project(homogeneous(flat + nudge)) - at for nudge in 1e-6 * np.eye(2)], axis=2) / 1e-6
    ends = np.cumsum(list(map(len, views)))
    shots = []
    for view, end in zip(views, ends, strict=True):
        first = end - len(view)
        rows = np.flatnonzero(usable[first:end])
        if len(rows) >= MIN_CORNERS and (shot := _shot(view[rows], flat[first + rows], to_pixels[first + rows])):
            shots.append(shot)
    return shots


def _shot(view: Array, flat: Array, to_pixels: Array) -> Shot | None:
    points = np.column_stack([view["point"], np.zeros(len(view))])
    weights = np.ones(len(view), bool)
    try:
        found, turn, shift = cv2.solvePnP(points, flat, np.eye(3), np.zeros(4))
    except cv2.error:
        return None
    if not (found and np.isfinite(shift).all()):
        return None
    pose = Pose(rotations.exp(np.ravel(turn)), np.ravel(shift)).inverse()
    for _ in range(3):
        expected, _, J = reproject(points, pose)
        residuals = apply(to_pixels, flat - expected)
        weights = squared_norm(residuals) < OUTLIER**2 * np.median(squared_norm(residuals)) + MIN_NOISE_PX**2
        J = (to_pixels @ J)[weights].reshape(-1, 6)
        unit = np.linalg.inv(J.T @ J + 1e-6 * np.eye(6))
        pose = pose.plus(unit @ J.T @ residuals[weights].ravel())
    variance = max((residuals[weights] ** 2).sum() / (len(J) - 6), MIN_NOISE_PX**2)
    stamp_ns = int(view["stamp_ns"][0])
    camera = int(view["camera"][0])
    return Shot(
        stamp_ns, camera, pose, covariance=variance * unit, pixels=view["pixel"][weights], residuals=residuals[weights]
    )


def rms_px(shots: list[Shot]) -> float:
    """The RMS reprojection error of these shots' corners."""
    return float(np.sqrt(squared_norm(np.vstack([shot.residuals for shot in shots])).mean()))
