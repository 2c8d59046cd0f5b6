"""How a further sensor's measurements stand in ROS messages and in a recording's folder."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from vio_node.errors import InputError
from vio_node.geometry.arrays import Array
from vio_node.geometry.frames import FrameTree
from vio_node.geometry.pose import Pose
from vio_node.inertial.measurements import Measurement
from vio_node.io.messages import stamp_of
from vio_node.io.text.columns import Column
from vio_node.io.text.documents import read_document
from vio_node.io.text.tables import format_rows, read_numbers
from vio_node.settings import OutputSettings


@dataclass
class Mounts:
    """Where tf has the sensors on the IMU. `imu_frame` is empty until the IMU has sent a message."""

    tree: FrameTree = field(default_factory=FrameTree)
    imu_frame: str = ""
    base_frame: str = OutputSettings.base_frame

    def T_imu(self, frame: str) -> Pose | None:
        """A frame's pose on the IMU, if it is known."""
        return self.tree.lookup(self.imu_frame, frame) if self.imu_frame else None


class MessageFormat(ABC):
    """One topic's messages, whether rclpy or rosbags made them."""

    written_type: str  # the type that we publish and record
    frame = "imu"  # and the frame in its header

    def __init__(self, topic: str) -> None:
        self.topic = topic

    def read(self, message: Any, mounts: Mounts) -> Measurement | None:
        """A message's measurement, or None if it is to be skipped. Raises InputError for a bad one."""
        stamp_ns = stamp_of(message.header)
        if stamp_ns < 0:
            raise InputError(f"{self.topic}: a stamp is negative")
        return self.measurement_of(stamp_ns, message, mounts)

    @abstractmethod
    def measurement_of(self, stamp_ns: int, message: Any, mounts: Mounts) -> Measurement | None:
        """As `read`, with the stamp checked."""

    @abstractmethod
    def fill(self, message: Any, measurement: Any, /) -> None:
        """Put a measurement into a blank message of the `written_type`, whose header is set."""


class LogFormat(ABC):
    """A row of numbers: in a folder's data.csv, beside the mounting in sensor.yaml, and in the Python API."""

    titles: str  # that we write, after the stamp's
    columns: Sequence[Column]
    is_mounted = True  # whether its place on the IMU matters
    min_period_ns = 0  # measurements that come faster are thinned

    @abstractmethod
    def measurement_of(self, stamp_ns: int, row: Array, T_imu_sensor: Pose | None) -> Measurement:
        """The measurement in a row of those columns."""

    @abstractmethod
    def row_of(self, measurement: Any, /) -> Sequence[float]:
        """A measurement's values in those columns."""

    def read(self, folder: Path, notes: list[str]) -> list[Measurement]:
        """A folder's measurements, in order of time."""
        stamps_ns, rows = read_numbers(folder / "data.csv", self.columns, notes=notes)
        mounting = _mounting(folder, notes if self.is_mounted else [])
        measurements: list[Measurement] = []
        for stamp_ns, row in zip(stamps_ns.tolist(), rows, strict=True):
            if not measurements or stamp_ns - measurements[-1].stamp_ns >= self.min_period_ns:
                measurements.append(self.measurement_of(stamp_ns, row, mounting))
        return measurements

    def write(self, folder: Path, measurements: Sequence[Measurement]) -> None:
        """Write a new folder."""
        folder.mkdir()
        stamps_ns = np.array([each.stamp_ns for each in measurements])
        (folder / "data.csv").write_text(self.text(stamps_ns, np.array(list(map(self.row_of, measurements)))))
        if (mounting := measurements[0].mounting) is not None:
            pose = {"cols": 4, "rows": 4, "data": mounting.matrix().ravel().tolist()}
            document = {"sensor_type": measurements[0].sensor, "T_BS": pose}
            (folder / "sensor.yaml").write_text(yaml.safe_dump(document, default_flow_style=None))

    def text(self, stamps_ns: Array, rows: Array) -> str:
        """The table of these rows."""
        return f"#timestamp [ns],{self.titles}\n" + format_rows(
            list(map(str, stamps_ns.tolist())), rows, ",", digits=15
        )


def _mounting(folder: Path, notes: list[str]) -> Pose | None:
    """The sensor's pose on the IMU, if its sensor.yaml has one."""
    files = folder / "sensor.yaml", folder.parent / "imu0/sensor.yaml"
    documents = [read_document(file) if file.exists() else None for file in files]
    own, imu = (document["T_BS"].pose() if document and "T_BS" in document else None for document in documents)
    if own is None and documents[0] is not None:
        notes.append(f"{files[0]}: has no T_BS, so the sensor's place on the IMU is not known")
    return own if own is None or imu is None else imu.inverse() @ own
