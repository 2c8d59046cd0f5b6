"""Reads the features' depths off a depth image, and gives them as disparities."""

from __future__ import annotations

import numpy as np

from vio_node.geometry.arrays import Array
from vio_node.geometry.rig import DEPTH_BASELINE_M
from vio_node.settings import TrackerSettings
from vio_node.tracking.tracks import Tracks

# A depth is that of a plane through the pixels at these offsets, in pixels of the tracked image.
_OFFSETS = np.array([(across, down) for down in (-2, 0, 2) for across in (-2, 0, 2)], float)
_TO_PLANE = np.linalg.pinv(np.column_stack([np.ones(len(_OFFSETS)), _OFFSETS]))
# Pixels that miss that plane by this many σ, and this share of the disparity, lie on both sides of an edge.
EDGE_SIGMAS = 3.0
EDGE_SHARE = 0.01
MIN_DEPTH_M = 0.05
# A surface's slope is taken over this many times the offsets, and counts from this many σ of the disparity across them.
SLOPE_REACH = 4
SLOPE_SIGMAS = 5.0
# Seen at a flatter angle than this, a floor shows the lamps above it as much as itself.
GRAZING_DEG = 35.0


def measure_depths(tracks: Tracks, depth: Array, pixels: Array, zoom: int, settings: TrackerSettings) -> None:
    """Set each track's parallax from the depth around its pixel (n, 2) in an image `zoom` times as large.

    At an edge, in a hole or out of range it is cleared, as that of a feature without a stereo match.
    """
    depths_m = _depths_at(depth, (pixels[:, None] + _OFFSETS) * zoom)
    in_range: Array = np.asarray(((depths_m > MIN_DEPTH_M) & (depths_m < settings.max_depth_m)).all(axis=1))
    # Over a plane, disparity is linear in the pixel; and noise that grows with the depth's square is constant in it.
    disparities = DEPTH_BASELINE_M / np.where(in_range[:, None], depths_m, 1.0)
    sigma = DEPTH_BASELINE_M * settings.depth_noise
    planes, misfits = _fit_planes(disparities)
    good = in_range & (misfits < EDGE_SIGMAS * sigma + EDGE_SHARE * planes[:, 0])
    tracks.parallax = np.where(good[:, None], planes[:, :1] * (1.0, 0.0), np.nan)
    # On a steep surface, a pixel's worth of misalignment changes the depth.
    tracks.disparity_variance = np.where(good, sigma**2 + misfits**2 + (planes[:, 1:] ** 2).sum(axis=1) / 4, 1.0)


def _fit_planes(values: Array) -> tuple[Array, Array]:
    """Through values (n, 9) at the offsets: each plane's middle value and two slopes (n, 3), and its RMS misfit."""
    planes = values @ _TO_PLANE.T
    misfits = (values - planes[:, :1] - planes[:, 1:] @ _OFFSETS.T).std(axis=1)
    return planes, misfits


def _depths_at(depth: Array, places: Array) -> Array:
    """In metres, at pixels (…, 2)."""
    nearest = np.clip(np.rint(places), 0, np.array(depth.shape[::-1]) - 1).astype(np.intp)
    return np.nan_to_num(depth[nearest[..., 1], nearest[..., 0]] * (1e-3 if depth.dtype == np.uint16 else 1.0))


def is_grazing(depth: Array, pixels: Array, zoom: int, focal_px: float, noise: float) -> Array:
    """The mask of the features (n, 2) that may be reflections, and so lie far behind the surface that has the depth."""
    inverse = 1 / np.maximum(_depths_at(depth, (pixels[:, None] + SLOPE_REACH * _OFFSETS) * zoom), MIN_DEPTH_M)
    planes, misfits = _fit_planes(inverse)
    slopes = np.linalg.norm(planes[:, 1:], axis=1)
    is_plane = slopes * np.ptp(_OFFSETS) > SLOPE_SIGMAS * np.maximum(noise, misfits)
    return is_plane & (planes[:, 0] < np.tan(np.radians(GRAZING_DEG)) * slopes * focal_px / SLOPE_REACH)
