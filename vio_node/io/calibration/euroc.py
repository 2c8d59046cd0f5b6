"""The sensor.yaml files of an EuRoC folder."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path

import yaml

from vio_node.geometry.pose import Pose
from vio_node.geometry.rig import Rig
from vio_node.io.calibration.kalibr import camera_fields, read_camera
from vio_node.io.calibration.parts import Part, make_noise, read_readout, side_named
from vio_node.io.text.documents import Document
from vio_node.settings import TopicSettings

SENSORS = ("cam0", "cam1", "imu0")


def root_of(folder: Path) -> Path:
    """The folder that holds the sensors' folders: `mav0` if there is one."""
    return folder / "mav0" if (folder / "mav0").is_dir() else folder


def files_of(folder: Path) -> list[Path]:
    """The sensor.yaml files that a recording's folder has."""
    return [file for name in SENSORS if (file := root_of(folder) / name / "sensor.yaml").exists()]


def recognises(document: Document) -> bool:
    """Whether a parsed file is one of EuRoC's sensor files."""
    return "T_BS" in document


def read(document: Document, topics: TopicSettings) -> Part:
    """What one sensor file says about a camera or the IMU. Kimera's files have the same form."""
    T_body_sensor = document["T_BS"].pose()
    if not any(key in document for key in ("intrinsics", "resolution", "camera_model")):
        offset_s = document["imu_time_shift"].number() if "imu_time_shift" in document else None
        return Part(document.source, T_body_imu=T_body_sensor, imu_noise=make_noise(document), time_offset_s=offset_s)
    path = Path(document.source)
    camera = read_camera(document, "distortion_coefficients")
    return Part(
        document.source,
        [camera],
        [T_body_sensor],
        side=side_named(path.parent.name if path.name == "sensor.yaml" else path.name),
        readout_s=read_readout(document, camera),
    )


def dumps(rig: Rig) -> list[str]:
    """The texts of a rig's sensor files, in the order of SENSORS."""
    sensors = [
        ("camera", rig.T_imu_left, camera_fields(rig.left, "distortion_coefficients")),
        ("camera", rig.T_imu_right, camera_fields(rig.right, "distortion_coefficients")),
        ("imu", Pose.identity(), asdict(rig.imu_noise)),
    ]
    return [
        yaml.safe_dump(
            {"sensor_type": kind, "T_BS": {"cols": 4, "rows": 4, "data": pose.matrix().ravel().tolist()}, **values},
            sort_keys=False,
            default_flow_style=None,
        )
        for kind, pose, values in sensors
    ]
