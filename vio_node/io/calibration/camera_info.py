"""ROS CameraInfo, from files or messages. A pair gives both cameras and the stereo transform."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vio_node.errors import InputError
from vio_node.geometry.arrays import Array
from vio_node.geometry.cameras import Camera
from vio_node.geometry.frames import FrameTree
from vio_node.geometry.pose import Pose
from vio_node.io.calibration.parts import MIN_SIDE_PX, Part, pinhole_of
from vio_node.io.text.documents import Document

# Each field's name in a calibration file, in ROS 2's message and in ROS 1's.
_K = ("camera_matrix", "k", "K")
_D = ("distortion_coefficients", "d", "D")
_R = ("rectification_matrix", "r", "R")
_P = ("projection_matrix", "p", "P")
_WIDTH = ("image_width", "width")
_HEIGHT = ("image_height", "height")
_ROI = "x_offset y_offset width height"


@dataclass(frozen=True)
class CameraInfo:
    """What one CameraInfo says. `camera` describes the images as they come.

    `shift_m` (3,) is P's last column in metres: where the pair's first camera is in this one's rectified frame.
    """

    source: str
    camera: Camera
    R_rectified_image: Array
    R_optical_image: Array
    shift_m: Array
    frame: str = ""


def recognises(document: Document) -> bool:
    """Whether a parsed file is a camera_info file, or the message as `ros2 topic echo` or `rostopic echo` prints it."""
    return all(any(name in document for name in names) for names in (_K, _WIDTH)) or _K[0] in document


def read(document: Document, rectified: bool) -> CameraInfo:
    """From a parsed file, for images that are raw or `rectified`."""
    size = np.array([_field(document, _WIDTH).number(), _field(document, _HEIGHT).number()])
    K = _field(document, _K).numbers(9).reshape(3, 3)
    P = _field(document, _P).numbers(12).reshape(3, 4)
    R = _field(document, _R).numbers(9).reshape(3, 3)
    R = _field(document, _R).rotation(R) if R.any() else np.eye(3)
    has_projection = min(P[0, 0], P[1, 1]) > 1
    shift_m = np.zeros(3)
    if has_projection:
        shift_m = np.append((P[:2, 3] - P[:2, 2] * P[2, 3]) / P.diagonal()[:2], P[2, 3])
    frame = document["header"]["frame_id"].text() if "header" in document and "frame_id" in document["header"] else ""
    if rectified:
        camera = pinhole_of(document, size, P if has_projection else K, np.empty(0))
        return CameraInfo(document.source, _as_it_comes(camera, document), np.eye(3), R.T, shift_m, frame)
    model = document["distortion_model"].text() if "distortion_model" in document else "plumb_bob"
    camera = pinhole_of(document, size, K, _field(document, _D).numbers(), model)
    return CameraInfo(document.source, _as_it_comes(camera, document), R, np.eye(3), shift_m, frame)


def from_message(message: Any, topic: str, rectified: bool) -> CameraInfo:
    """From a ROS 1 or ROS 2 message, for images that are raw or `rectified`."""
    values = {
        name: getattr(message, name) for name in ("width", "height", "distortion_model", "binning_x", "binning_y")
    }
    values["header"] = {"frame_id": message.header.frame_id}
    values["roi"] = {name: getattr(message.roi, name) for name in _ROI.split()}
    for names in (_K, _D, _R, _P):
        values |= {name: list(getattr(message, name)) for name in names if hasattr(message, name)}
    return read(Document(values, topic), rectified)


def is_calibrated(message: Any) -> bool:
    """Whether a ROS 1 or ROS 2 message has a focal length. A driver without a calibration sends zeros."""
    return bool((message.k if hasattr(message, "k") else message.K)[0] > 0)


def _field(document: Document, names: tuple[str, ...]) -> Document:
    return document[next((name for name in names if name in document), names[0])]


def _as_it_comes(camera: Camera, document: Document) -> Camera:
    """The matrices are those of the whole sensor, of which the image is a region, with its pixels binned."""
    left, top, width, height = document["roi"].fields(_ROI).tolist() if "roi" in document else (0, 0, 0, 0)
    across, down = (max(document[key].number(), 1) if key in document else 1 for key in ("binning_x", "binning_y"))
    if not (left or top or width or height) and across == down == 1:
        return camera
    camera = replace(
        camera,
        width=int((width or camera.width) // across),
        height=int((height or camera.height) // down),
        fx=camera.fx / across,
        fy=camera.fy / down,
        cx=(camera.cx - left + 0.5) / across - 0.5,
        cy=(camera.cy - top + 0.5) / down - 0.5,
    )
    if min(camera.width, camera.height) < MIN_SIDE_PX or max(width, height) > 1e5:
        raise document.error(f"has a region and a binning that leave an image of {camera.width}x{camera.height}")
    return camera


def join(infos: Sequence[CameraInfo], tree: FrameTree | None = None) -> Part:
    """The part of a rig that the left camera's CameraInfo makes, with the right one's if that is given too."""
    left = infos[0]
    right = infos[-1]
    if len(infos) == 1:
        return Part(left.source, [left.camera], side=0)
    by_frames = None
    # RealSense gives the right camera the left one's frame.
    if tree and left.frame != right.frame and (link := tree.lookup(right.frame, left.frame)):
        by_frames = Pose(right.R_optical_image.T, np.zeros(3)) @ link @ Pose(left.R_optical_image, np.zeros(3))
    T_right_left = _by_projections(left, right, by_frames) or by_frames
    if T_right_left is None:
        raise InputError(f"{right.source}: neither its projection matrix nor /tf_static gives a stereo baseline")
    sources = ", ".join(dict.fromkeys((left.source, right.source)))
    return Part(sources, [left.camera, right.camera], side=0, T_right_left=T_right_left)


def _by_projections(left: CameraInfo, right: CameraInfo, by_frames: Pose | None) -> Pose | None:
    """T_right_left from the two P. Some drivers get its sign wrong, so the frames have the last word on that."""
    shift_m = right.shift_m - left.shift_m
    if not shift_m.any():
        return None
    # OAK-D puts the baseline on the left camera, with either sign.
    if not right.shift_m.any() and shift_m[0] > 0:
        shift_m = -shift_m
    t = right.R_rectified_image.T @ shift_m
    if by_frames is not None and t @ by_frames.t < -0.5 * (t @ t):
        t = -t
    return Pose(right.R_rectified_image.T @ left.R_rectified_image, t)


def place(left: CameraInfo, tree: FrameTree, imu_frame: str) -> Part:
    """Where tf has the left camera on the IMU."""
    T_imu_optical = tree.lookup(imu_frame, left.frame) if left.frame and imu_frame else None
    if T_imu_optical is None:
        raise InputError(
            f"/tf_static: does not connect the IMU's frame {imu_frame!r} to the camera's {left.frame!r}; "
            + "".join(f"{cause}; " for cause in list(tree.passed_over.values())[:3])
            + "publish that transform, or give a calibration file"
        )
    return Part("/tf_static", T_body_cameras=[T_imu_optical @ Pose(left.R_optical_image, np.zeros(3))], side=0)
