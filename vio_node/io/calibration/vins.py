"""VINS-Mono's configuration, and VINS-Fusion's with the camera files that it names."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from vio_node.geometry.cameras import Camera
from vio_node.geometry.pose import Pose
from vio_node.io.calibration.parts import Part, make_camera, make_noise, read_readout, side_named
from vio_node.io.text.documents import Document, read_document
from vio_node.settings import TopicSettings

# VINS gives its white noise per sample, and its files do not state the rate.
USUAL_RATE_HZ = 200.0


def recognises(document: Document) -> bool:
    """Whether a parsed file is such a configuration or camera file."""
    return "body_T_cam0" in document or "model_type" in document


def read(document: Document, topics: TopicSettings) -> Part:
    """What a camera file, or a configuration with the camera files beside it, says about the rig."""
    if "body_T_cam0" not in document and "extrinsicRotation" not in document and "gyr_n" not in document:
        return Part(document.source, [_camera(document)], side=side_named(Path(document.source).name))
    part = _fusion(document) if "body_T_cam0" in document else _mono(document)
    part.time_offset_s = document["td"].number() if "td" in document else None
    part.imu_noise = make_noise(document, ("gyr_n", "acc_n", "gyr_w", "acc_w"), USUAL_RATE_HZ**-0.5)
    if part.T_body_cameras:
        part.T_body_imu = Pose.identity()
    if "rolling_shutter" in document and document["rolling_shutter"].number():
        part.readout_s = read_readout(document, part.cameras[0])
    return part


def _mono(document: Document) -> Part:
    part = Part(document.source, [_camera(document)], side=0)
    # With 2, VINS-Mono finds the transform by itself and ignores the one in the file.
    is_unknown = "estimate_extrinsic" in document and document["estimate_extrinsic"].number() == 2
    if "extrinsicRotation" in document and not is_unknown:
        R = document["extrinsicRotation"].rotation(document["extrinsicRotation"].numbers(9).reshape(3, 3))
        part.T_body_cameras = [Pose(R, document["extrinsicTranslation"].numbers(3))]
    return part


def _fusion(document: Document) -> Part:
    sides = [side for side in (0, 1) if f"body_T_cam{side}" in document]
    files = [Path(document.source).parent / document[f"cam{side}_calib"].text() for side in sides]
    return Part(
        document.source,
        [_camera(read_document(file)) for file in files],
        [document[f"body_T_cam{side}"].pose() for side in sides],
        side=0,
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
