"""Brings a depth image onto the pixels of the image that it goes with."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import cv2
import numpy as np

from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array
from vio_node.geometry.cameras import Camera
from vio_node.geometry.frames import FrameTree
from vio_node.geometry.pose import Pose
from vio_node.io.calibration import camera_info
from vio_node.io.depth import MILLIMETRE
from vio_node.io.images import UnknownEncodingError
from vio_node.settings import MAX_CAMERAS, TopicSettings, is_rectified_topic
from vio_node.tracking.frames import ALIGNMENT_FIX

# Two frames that are this close are one camera.
SAME_PLACE_M = 0.002
SAME_DIRECTION_DEG = 0.1
SAME_INTRINSICS = 0.002  # of the image's sides
# Moved depths land in cells that are this much wider than their own pixels, so that no cell stays empty between them.
CELL_PX = 1.25


def at_size(depth: Array, shape: tuple[int, ...]) -> Array:
    """A depth of the same view as an image of this shape, at that image's size. One of other proportions is kept."""
    height, width = shape[:2]
    if not (depth.size and width) or depth.shape == (height, width):
        return depth
    if abs(depth.shape[0] - depth.shape[1] * height / width) > 1:
        return depth
    with np.errstate(all="ignore"):
        metres = _in_metres(depth)
        return _from_inverse(np.where(metres > 0, 1 / metres, np.nan), width, height)


class DepthAlignment:
    """Judges by tf and CameraInfo whether one camera's depth is seen from where its image is, and else moves it there.

    `infos` takes the CameraInfo messages of the `info_topics`, as they come. `doubt` tells of a guess.
    """

    def __init__(self, topics: TopicSettings, tree: FrameTree) -> None:
        self.info_topics = topics.info_topics()[0], topics.depth_info_topic()
        self.infos: dict[str, Any] = {}
        self.doubt = ""
        self._topics = topics
        self._tree = tree

    def aligned(self, depth: Array, depth_frame: str, shape: tuple[int, ...], image_frame: str) -> Array:
        """The depth at each pixel of an image of this shape. Raises InputError if too little is known to tell it."""
        is_one_frame = not (depth_frame and image_frame) or depth_frame.lstrip("/") == image_frame.lstrip("/")
        if is_one_frame and depth.shape == shape:
            return depth
        link = Pose.identity() if is_one_frame else self._tree.lookup(image_frame, depth_frame)
        frames = f"the depth's frame {depth_frame[:60]!r} and the image's {image_frame[:60]!r}"
        described = self._described(depth.shape, shape)
        has_other_lens = described is not None and not _same_view(described[0].camera, described[1].camera)
        if link is None and has_other_lens:
            raise self._error(f"its CameraInfo is not the image's, and tf does not connect {frames}")
        self.doubt = ""
        if link is None:
            self.doubt = f"{self._topics.depth} is taken to be aligned with the image; tf does not connect {frames}."
            return at_size(depth, shape)
        apart_m = float(np.linalg.norm(link.t))
        turn_deg = rotations.angle_deg(link.R)
        if apart_m < SAME_PLACE_M and turn_deg < SAME_DIRECTION_DEG and not has_other_lens:
            return at_size(depth, shape)
        if described is None:
            raise self._error(
                f"{frames} are {1e3 * apart_m:.0f} mm and {turn_deg:.1f}° apart, and moving the depth needs CameraInfo "
                f"of the images' sizes on {' and '.join(self.info_topics)}"
            )
        image, own = described
        T_image_depth = Pose(image.R_optical_image.T, np.zeros(3)) @ link @ Pose(own.R_optical_image, np.zeros(3))
        return _registered(depth, own.camera, image.camera, T_image_depth)

    def _described(
        self, depth_shape: tuple[int, ...], shape: tuple[int, ...]
    ) -> tuple[camera_info.CameraInfo, camera_info.CameraInfo] | None:
        """The image's and the depth's CameraInfo, if both have come and fit."""
        image_topic, depth_topic = self.info_topics
        messages = [self.infos.get(topic) for topic in self.info_topics]
        if image_topic == depth_topic or not all(each and camera_info.is_calibrated(each) for each in messages):
            return None
        image = camera_info.from_message(messages[0], image_topic, self._topics.is_rectified())
        own = camera_info.from_message(messages[1], depth_topic, is_rectified_topic(self._topics.depth))
        return None if image.camera.size_mismatch(shape) or own.camera.size_mismatch(depth_shape) else (image, own)

    def _error(self, cause: str) -> UnknownEncodingError:
        return UnknownEncodingError(f"{self._topics.depth}: {cause}; {ALIGNMENT_FIX}")


def _same_view(first: Camera, second: Camera) -> bool:
    def relative(camera: Camera) -> Array:
        return np.array([[camera.fx, camera.fy], [camera.cx + 0.5, camera.cy + 0.5]]) / (camera.width, camera.height)

    return bool(abs(relative(first) - relative(second)).max() < SAME_INTRINSICS)


def _registered(depth: Array, own: Camera, image: Camera, T_image_depth: Pose) -> Array:
    """Each depth as the image's camera sees it. Where two land in one cell, the nearer hides the other."""
    metres = _in_metres(depth).ravel()
    valid = np.flatnonzero((metres > 0) & np.isfinite(metres))
    points = T_image_depth.apply(_points_at_one_metre(own)[valid] * metres[valid, None])
    points = points[points[:, 2] > MILLIMETRE]
    size = np.array([image.width, image.height])
    cells = np.ceil(size * min(own.fx / image.fx, own.fy / image.fy, 1.0) / CELL_PX).astype(int)
    across, down = np.floor((image.project(points) + 0.5) * (cells / size)).T
    inside = (across >= 0) & (across < cells[0]) & (down >= 0) & (down < cells[1])
    inverse = np.zeros(cells[0] * cells[1])
    np.maximum.at(inverse, (down * cells[0] + across)[inside].astype(np.intp), 1 / points[inside, 2])
    return _from_inverse(np.where(inverse > 0, inverse, np.nan).reshape(cells[::-1]), image.width, image.height)


@lru_cache(MAX_CAMERAS)
def _points_at_one_metre(camera: Camera) -> Array:
    pixels = np.indices((camera.height, camera.width), float)[::-1].reshape(2, -1).T
    if camera.distortion == "none":
        return np.column_stack([(pixels - (camera.cx, camera.cy)) / (camera.fx, camera.fy), np.ones(len(pixels))])
    rays = camera.unproject(pixels)
    return rays / rays[:, 2:]


def _in_metres(depth: Array) -> Array:
    return depth * np.float32(MILLIMETRE) if depth.dtype == np.uint16 else depth


def _from_inverse(inverse: Array, width: int, height: int) -> Array:
    """Over a plane it is the inverse depth that is linear. A hole is NaN, which spreads to the pixels that touch it."""
    return 1 / cv2.resize(inverse.astype(np.float32), (width, height), interpolation=cv2.INTER_LINEAR)
