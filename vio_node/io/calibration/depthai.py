"""The JSON that DepthAI dumps from an OAK camera's memory. Its lengths are in centimetres."""

from __future__ import annotations

import numpy as np

from vio_node.geometry.cameras import Camera
from vio_node.geometry.frames import FrameTree
from vio_node.geometry.pose import Pose
from vio_node.io.calibration.parts import Part, pinhole_of
from vio_node.io.text.documents import Document
from vio_node.settings import TopicSettings

_USUAL_SOCKETS = ("1", "2")
_NO_SOCKET = "-1"
_FISHEYE = 1


def recognises(document: Document) -> bool:
    """Whether a parsed file is DepthAI's."""
    return "cameraData" in document


def read(document: Document, topics: TopicSettings) -> Part:
    """What it says about the stereo pair, at the images' size if that is known, and about the IMU."""
    entries = [entry.items() for entry in document["cameraData"].items()]
    cameras = {entry[0].text(): entry[1] for entry in entries if len(entry) == 2}
    left, right = _stereo_sockets(document)
    if left not in cameras or right not in cameras:
        raise document.error(f"lacks the cameras on the sockets {left} and {right}")
    tree = FrameTree()
    for socket, camera in cameras.items():
        _link(tree, socket, camera["extrinsics"])
    if "imuExtrinsics" in document:
        _link(tree, "imu", document["imuExtrinsics"])
    part = Part(document.source, [_camera(cameras[side], topics) for side in (left, right)], side=0)
    part.T_right_left = tree.lookup(right, left)
    if (T_imu_left := tree.lookup("imu", left)) is not None:
        part.T_body_cameras = [T_imu_left]
        part.T_body_imu = Pose.identity()
    if any(cameras[side]["distortionCoeff"].numbers()[8:].any() for side in (left, right)):
        part.notes.append(f"{document.source}: its prism and tilt coefficients are not modelled")
    return part


def _stereo_sockets(document: Document) -> tuple[str, str]:
    if "stereoRectificationData" not in document:
        return _USUAL_SOCKETS
    pair = document["stereoRectificationData"]
    sockets = pair["leftCameraSocket"].text(), pair["rightCameraSocket"].text()
    return _USUAL_SOCKETS if _NO_SOCKET in sockets else sockets


def _link(tree: FrameTree, name: str, extrinsics: Document) -> None:
    """Each sensor has the transform that takes its points into the next camera of a chain."""
    target = extrinsics["toCameraSocket"].text()
    R = extrinsics["rotationMatrix"].numbers(0, 9)
    if target != _NO_SOCKET and R.any():
        shift_cm = extrinsics["translation"].fields("x y z")
        tree.add(target, name, Pose(extrinsics["rotationMatrix"].rotation(R.reshape(3, 3)), shift_cm / 100))


def _camera(camera: Document, topics: TopicSettings) -> Camera:
    """A smaller image is the full one scaled to its width, and then cut to its height about the middle."""
    full = camera.fields("width height")
    size = np.array(topics.size() or full, float)
    zoom = size[0] / max(full[0], 1.0)
    K = camera["intrinsicMatrix"].numbers(9).reshape(3, 3) * zoom
    K[1, 2] -= (zoom * full[1] - size[1]) / 2
    coefficients = camera["distortionCoeff"].numbers()
    if "cameraType" in camera and camera["cameraType"].number() == _FISHEYE:
        return pinhole_of(camera, size, K, coefficients[:4], "equidistant")
    return pinhole_of(camera, size, K, coefficients[:8])
