"""ORB-SLAM3's settings, in their present form and in that before version 1.0."""

from __future__ import annotations

import numpy as np

from vio_node.geometry.cameras import Camera
from vio_node.geometry.pose import Pose
from vio_node.io.calibration import camera_info
from vio_node.io.calibration.parts import Part, make_camera, make_noise
from vio_node.io.text.documents import Document
from vio_node.settings import TopicSettings

_NOISE_KEYS = ("IMU.NoiseGyro", "IMU.NoiseAcc", "IMU.GyroWalk", "IMU.AccWalk")


def recognises(document: Document) -> bool:
    """Whether a parsed file is ORB-SLAM's settings."""
    return any(key in document for key in ("Camera.fx", "Camera1.fx", "LEFT.K"))


def read(document: Document, topics: TopicSettings) -> Part:
    """What they say about the cameras and the IMU."""
    part = _with_rectification(document, topics) if "LEFT.K" in document else _plain(document)
    for key in ("IMU.T_b_c1", "Tbc"):
        if key in document:
            part.T_body_cameras = [document[key].pose()]
            part.T_body_imu = Pose.identity()
    part.imu_noise = make_noise(document, _NOISE_KEYS)
    return part


def _with_rectification(document: Document, topics: TopicSettings) -> Part:
    """The older form has the same four matrices for each camera as CameraInfo."""
    infos = []
    for side in ("LEFT", "RIGHT"):
        values = {key: document[f"{side}.{key}"].value for key in ("width", "height", "K", "D", "R", "P")}
        infos.append(camera_info.read(Document(values, document.source, side), topics.is_rectified()))
    return camera_info.join(infos)


def _plain(document: Document) -> Part:
    left = _camera(document, "Camera1" if "Camera1.fx" in document else "Camera")
    part = Part(document.source, [left], side=0)
    pose_key = next((key for key in ("Stereo.T_c1_c2", "Tlr") if key in document), None)
    if pose_key is not None:
        part.cameras.append(_camera(document, "Camera2"))
        part.T_right_left = document[pose_key].pose().inverse()
    # With a depth camera these are of a pair that does not exist.
    elif not any(key in document for key in ("RGBD.DepthMapFactor", "DepthMapFactor")):
        for key, factor in (("Stereo.b", 1.0), ("Camera.bf", 1 / left.fx)):
            if key in document:
                part.cameras = [left, left]
                part.T_right_left = Pose(np.eye(3), np.array([-factor * document[key].number(), 0.0, 0.0]))
    return part


def _camera(document: Document, name: str) -> Camera:
    model = document["Camera.type"].text() if "Camera.type" in document else "PinHole"
    if model not in ("PinHole", "Rectified", "KannalaBrandt8"):
        raise document.error(f"has the camera model {model[:40]!r}; known are PinHole, Rectified, KannalaBrandt8")
    fisheye = model == "KannalaBrandt8"
    keys = [f"{name}.{key}" for key in ("k1 k2 k3 k4" if fisheye else "k1 k2 p1 p2 k3").split()]
    coefficients = np.array([document[key].number() if key in document else 0.0 for key in keys])
    intrinsics = document.fields(" ".join(f"{name}.{key}" for key in ("fx", "fy", "cx", "cy")))
    size = document.fields("Camera.width Camera.height")
    return make_camera(document, size, intrinsics, "equidistant" if fisheye else "radtan", coefficients)
