"""Basalt's JSON calibration."""

from __future__ import annotations

from vio_node.geometry.cameras import Camera
from vio_node.io.calibration.choice import chosen_cameras
from vio_node.io.calibration.parts import Part, make_camera, make_noise
from vio_node.io.messages import checked_pose
from vio_node.io.text.documents import Document
from vio_node.settings import TopicSettings

# Projection and its keys, distortion and its keys.
_MODELS = {
    "pinhole": ("pinhole", "", "none", ""),
    "pinhole-radtan8": ("pinhole", "", "radtan", "k1 k2 p1 p2 k3 k4 k5 k6"),
    "kb4": ("pinhole", "", "equidistant", "k1 k2 k3 k4"),
    "ds": ("ds", "xi alpha", "none", ""),
    "eucm": ("eucm", "alpha beta", "none", ""),
}
_NOISE_KEYS = ("gyro_noise_std", "accel_noise_std", "gyro_bias_std", "accel_bias_std")


def recognises(document: Document) -> bool:
    """Whether a parsed file is Basalt's calibration."""
    return "value0" in document


def read(document: Document, topics: TopicSettings) -> Part:
    """What it says about the cameras and the IMU."""
    rig = document["value0"]
    lenses, sizes, poses = (rig[key].items() for key in ("intrinsics", "resolution", "T_imu_cam"))
    if not len(lenses) == len(sizes) == len(poses):
        raise rig.error("must list as many intrinsics as resolutions and transforms")
    on_imu = [checked_pose(pose.fields("px py pz qx qy qz qw"), f"{pose.source}: {pose.key}") for pose in poses]
    part = chosen_cameras(document.source, on_imu, lambda number: _camera(lenses[number], sizes[number]), topics)
    part.time_offset_s = rig["cam_time_offset_ns"].number() * 1e-9 if "cam_time_offset_ns" in rig else None
    part.imu_noise = make_noise(rig, _NOISE_KEYS)
    return part


def _camera(lens: Document, size: Document) -> Camera:
    model = lens["camera_type"].text().lower()
    values = lens["intrinsics"]
    if model not in _MODELS:
        raise lens.error(f"has the camera model {model[:40]!r}; known are {', '.join(_MODELS)}")
    projection, shape, distortion, coefficients = _MODELS[model]
    intrinsics = values.fields(f"{shape} fx fy cx cy")
    return make_camera(
        lens, size.numbers(2), intrinsics, distortion, values.fields(coefficients), projection=projection
    )
