"""Reads the features' depths off a depth image, and gives them as disparities."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vio_node.geometry.arrays import Array, dot, squared_norm
from vio_node.geometry.chi2 import GATE_PROBABILITY, chi2_gate, chi2_quantile
from vio_node.geometry.rig import DEPTH_BASELINE_M
from vio_node.settings import TrackerSettings
from vio_node.tracking.tracks import Tracks

# Planes are fitted through a grid of 3x3 pixels, this far apart in the tracked image. The narrow one gives the depth.
# The wide one shows the surface's slope, and the sensor's noise, which neighbouring pixels share.
NARROW_PX = 2.0
WIDE_PX = 8.0
_GRID = np.array([(across, down) for down in (-1, 0, 1) for across in (-1, 0, 1)], float)
_TO_PLANE = np.linalg.pinv(np.column_stack([np.ones(len(_GRID)), _GRID]))
_FREEDOM = len(_GRID) - 3
EDGE_GATE = chi2_gate(_FREEDOM, GATE_PROBABILITY)
MIN_DEPTH_M = 0.05
# Two directions are alike within 45°.
_ALIKE = np.sqrt(0.5)


@dataclass(frozen=True)
class _Planes:
    """Over a plane, disparity is linear in the pixel. Noise that grows with the depth's square is constant in it."""

    in_range: Array  # (n,): all the pixels have a depth
    disparities: Array  # (n,)
    slopes: Array  # (n, 2): per pixel
    misfits: Array  # (n,): the sum of the squared residuals


def measure_depths(
    tracks: Tracks, depth: Array, pixels: Array, zoom: int, up: Array | None, settings: TrackerSettings
) -> None:
    """Set each track's parallax from the depth around its pixel (n, 2) in an image `zoom` times as large.

    At an edge, in a hole or out of range it is cleared, as that of a feature without a stereo match. With an IMU,
    which gives `up` (3,) in the rectified camera, motion can place a feature, so a doubtful depth is left out too.
    """
    narrow = _fit_planes(depth, pixels, NARROW_PX, zoom, settings.max_depth_m)
    wide = _fit_planes(depth, pixels, WIDE_PX, zoom, settings.max_depth_m)
    variance = (DEPTH_BASELINE_M * settings.depth_noise) ** 2
    if wide.in_range.any():
        # The flattest quarter of the surfaces has no edge.
        variance = max(variance, np.quantile(wide.misfits[wide.in_range], 0.25) / chi2_quantile(_FREEDOM, 0.25))
    good = narrow.in_range & (narrow.misfits < EDGE_GATE * variance)
    if up is not None and -up[2] < _ALIKE:
        # A corner on a shiny floor is a reflection, far behind that depth. A camera that looks down has no other.
        good &= ~_faces(up, tracks, narrow.disparities, np.where(wide.in_range[:, None], wide.slopes, narrow.slopes))
    tracks.parallax = np.where(good[:, None], narrow.disparities[:, None] * (1.0, 0.0), np.nan)
    # On a steep surface, half a pixel's misalignment changes the depth.
    tracks.disparity_variance = np.where(good, variance + squared_norm(narrow.slopes / 2), 1.0)


def _fit_planes(depth: Array, pixels: Array, spacing_px: float, zoom: int, max_depth_m: float) -> _Planes:
    places = (pixels[:, None] + spacing_px * _GRID) * zoom
    nearest = np.clip(np.rint(places), 0, np.array(depth.shape[::-1]) - 1).astype(np.intp)
    depths_m = depth[nearest[..., 1], nearest[..., 0]] * (1e-3 if depth.dtype == np.uint16 else 1.0)
    valid = (depths_m > MIN_DEPTH_M) & (depths_m < max_depth_m)
    disparities = DEPTH_BASELINE_M / np.where(valid, depths_m, np.inf)
    planes = disparities @ _TO_PLANE.T
    misfits = squared_norm(disparities - planes[:, :1] - planes[:, 1:] @ _GRID.T)
    return _Planes(np.asarray(valid.all(axis=1)), planes[:, 0], planes[:, 1:] / spacing_px, misfits)


def _faces(direction: Array, tracks: Tracks, disparities: Array, slopes: Array) -> Array:
    """The mask of the tracks whose surface, with these disparities and slopes per pixel, faces this way (3,)."""
    by_point = (slopes[:, None] @ np.linalg.inv(tracks.jacobians))[:, 0]
    away = np.column_stack([by_point, disparities - dot(by_point, tracks.points)])
    return -away @ direction > _ALIKE * np.sqrt(squared_norm(away))
