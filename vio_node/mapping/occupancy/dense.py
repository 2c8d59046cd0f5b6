"""Dense depth at a keyframe: from OpenCV's stereo matcher, or from a depth image."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array, homogeneous, squared_norm
from vio_node.geometry.rectification import Rectifier
from vio_node.geometry.rig import Rig
from vio_node.mapping.loops.view import View
from vio_node.settings import TrackerSettings
from vio_node.tracking.views import TrackedViews

# The pair is matched in pinhole images of at most this width and these angles, to either side and up or down.
MAX_WIDTH_PX = 640
MAX_TANGENTS = (1.2, 0.9)
NEAREST_M = 0.4
MAX_DISPARITIES = 96
BLOCK_PX = 5
DISPARITY_SIGMA_PX = 0.15
# The mean grey step along a row, below which the matcher only copies its neighbours.
MIN_TEXTURE = 1.5
# Every so many pixels of each row and column give a point.
STRIDE = 2
# The right image's map is made again when the filter has turned that camera by this much.
STALE_PX = 0.2


@dataclass(frozen=True)
class Depths:
    """Rays (n, 3) with z = 1 in the camera, their inverse depths, and the pixels (n, 2) of the picture that show them.

    `sigma` is that of an inverse depth, and `spacing_rad` the angle between neighbouring rays.
    """

    rays: Array
    inverse_depths: Array
    pixels: Array
    sigma: float
    spacing_rad: float


class DenseDepth:
    """Measures one camera's depths on a grid of its rectified left camera."""

    def __init__(self, rig: Rig, views: TrackedViews, settings: TrackerSettings) -> None:
        self._rig = rig
        self._views = views
        self._settings = settings
        camera = views.left.camera
        halves = np.minimum(np.array([camera.width, camera.height]) / (2 * views.left.focal_px), MAX_TANGENTS)
        self._focal_px = min(views.left.focal_px, MAX_WIDTH_PX / (2 * halves[0]))
        self._points = np.stack(np.meshgrid(*(np.arange(-half, half, 1 / self._focal_px) for half in halves)), axis=-1)
        self._left_map: Array | None = None
        self._right_map: Array | None = None
        self._R_stereo = np.eye(3)

    def measure(self, view: View, right: Array) -> Depths:
        """The depths in a view, given its right image or depth image."""
        if self._left_map is None:
            self._left_map = _map_of(self._views.left, self._points)
        baseline_m = self._rig.baseline_m
        if self._rig.has_depth:
            disparities = baseline_m * self._inverse_depths(right)
            sigma = self._settings.depth_noise
        else:
            disparities = self._disparities(view, right)
            sigma = DISPARITY_SIGMA_PX / (self._focal_px * baseline_m)
        grid = np.s_[::STRIDE, ::STRIDE]
        known = np.isfinite(disparities[grid]) & (self._left_map[grid][..., 0] >= 0)
        measured = view.lens.corrected(np.column_stack([self._points[grid][known], disparities[grid][known]]))
        return Depths(
            rays=homogeneous(measured[:, :2]),
            inverse_depths=np.maximum(measured[:, 2], 0.0) / baseline_m,
            pixels=self._left_map[grid][known],
            sigma=sigma,
            spacing_rad=STRIDE / self._focal_px,
        )

    def _inverse_depths(self, depth: Array) -> Array:
        assert self._left_map is not None
        metres: Array = depth.astype(np.float32) * (1e-3 if depth.dtype == np.uint16 else 1.0)
        metres = cv2.remap(metres, self._left_map[..., 0], self._left_map[..., 1], cv2.INTER_NEAREST)
        return 1 / np.where(metres > 0, metres, np.nan)

    def _disparities(self, view: View, right: Array) -> Array:
        """In rectified normalised coordinates, and NaN where there is no sure match."""
        assert self._left_map is not None
        R_stereo = view.lens.imaging.R_stereo
        if (
            self._right_map is None
            or np.linalg.norm(rotations.log(R_stereo @ self._R_stereo.T)) * self._focal_px > STALE_PX
        ):
            self._R_stereo = R_stereo
            rays = homogeneous(self._points) @ R_stereo
            self._right_map = _map_of(self._views.right, rays[..., :2] / rays[..., 2:])
        count = min(16 * int(np.ceil(self._focal_px * self._rig.baseline_m / NEAREST_M / 16)), MAX_DISPARITIES)
        left, right = (
            # The matcher gives nothing for the first columns, so it gets some to spare.
            np.pad(cv2.remap(image, places[..., 0], places[..., 1], cv2.INTER_LINEAR), ((0, 0), (count, 0)))
            for image, places in ((view.pyramid.levels[0], self._left_map), (right, self._right_map))
        )
        matcher = cv2.StereoSGBM.create(
            minDisparity=-1,
            numDisparities=count,
            blockSize=BLOCK_PX,
            P1=8 * BLOCK_PX**2,
            P2=32 * BLOCK_PX**2,
            disp12MaxDiff=1,
            preFilterCap=31,
            uniquenessRatio=15,
            speckleWindowSize=60,
            speckleRange=1,
            mode=cv2.STEREO_SGBM_MODE_SGBM_3WAY,
        )
        pixels = matcher.compute(left, right)[:, count:] / 16
        texture = cv2.blur(abs(cv2.Sobel(left[:, count:], cv2.CV_32F, 1, 0, scale=1 / 8)), (BLOCK_PX, BLOCK_PX))
        # A match must lie inside the right image.
        sure = (pixels >= -1) & (texture > MIN_TEXTURE) & (pixels < np.arange(pixels.shape[1]) - BLOCK_PX)
        return np.where(sure, pixels / self._focal_px, np.nan)


def _map_of(rectifier: Rectifier, points: Array) -> Array:
    """The pixels (rows, columns, 2) of rectified points. Those that are outside the image or masked are -1."""
    pixels = rectifier.pixels(points).reshape(-1, 2)
    size = np.array([rectifier.camera.width, rectifier.camera.height])
    usable = ((pixels >= 0) & (pixels <= size - 1)).all(axis=1)
    back = rectifier.rectify(np.where(usable[:, None], pixels, 0.0))[0]
    usable &= squared_norm(back - points.reshape(-1, 2)) < 1e-4
    return np.where(usable[:, None], pixels, -1.0).reshape(points.shape).astype(np.float32)
