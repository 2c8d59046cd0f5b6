"""ROS CameraInfo, from files or messages. A pair gives both cameras and the stereo transform."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from vio_node.errors import InputError
from vio_node.geometry.arrays import Array
from vio_node.geometry.cameras import Camera
from vio_node.geometry.frames import FrameTree
from vio_node.geometry.pose import Pose
from vio_node.io.calibration.parts import Part, make_camera
from vio_node.io.documents import Document

_INTRINSICS = [0, 1, 0, 1], [0, 1, 2, 2]
_MESSAGE_KEYS = {
    "camera_matrix": "k",
    "distortion_coefficients": "d",
    "rectification_matrix": "r",
    "projection_matrix": "p",
}


@dataclass(frozen=True)
class CameraInfo:
    """What one CameraInfo says. `camera` describes the images as they come, and `shift_m` is P[0,3] / fx."""

    source: str
    camera: Camera
    R_rectified_image: Array
    R_optical_image: Array
    shift_m: float
    frame: str = ""


def recognises(document: Document) -> bool:
    """Whether a parsed file is a camera_info file."""
    return "camera_matrix" in document


def read(document: Document, rectified: bool, frame: str = "") -> CameraInfo:
    """From a parsed file, for images that are raw or `rectified`."""
    size = document.fields("image_width image_height")
    K = document["camera_matrix"].numbers(9).reshape(3, 3)
    P = document["projection_matrix"].numbers(12).reshape(3, 4)
    R = document["rectification_matrix"].numbers(9).reshape(3, 3)
    R = document["rectification_matrix"].rotation(R) if R.any() else np.eye(3)
    shift_m = float(P[0, 3] / P[0, 0]) if P[0, 0] > 1 else 0.0
    if rectified:
        camera = make_camera(document, size, (P if P[0, 0] else K)[_INTRINSICS], "none", np.empty(0))
        return CameraInfo(document.source, camera, np.eye(3), R.T, shift_m, frame)
    model = document["distortion_model"].text()
    coefficients = document["distortion_coefficients"].numbers()
    # Some drivers pad the rational model to OpenCV's fourteen coefficients.
    coefficients = coefficients if coefficients[8:].any() else coefficients[:8]
    camera = make_camera(document, size, K[_INTRINSICS], model, coefficients)
    return CameraInfo(document.source, camera, R, np.eye(3), shift_m, frame)


def from_message(message: Any, topic: str, rectified: bool) -> CameraInfo:
    """From a ROS 1 or ROS 2 message, for images that are raw or `rectified`."""
    values = {
        "image_width": message.width,
        "image_height": message.height,
        "distortion_model": message.distortion_model,
    }
    for key, name in _MESSAGE_KEYS.items():
        values[key] = list(getattr(message, name if hasattr(message, name) else name.upper()))  # ROS 1 has capitals
    return read(Document(values, topic), rectified, message.header.frame_id)


def join(infos: Sequence[CameraInfo], tree: FrameTree | None = None) -> Part:
    """The part of a rig that the left camera's CameraInfo makes, with the right one's if that is given too."""
    left = infos[0]
    right = infos[-1]
    if len(infos) == 1:
        return Part(left.source, [left.camera], side=0)
    # By convention the right camera carries the baseline, negated. OAK-D puts it on the left, with either sign.
    baseline_m = abs(right.shift_m - left.shift_m)
    if baseline_m > 0:
        rectified = Pose(right.R_rectified_image.T, right.R_rectified_image.T @ (-baseline_m, 0.0, 0.0))
        T_right_left = rectified @ Pose(left.R_rectified_image, np.zeros(3))
    # Only now the frames: RealSense gives the right camera the left one's.
    elif tree and left.frame != right.frame and (link := tree.lookup(right.frame, left.frame)):
        T_right_left = Pose(right.R_optical_image.T, np.zeros(3)) @ link @ Pose(left.R_optical_image, np.zeros(3))
    else:
        raise InputError(f"{right.source}: neither its projection matrix nor /tf_static gives a stereo baseline")
    return Part(f"{left.source}, {right.source}", [left.camera, right.camera], side=0, T_right_left=T_right_left)


def place(left: CameraInfo, tree: FrameTree, imu_frame: str) -> Part:
    """Where /tf_static has the left camera on the IMU."""
    T_imu_optical = tree.lookup(imu_frame, left.frame) if left.frame and imu_frame else None
    if T_imu_optical is None:
        raise InputError(
            f"/tf_static: does not connect the IMU's frame {imu_frame!r} to the camera's {left.frame!r}; "
            "publish that transform, or give a calibration file"
        )
    return Part("/tf_static", T_body_cameras=[T_imu_optical @ Pose(left.R_optical_image, np.zeros(3))], side=0)
