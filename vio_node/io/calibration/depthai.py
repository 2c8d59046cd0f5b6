"""The JSON that DepthAI dumps from an OAK camera's memory. Its lengths are in centimetres."""

from __future__ import annotations

import re
from dataclasses import replace

import cv2
import numpy as np

from vio_node.geometry.arrays import Array
from vio_node.geometry.cameras import Camera
from vio_node.geometry.frames import FrameTree
from vio_node.geometry.pose import Pose
from vio_node.io.calibration.parts import Part, pinhole_of
from vio_node.io.text.documents import Document
from vio_node.settings import TopicSettings

_USUAL_SOCKETS = ("1", "2")
_COLOUR_SOCKET = "0"
_NO_SOCKET = "-1"
_FISHEYE = 1


def recognises(document: Document) -> bool:
    """Whether a parsed file is DepthAI's."""
    return "cameraData" in document


def read(document: Document, topics: TopicSettings) -> Part:
    """What it says about the cameras that the topics show, at the images' size if that is known, and about the IMU."""
    entries = [entry.items() for entry in document["cameraData"].items()]
    cameras = {_socket(entry[0]): entry[1] for entry in entries if len(entry) == 2}
    pair = _stereo_sockets(document)
    sockets = _shown(topics, pair)
    is_rectified_pair = topics.is_rectified() and sockets[0] in pair
    needed = pair if is_rectified_pair else sockets
    if not set(needed) <= set(cameras):
        raise document.error(f"lacks the cameras on the sockets {' and '.join(needed)}")
    tree = FrameTree()
    for socket, camera in cameras.items():
        _link(tree, socket, camera["extrinsics"])
    if "imuExtrinsics" in document:
        _link(tree, "imu", document["imuExtrinsics"])

    lenses = {socket: _camera(cameras[socket], topics) for socket in needed}
    if is_rectified_pair:
        for socket, R_rectified_raw in zip(pair, _rectifying_turns(document, tree, pair), strict=True):
            tree.add(socket, f"image {socket}", Pose(R_rectified_raw.T, np.zeros(3)))
        # The camera and its driver both give the rectified pair the right lens's intrinsics.
        lenses = dict.fromkeys(pair, lenses[pair[1]])
    if topics.is_rectified():
        lenses = {socket: replace(lens, distortion="none", coefficients=()) for socket, lens in lenses.items()}
    frames = [f"image {socket}" if is_rectified_pair else socket for socket in sockets]

    part = Part(document.source, [lenses[socket] for socket in sockets], side=0)
    if len(sockets) == 2:
        part.T_right_left = tree.lookup(frames[1], frames[0])
    if (T_imu_left := tree.lookup("imu", frames[0])) is not None:
        part.T_body_cameras = [T_imu_left]
        part.T_body_imu = Pose.identity()
    names = " and ".join({pair[0]: "left", pair[1]: "right"}.get(socket, "colour") for socket in sockets)
    kind = "rectified" if topics.is_rectified() else "raw"
    part.notes.append(f"{document.source}: read for {kind} images of the {names} camera")
    if kind == "raw" and any(cameras[socket]["distortionCoeff"].numbers()[8:].any() for socket in sockets):
        part.notes.append(f"{document.source}: its prism and tilt coefficients are not modelled")
    return part


def _shown(topics: TopicSettings, pair: tuple[str, str]) -> tuple[str, ...]:
    """The sockets of the cameras that are used. A single one is known by its topic."""
    if not (topics.mono or topics.depth):
        return pair
    words = set(re.split(r"[/_]", topics.left.lower()))
    if words & {"left", "right"}:
        return (pair[0],) if "left" in words else (pair[1],)
    return (_COLOUR_SOCKET,) if words & {"rgb", "color", "colour"} else (pair[0],)


def _rectifying_turns(document: Document, tree: FrameTree, pair: tuple[str, str]) -> list[Array]:
    """R_rectified_raw of each camera: the file's own, or else the least turns that put the baseline along the rows."""
    keys = ("rectifiedRotationLeft", "rectifiedRotationRight")
    if "stereoRectificationData" in document:
        stated = document["stereoRectificationData"]
        if all(key in stated and stated[key].numbers(0, 9).any() for key in keys):
            return [stated[key].rotation(stated[key].numbers(9).reshape(3, 3)) for key in keys]
    T_right_left = tree.lookup(pair[1], pair[0])
    if T_right_left is None or not T_right_left.t.any():
        raise document.error("lacks the transform between the cameras, which rectifying needs")
    # The turns depend on neither the lenses nor the images' size.
    lens = np.eye(3), np.zeros(5)
    return list(cv2.stereoRectify(*lens, *lens, (2, 2), T_right_left.R, T_right_left.t.reshape(3, 1))[:2])


def _socket(value: Document) -> str:
    return f"{value.number():g}"


def _stereo_sockets(document: Document) -> tuple[str, str]:
    if "stereoRectificationData" not in document:
        return _USUAL_SOCKETS
    pair = document["stereoRectificationData"]
    sockets = _socket(pair["leftCameraSocket"]), _socket(pair["rightCameraSocket"])
    return _USUAL_SOCKETS if _NO_SOCKET in sockets else sockets


def _link(tree: FrameTree, name: str, extrinsics: Document) -> None:
    """Each sensor has the transform that takes its points into the next camera of a chain."""
    target = _socket(extrinsics["toCameraSocket"])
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
