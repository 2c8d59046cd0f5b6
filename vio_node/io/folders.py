"""Recordings in EuRoC's folder layout."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np

from vio_node.errors import IncompleteError, InputError, OneCameraError
from vio_node.geometry.rig import Rig
from vio_node.inertial.samples import ImuSamples, MagneticSamples, Samples
from vio_node.io import columns, trajectories
from vio_node.io.calibration import euroc
from vio_node.io.calibration.loading import read_parts
from vio_node.io.calibration.parts import Part
from vio_node.io.files import new_folder
from vio_node.io.image_files import paired, read_frames
from vio_node.io.recording import CameraImuEvent, Recording, interleave
from vio_node.io.tables import format_rows, read_file_names, read_numbers
from vio_node.io.trajectories import Trajectory
from vio_node.settings import DEFAULT_TOPICS, TopicSettings

GROUND_TRUTH = Path("state_groundtruth_estimate0/data.csv")
LOOSE_IMU = "imu.csv.gz"  # beside a file of corners
MAGNETIC = Path("mag0/data.csv")
MAGNETIC_HEADER = "#timestamp [ns],x [T],y [T],z [T]\n"
IMU_HEADER = "#timestamp [ns],wx [rad/s],wy [rad/s],wz [rad/s],ax [m/s^2],ay [m/s^2],az [m/s^2]\n"


def is_folder_recording(path: Path) -> bool:
    """Whether a path is a folder with any of EuRoC's sensors, or with a loose IMU log."""
    return any((euroc.root_of(path) / name).is_dir() for name in euroc.SENSORS) or (path / LOOSE_IMU).exists()


def read_ground_truth(path: Path, notes: list[str] | None = None) -> Trajectory | None:
    """A recording folder's true poses, if it has them."""
    file = euroc.root_of(path) / GROUND_TRUTH
    return trajectories.read_euroc(file, notes) if file.exists() else None


def read_imu(path: Path, notes: list[str] | None = None) -> ImuSamples:
    """A recording folder's IMU log, with its magnetometer's if there is one."""
    file = euroc.root_of(path) / "imu0/data.csv"
    if not file.exists() and (path / LOOSE_IMU).exists():
        file = path / LOOSE_IMU
    imu = ImuSamples(*read_numbers(file, columns.IMU, notes=notes))
    field_file = euroc.root_of(path) / MAGNETIC
    if not field_file.exists():
        return imu
    return replace(imu, magnetic=MagneticSamples(*read_numbers(field_file, columns.MAGNETIC, notes=notes)))


class FolderRecording(Recording):
    """Its tables are read at once, and its images when their turn comes."""

    def __init__(self, path: Path, topics: TopicSettings = DEFAULT_TOPICS) -> None:
        if topics.odometry:
            raise InputError(f"{path}: a folder holds no topics, so topics.odometry needs a bag")
        self.name = str(path)
        self.notes = []
        self.topics = topics.without_names()
        self._root = euroc.root_of(path)
        self._imu = read_imu(path, self.notes) if topics.inertial else ImuSamples.empty()
        if not (self._root / "cam0").is_dir():
            raise IncompleteError(f"{path}: lacks the folder cam0")
        if not (topics.mono or (self._root / "cam1").is_dir()):
            raise OneCameraError(f"{path}: lacks the folder cam1 of a stereo pair")
        left = self._files_of("cam0")
        self.frame_count = len(left)
        self._frames = paired(left, None if topics.mono else self._files_of("cam1"), path)

    def _files_of(self, sensor: str) -> dict[int, Path]:
        names = read_file_names(self._root / sensor / "data.csv", notes=self.notes)
        return {stamp_ns: self._root / sensor / "data" / Path(name).name for stamp_ns, name in names.items()}

    def events(self) -> Iterator[CameraImuEvent]:
        """IMU samples and stereo pairs in the order of their stamps."""
        return interleave(self._imu, read_frames(self._frames, self.notes))

    def calibration(self) -> list[Part]:
        """What the folder's sensor.yaml files say."""
        return read_parts(euroc.files_of(self._root))

    def ground_truth(self) -> Trajectory | None:
        """The IMU's true poses, if the folder has them."""
        return read_ground_truth(self._root, self.notes)


def _sample_lines(samples: Samples) -> str:
    return format_rows(list(map(str, samples.stamps_ns.tolist())), samples.readings, ",", digits=17)


def write_folder(path: Path, events: Iterable[CameraImuEvent], rig: Rig, truth: Trajectory | None) -> None:
    """Write a stereo recording into a new folder, whole or not at all."""
    with new_folder(path) as staging:
        root = staging / "mav0"
        for name, text in zip(euroc.SENSORS, euroc.dumps(rig), strict=True):
            (root / name / ("data" if name.startswith("cam") else "")).mkdir(parents=True)
            (root / name / "sensor.yaml").write_text(text)
        magnetic: list[str] = []
        imu = [IMU_HEADER]
        index = ["#timestamp [ns],filename\n"]
        for event in events:
            if isinstance(event, ImuSamples):
                imu.append(_sample_lines(event))
                if event.magnetic:
                    magnetic.append(_sample_lines(event.magnetic))
                continue
            index.append(f"{event.stamp_ns},{event.stamp_ns}.png\n")
            for name, image in (("cam0", event.left), ("cam1", event.right)):
                encoded = np.asarray(cv2.imencode(".png", image)[1])
                (root / name / "data" / f"{event.stamp_ns}.png").write_bytes(encoded.tobytes())
        for name, lines in zip(euroc.SENSORS, (index, index, imu), strict=True):
            (root / name / "data.csv").write_text("".join(lines))
        if magnetic:
            (root / MAGNETIC).parent.mkdir()
            (root / MAGNETIC).write_text("".join([MAGNETIC_HEADER, *magnetic]))
        if truth is not None:
            (root / GROUND_TRUTH).parent.mkdir()
            (root / GROUND_TRUTH).write_text(trajectories.format_euroc(truth))
