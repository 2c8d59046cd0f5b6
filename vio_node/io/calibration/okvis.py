"""The configuration of OKVIS and OKVIS2."""

from __future__ import annotations

import numpy as np

from vio_node.geometry.cameras import Camera
from vio_node.io.calibration.choice import chosen_cameras
from vio_node.io.calibration.parts import Part, make_camera, make_noise
from vio_node.io.text.documents import Document
from vio_node.settings import TopicSettings

_NOISE_KEYS = ("sigma_g_c", "sigma_a_c", "sigma_gw_c", "sigma_aw_c")


def recognises(document: Document) -> bool:
    """Whether a parsed file is such a configuration."""
    return "cameras" in document and isinstance(document["cameras"].value, list)


def read(document: Document, topics: TopicSettings) -> Part:
    """What it says about the cameras and the IMU."""
    cameras = document["cameras"].items()
    poses = [camera["T_SC"].pose() for camera in cameras]
    part = chosen_cameras(document.source, poses, lambda number: _camera(cameras[number]), topics)
    for section in ("imu_params", "imu_parameters"):
        if section in document:
            part.imu_noise = make_noise(document[section], _NOISE_KEYS)
    for section, key in (("camera_params", "imageDelay"), ("camera_parameters", "image_delay"), ("", "imageDelay")):
        holder = document[section] if section in document else document  # noqa: SIM401
        if key in holder:
            part.time_offset_s = -holder[key].number()
    return part


def _camera(camera: Document) -> Camera:
    distortion = camera["distortion_type"].text().lower()
    return make_camera(
        camera,
        camera["image_dimension"].numbers(2),
        np.append(camera["focal_length"].numbers(2), camera["principal_point"].numbers(2)),
        "radtan" if distortion.startswith(("radialtangential", "plumb_bob")) else distortion,
        camera["distortion_coefficients"].numbers(),
    )
