"""Recordings in EuRoC's folder layout."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np

from vio_node.errors import InputError, NoCameraError, OneCameraError
from vio_node.geometry.rig import Rig
from vio_node.inertial.measurements import Measurement
from vio_node.inertial.samples import ImuSamples
from vio_node.io.calibration import euroc
from vio_node.io.calibration.loading import read_parts
from vio_node.io.calibration.parts import Part
from vio_node.io.datasets.image_files import ImageFiles, paired, read_frames, with_depth
from vio_node.io.files import new_folder
from vio_node.io.images import read_image
from vio_node.io.recording import Event, Recording, in_stamp_order, interleave
from vio_node.io.sensor_formats import LogFormat
from vio_node.io.span import Span
from vio_node.io.text import columns, trajectories
from vio_node.io.text.tables import format_rows, read_file_names, read_numbers
from vio_node.io.text.trajectories import Trajectory
from vio_node.sensors import SENSORS, SENSORS_BY_NAME, named_sensors
from vio_node.settings import DEFAULT_TOPICS, TopicSettings

GROUND_TRUTH = Path("state_groundtruth_estimate0/data.csv")
TUM_VI_GROUND_TRUTH = Path("mocap0/data.csv")
USUAL_FOLDERS = (("cam0", "cam1"), ("cam0", "cam0"), ("cam0", ""))
LOOSE_IMU = "imu.csv.gz"  # beside a file of corners
SIDE_BY_SIDE_ASPECT = 2.5  # wider than one sensor's image, and narrower than two of 4:3
IMU_HEADER = "#timestamp [ns],wx [rad/s],wy [rad/s],wz [rad/s],ax [m/s^2],ay [m/s^2],az [m/s^2]\n"


def is_folder_recording(path: Path) -> bool:
    """Whether a path is a folder with any of EuRoC's sensors, or with a loose IMU log."""
    return any((euroc.root_of(path) / name).is_dir() for name in euroc.SENSORS) or (path / LOOSE_IMU).exists()


def read_ground_truth(path: Path, notes: list[str] | None = None) -> Trajectory | None:
    """A recording folder's true poses, if it has them."""
    for name in (GROUND_TRUTH, TUM_VI_GROUND_TRUTH):
        if (file := euroc.root_of(path) / name).exists():
            return trajectories.read_euroc(file, notes)
    return None


def read_imu(path: Path, notes: list[str] | None = None) -> ImuSamples:
    """A recording folder's IMU log."""
    file = euroc.root_of(path) / "imu0/data.csv"
    if not file.exists() and (path / LOOSE_IMU).exists():
        file = path / LOOSE_IMU
    return ImuSamples(*read_numbers(file, columns.IMU, notes=notes))


def read_beside_imu(path: Path, notes: list[str]) -> list[list[Measurement]]:
    """The logs of those sensors of a recording folder that are part of its IMU."""
    folders = {sensor.name: euroc.root_of(path) / sensor.default_topic for sensor in SENSORS if sensor.part_of_imu}
    return [_log_of(name).read(folder, notes) for name, folder in folders.items() if (folder / "data.csv").exists()]


def _log_of(name: str) -> LogFormat:
    sensor = SENSORS_BY_NAME[name]
    log: LogFormat = sensor.load(sensor.log)()
    return log


class FolderRecording(Recording):
    """Its tables are read at once, and its images when their turn comes."""

    def __init__(self, path: Path, topics: TopicSettings = DEFAULT_TOPICS) -> None:
        self.name = str(path)
        self.notes = []
        self.topics = replace(topics.without_names(), odometry=topics.odometry)
        self._root = euroc.root_of(path)
        self._used: set[str] = set()
        self._imu = read_imu(path, self.notes) if topics.inertial else ImuSamples.empty()
        self._logs = read_beside_imu(path, self.notes) if topics.inertial else []
        for sensor in named_sensors(topics):
            if not sensor.part_of_imu:
                self._logs.append(_log_of(sensor.name).read(self._folder(sensor.topic(topics)), self.notes))
        self._cameras = self.topics.per_camera()
        if self._cameras:
            self._cameras[0] = self._first_camera(topics)
            if (self._cameras[0].left, self._cameras[0].right) not in USUAL_FOLDERS:
                # A calibration of many cameras gives those that have these names.
                self.topics = self._cameras[0]
        self._left_files: list[ImageFiles] = []
        frames = [self._frames_of(number, camera) for number, camera in enumerate(self._cameras)]
        span = Span.of_logs(topics, self._imu, self._left_files, path)
        self._imu = span.samples(self._imu)
        self._logs = [span.items(log) for log in self._logs]
        self._frames = [span.items(listed) for listed in frames]
        self.frame_count = len(span.items(self._left_files))
        self._note_unused()

    def events(self) -> Iterator[Event]:
        """IMU samples, frames and other measurements in the order of their stamps."""
        frames = (read_frames(listed, self.notes) for listed in self._frames)
        return interleave(self._imu, in_stamp_order(*self._logs, *frames))

    def calibration(self) -> list[Part]:
        """What the folder's sensor.yaml files say."""
        folders: dict[int, str] = {}
        for number, camera in enumerate(self._cameras):
            folders.update(enumerate(dict.fromkeys(filter(None, (camera.left, camera.right))), 2 * number))
        if folders.setdefault(0, "cam0") == "cam0":
            folders.setdefault(1, "cam1")
        parts = []
        for side, name in (*sorted(folders.items()), (None, "imu0")):
            if (file := self._root / name.strip("/") / "sensor.yaml").exists():
                parts += [replace(part, side=side) for part in read_parts([file])]
        return parts

    def ground_truth(self) -> Trajectory | None:
        """The IMU's true poses, if the folder has them."""
        return read_ground_truth(self._root, self.notes)

    def _first_camera(self, topics: TopicSettings) -> TopicSettings:
        left = self._folder_named(topics.left) or "cam0"
        if left == "cam0" and not (self._root / left).is_dir():
            raise NoCameraError(f"{self.name}: lacks the folder cam0")
        if topics.mono or topics.depth:
            return replace(self.topics, left=left)
        right = self._folder_named(topics.right)
        if not right and left != "cam0":
            raise InputError(f"{self.name}: name the folder that goes with {left}, by --right")
        return replace(self.topics, left=left, right=right or self._right_folder())

    def _folder_named(self, topic: str) -> str:
        """The folder that a setting names. A robot's settings serve its recordings too, and their topics name none."""
        name = topic.strip("/")
        return name if name in self._sensors() or re.fullmatch(r"cam\d+", name) else ""

    def _right_folder(self) -> str:
        """cam1; or cam0 again, if its images are as wide as two side by side."""
        if (self._root / "cam1/data.csv").exists():
            return "cam1"
        if self._is_side_by_side():
            self.notes.append(f"{self.name}: the images in cam0 are read as a left and a right one, side by side")
            return "cam0"
        if (self._root / "cam1").is_dir():
            return "cam1"
        depths = [folder.name for folder in self._root.glob("depth*")]
        raise OneCameraError(f"{self.name}: lacks the folder cam1 of a stereo pair", *depths[:1])

    def _is_side_by_side(self) -> bool:
        try:
            height, width = read_image(next(iter(self._files_of("cam0").values()))).shape
            own = [camera for part in read_parts(euroc.files_of(self._root)) for camera in part.cameras]
        except InputError:
            return False
        if own and (width, height) in ((own[0].width, own[0].height), (2 * own[0].width, own[0].height)):
            return width > own[0].width
        return width >= SIDE_BY_SIDE_ASPECT * height

    def _folder(self, sensor: str) -> Path:
        folder = self._root / sensor.strip("/")
        if not (folder / "data.csv").exists():
            raise InputError(f"{self.name}: has no sensor {sensor}; it has {', '.join(self._sensors())}")
        self._used.add(folder.name)
        return folder

    def _sensors(self) -> list[str]:
        return sorted(file.parent.name for file in self._root.glob("*/data.csv"))

    def _files_of(self, sensor: str) -> dict[int, Path]:
        folder = self._root / sensor if sensor in euroc.SENSORS else self._folder(sensor)
        names = read_file_names(folder / "data.csv", notes=self.notes)
        return {stamp_ns: folder / "data" / Path(name).name for stamp_ns, name in names.items()}

    def _frames_of(self, number: int, camera: TopicSettings) -> list[ImageFiles]:
        left = self._files_of(camera.left)
        if not number:
            self._left_files = paired(left, None, self._root)
        if camera.depth:
            frames = with_depth(left, self._files_of(camera.depth), self._root, camera.depth_unit_m)
        else:
            frames = paired(left, None if camera.mono else self._files_of(camera.right), self._root)
        return [replace(files, camera=number) for files in frames] if number else frames

    def _note_unused(self) -> None:
        unused = [name for name in self._sensors() if name not in (*self._used, *euroc.SENSORS)]
        options = {each.default_topic.rstrip("0"): each.name for each in SENSORS if not each.part_of_imu}
        for start, option in (options | {"depth": "depth", "cam": "pair"}).items():
            if names := [name for name in unused if name.startswith(start)]:
                self.notes.append(f"{self.name}: {' and '.join(names)} left unused; see --{option}")


def write_folder(path: Path, events: Iterable[Event], rig: Rig, truth: Trajectory | None) -> None:
    """Write a stereo recording into a new folder, whole or not at all."""
    with new_folder(path) as staging:
        root = staging / "mav0"
        for name, text in zip(euroc.SENSORS, euroc.dumps(rig), strict=True):
            (root / name / ("data" if name.startswith("cam") else "")).mkdir(parents=True)
            (root / name / "sensor.yaml").write_text(text)
        imu = [IMU_HEADER]
        index = ["#timestamp [ns],filename\n"]
        measurements = defaultdict(list)
        for event in events:
            if isinstance(event, Measurement):
                measurements[event.sensor].append(event)
                continue
            if isinstance(event, ImuSamples):
                imu.append(format_rows(list(map(str, event.stamps_ns.tolist())), event.readings, ",", digits=17))
                continue
            index.append(f"{event.stamp_ns},{event.stamp_ns}.png\n")
            for name, image in (("cam0", event.left), ("cam1", event.right)):
                encoded = np.asarray(cv2.imencode(".png", image)[1])
                (root / name / "data" / f"{event.stamp_ns}.png").write_bytes(encoded.tobytes())
        for name, lines in zip(euroc.SENSORS, (index, index, imu), strict=True):
            (root / name / "data.csv").write_text("".join(lines))
        for name, log in measurements.items():
            _log_of(name).write(root / SENSORS_BY_NAME[name].default_topic, log)
        if truth is not None:
            (root / GROUND_TRUTH).parent.mkdir()
            (root / GROUND_TRUTH).write_text(trajectories.format_euroc(truth))
