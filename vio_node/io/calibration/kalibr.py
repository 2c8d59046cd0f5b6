"""Kalibr's camera chain and IMU files, OpenVINS's copies of them, and the file that a run writes."""

from __future__ import annotations

from dataclasses import asdict
from itertools import count, islice, takewhile
from typing import Any

import numpy as np
import yaml

from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array
from vio_node.geometry.cameras import Camera
from vio_node.geometry.pose import Pose
from vio_node.geometry.rig import ImuNoise, ImuRig, Rig
from vio_node.inertial.misalignment import CORRECTED_AXES, LEAKING_AXES, alignment_matrix
from vio_node.io.calibration.parts import Part, make_camera, make_noise, read_readout
from vio_node.io.text.documents import Document
from vio_node.settings import TopicSettings

# It stands inside cam0 because Kalibr takes every top-level key for a sensor.
VERSION_KEY = "vio_node_format"
FORMAT_VERSION = 1
# Rounding a file's numbers to four decimals stays within these.
SAME_SHIFT_M = 0.0005
SAME_TURN_DEG = 0.03


def recognises(document: Document) -> bool:
    """Whether a parsed file is a camera chain or an IMU file."""
    bare_imu = "gyroscope_noise_density" in document and "T_BS" not in document
    return "cam0" in document or "imu0" in document or bare_imu


def check_version(document: Document) -> None:
    """Raise InputError if a later release of vio_node wrote this."""
    if VERSION_KEY in document and document[VERSION_KEY].number() > FORMAT_VERSION:
        raise document[VERSION_KEY].error(f"is newer than {FORMAT_VERSION}; update vio_node")


def read(document: Document, topics: TopicSettings) -> Part:
    """What a camera chain, an IMU file or both in one say about the rig."""
    listed = list(takewhile(document.__contains__, (f"cam{number}" for number in count())))
    for name in listed:
        check_version(document[name])
    chosen = _chosen(document, listed, topics)
    part, *further = (_camera(document, listed, names, 2 * number) for number, names in enumerate(chosen))
    part.further = further
    used = [name for names in chosen for name in names]
    if len(listed) > 2 and (left_out := [name for name in listed if name not in used]):
        part.notes.append(f"{document.source}: {' and '.join(used)} are used, and not {', '.join(left_out)}")
    if part.T_body_cameras:
        part.T_body_imu = Pose.identity()
    if "imu0" in document or "cam0" not in document:
        _read_imu(document["imu0"] if "imu0" in document else document, part)  # noqa: SIM401
    return part


def _camera(document: Document, listed: list[str], names: list[str], side: int) -> Part:
    part = Part(document.source, side=side)
    for name in names:
        sensor = document[name]
        part.cameras.append(read_camera(sensor, "distortion_coeffs"))
        if len(part.T_body_cameras) == len(part.cameras) - 1:
            if "T_cam_imu" in sensor:
                part.T_body_cameras.append(sensor["T_cam_imu"].pose().inverse())
            elif "T_imu_cam" in sensor:
                part.T_body_cameras.append(sensor["T_imu_cam"].pose())
    if names:
        left = document[names[0]]
        part.readout_s = read_readout(left, part.cameras[0])
        part.time_offset_s = left["timeshift_cam_imu"].number() if "timeshift_cam_imu" in left else None
    if len(names) == 2 and not side:
        part.T_right_left = _between(document, listed, *names)
        part.notes += _contradiction(part, names)
    return part


def _contradiction(part: Part, names: list[str]) -> list[str]:
    """A note if the pair's places on the IMU do not give the transform between them. Those places are used."""
    if part.T_right_left is None or len(part.T_body_cameras) < 2:
        return []
    left, right = part.T_body_cameras
    difference = part.T_right_left @ left.inverse() @ right
    shift_m = float(np.linalg.norm(difference.t))
    turn_deg = rotations.angle_deg(difference.R)
    if shift_m < SAME_SHIFT_M and turn_deg < SAME_TURN_DEG:
        return []
    return [
        f"{part.source}: the T_cam_imu of {' and '.join(names)} contradict T_cn_cnm1, by {1e3 * shift_m:.1f} mm and "
        f"{turn_deg:.2f}°. T_cam_imu is used; to use T_cn_cnm1, take it out of {names[1]}"
    ]


def _read_imu(imu: Document, part: Part) -> None:
    check_version(imu)
    part.imu_noise = make_noise(imu)
    if "gyroscopes" in imu and "accelerometers" in imu:
        correction = np.zeros((6, 6))
        correction[:3, :3] = _correction(imu["gyroscopes"]["M"])
        correction[3:, 3:] = _correction(imu["accelerometers"]["M"])
        part.imu_scale = correction.diagonal().copy()
        part.imu_misalignment = (correction / part.imu_scale[:, None])[CORRECTED_AXES, LEAKING_AXES]


def _chosen(document: Document, listed: list[str], topics: TopicSettings) -> list[list[str]]:
    """Each camera's entries: in a longer chain those whose `rostopic` are in use, and else the next in turn."""
    cameras = topics.per_camera()
    if len(cameras) <= 1 and len(listed) <= 2 and not (topics.mono or topics.depth):
        return [listed]
    wanted = [[camera.left] if camera.mono or camera.depth else [camera.left, camera.right] for camera in cameras]
    by_topic = {_bare(document[name]["rostopic"].text()): name for name in listed if "rostopic" in document[name]}
    if wanted and all(_bare(topic) in by_topic for camera in wanted for topic in camera):
        return [[by_topic[_bare(topic)] for topic in camera] for camera in wanted]
    if len(cameras) <= 1:
        return [listed[:2]]
    # Where the first camera has depth, a chain that lists every camera of a folder still has its right one.
    skipped = 1 if topics.depth and len(listed) > sum(map(len, wanted)) else 0
    remaining = iter(listed[: len(wanted[0])] + listed[len(wanted[0]) + skipped :])
    return [list(islice(remaining, len(camera))) for camera in wanted]


def _bare(topic: str) -> str:
    """A recording's folder has the name of its topic's namespace."""
    return topic.strip("/").removesuffix("/compressed").removesuffix("/image_raw")


def _between(document: Document, listed: list[str], left: str, right: str) -> Pose | None:
    """T_right_left, along the chain of each camera's transform from the one before it."""
    first, last = sorted((listed.index(left), listed.index(right)))
    T_last_first = Pose.identity()
    for name in listed[first + 1 : last + 1]:
        if "T_cn_cnm1" not in document[name]:
            return None
        T_last_first = document[name]["T_cn_cnm1"].pose() @ T_last_first
    return T_last_first if listed[first] == left else T_last_first.inverse()


def read_camera(sensor: Document, coefficients_key: str) -> Camera:
    """The lens of one camera's entry. EuRoC's files differ only in the key of the distortion coefficients."""
    return make_camera(
        sensor,
        sensor["resolution"].numbers(2),
        sensor["intrinsics"].numbers(),
        sensor["distortion_model"].text(),
        sensor[coefficients_key].numbers() if coefficients_key in sensor else np.empty(0),
        sensor["camera_model"].text().lower() if "camera_model" in sensor else "pinhole",
    )


def _correction(matrix: Document) -> Array:
    """What takes a reading to the true value. Kalibr's M does the opposite."""
    M = matrix.numbers(9).reshape(3, 3)
    if abs(M.diagonal()).min() < 1e-6:
        raise matrix.error("has a zero on its diagonal")
    if (2 * abs(M.diagonal()) <= abs(M).sum(axis=1)).any():
        raise matrix.error("must be nearly diagonal")
    return np.linalg.inv(M)


def camera_fields(camera: Camera, coefficients_key: str) -> dict[str, Any]:
    """The entries that `read_camera` reads."""
    # Tools that read these files expect a pinhole to have a distortion model, if only of zeros.
    plain = camera.distortion == "none" and camera.projection == "pinhole"
    return {
        "camera_model": camera.projection,
        "intrinsics": [*camera.shape, camera.fx, camera.fy, camera.cx, camera.cy],
        "distortion_model": "radtan" if plain else camera.distortion,
        coefficients_key: [0.0] * 4 if plain else list(camera.coefficients),
        "resolution": [camera.width, camera.height],
    }


class _Indented(yaml.SafeDumper):
    """OpenCV's reader, which OpenVINS uses, needs a list indented under its key."""

    def increase_indent(self, flow: bool = False, indentless: bool = False) -> None:
        super().increase_indent(flow, False)


def text_of(document: dict[str, Any]) -> str:
    """A document as YAML, with the one header that both OpenCV and other YAML readers take."""
    return yaml.dump(document, Dumper=_Indented, sort_keys=False, default_flow_style=None, width=1000, version=(1, 1))


def dumps(rig: ImuRig) -> str:
    """The text of one file with the IMU, and with the camera chain if the rig has cameras."""
    cameras = camera_chain(rig) if isinstance(rig, Rig) else {}
    return text_of({**cameras, "imu0": imu_fields(rig.imu_noise, rig.imu_scale, rig.imu_misalignment)})


def camera_chain(rig: Rig) -> dict[str, Any]:
    """The entries `cam0`, `cam1` and so on, for the lenses of each camera in turn."""
    document: dict[str, Any] = {}
    T_imu_previous = None
    for camera in rig.cameras:
        for side, (lens, T_imu_camera) in enumerate(camera.lenses()):
            entry = {
                **camera_fields(lens, "distortion_coeffs"),
                "T_cam_imu": T_imu_camera.inverse().matrix().tolist(),
                "timeshift_cam_imu": float(camera.time_offset_s),
            }
            if side == 0 and camera.readout_s is not None:
                entry["readout_time"] = float(camera.readout_s)
            if T_imu_previous is None:
                entry[VERSION_KEY] = FORMAT_VERSION
            else:
                entry["T_cn_cnm1"] = (T_imu_camera.inverse() @ T_imu_previous).matrix().tolist()
            T_imu_previous = T_imu_camera
            document[f"cam{len(document)}"] = entry
    return document


def imu_fields(noise: ImuNoise, scale: Array | None = None, misalignment: Array | None = None) -> dict[str, Any]:
    """The IMU's entries, with its scale factors and its misalignment if they are given."""
    fields = {**asdict(noise), VERSION_KEY: FORMAT_VERSION}
    if scale is not None:
        alignment = np.eye(6) if misalignment is None else alignment_matrix(misalignment)
        M = np.linalg.inv(scale[:, None] * alignment)
        gyro = {"M": M[:3, :3].tolist()}
        accel = {"M": M[3:, 3:].tolist()}
        fields |= {"model": "scale-misalignment", "gyroscopes": gyro, "accelerometers": accel}
    return fields
