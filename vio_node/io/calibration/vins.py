"""VINS-Fusion's configuration, and the camera files that it names."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from vio_node.geometry.cameras import Camera
from vio_node.geometry.pose import Pose
from vio_node.io.calibration.parts import Part, make_camera, make_noise, side_named
from vio_node.io.text.documents import Document, read_document
from vio_node.settings import TopicSettings

# VINS gives its white noise per sample, and its files do not state the rate.
USUAL_RATE_HZ = 200.0


def recognises(document: Document) -> bool:
    """Whether a parsed file is VINS-Fusion's configuration or one of its camera files."""
    return "body_T_cam0" in document or "model_type" in document


def read(document: Document, topics: TopicSettings) -> Part:
    """What a camera file, or a configuration with the camera files beside it, says about the rig."""
    if "body_T_cam0" not in document:
        return Part(document.source, [_camera(document)], side=side_named(Path(document.source).name))
    sides = [side for side in (0, 1) if f"body_T_cam{side}" in document]
    files = [Path(document.source).parent / document[f"cam{side}_calib"].text() for side in sides]
    return Part(
        document.source,
        [_camera(read_document(file)) for file in files],
        [document[f"body_T_cam{side}"].pose() for side in sides],
        side=0,
        T_body_imu=Pose.identity(),
        time_offset_s=document["td"].number() if "td" in document else None,
        imu_noise=make_noise(document, ("gyr_n", "acc_n", "gyr_w", "acc_w"), USUAL_RATE_HZ**-0.5),
    )


def _camera(document: Document) -> Camera:
    model = document["model_type"].text().upper()
    size = document.fields("image_width image_height")
    projection = document["projection_parameters"]
    if model == "KANNALA_BRANDT":
        return make_camera(document, size, projection.fields("mu mv u0 v0"), "equi", projection.fields("k2 k3 k4 k5"))
    if model not in ("PINHOLE", "MEI"):
        raise document.error(f"has the camera model {model[:40]!r}; known are PINHOLE, MEI, KANNALA_BRANDT")
    coefficients = document["distortion_parameters"].fields("k1 k2 p1 p2")
    if model == "PINHOLE":
        return make_camera(document, size, projection.fields("fx fy cx cy"), "radtan", coefficients)
    intrinsics = np.append(document["mirror_parameters"].fields("xi"), projection.fields("gamma1 gamma2 u0 v0"))
    return make_camera(document, size, intrinsics, "radtan", coefficients, "omni")
