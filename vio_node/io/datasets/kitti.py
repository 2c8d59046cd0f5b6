"""A drive of KITTI's raw data as it is downloaded, synced or not, with its day's calibration files beside it."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from vio_node.errors import IncompleteError, InputError
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array
from vio_node.geometry.geodesy import Datum
from vio_node.geometry.pose import Pose
from vio_node.inertial.samples import MAX_READING, ImuSamples
from vio_node.io.calibration.parts import Part, pinhole_of
from vio_node.io.datasets.image_files import ImageFiles, read_frames
from vio_node.io.files import read_lines, read_text
from vio_node.io.recording import CameraImuEvent, Recording, interleave
from vio_node.io.span import Span
from vio_node.io.text.documents import Document
from vio_node.io.text.trajectories import Trajectory
from vio_node.sensors import named_sensors
from vio_node.settings import TopicSettings

MAX_STAMP_FILE_BYTES = 2**25
MAX_SMALL_FILE_BYTES = 2**16
# Where a row of the OXTS unit has what.
_PLACE = slice(0, 3)
_ROLL_PITCH_YAW = slice(3, 6)
_READING = [17, 18, 19, 11, 12, 13]
_OXTS_SIZE = 20


def is_drive(path: Path) -> bool:
    """Whether a path is the folder of such a drive."""
    return (path / "image_00/timestamps.txt").exists()


class KittiRecording(Recording):
    """The two grey cameras, and the IMU of the OXTS unit."""

    def __init__(self, path: Path, topics: TopicSettings) -> None:
        if named_sensors(topics) or topics.depth or topics.pairs:
            raise InputError(f"{path}: of a KITTI drive, only the grey pair and the IMU are read")
        self.name = str(path)
        self.notes = []
        self.topics = topics.without_names()
        self._path = path.resolve()
        self._imu = ImuSamples.empty()
        if topics.inertial:
            stamps_ns, rows = _oxts(path, self.notes)
            self._imu = ImuSamples(stamps_ns, rows[:, _READING])
        self._frames = [
            ImageFiles(stamp_ns, _image(path, 0, index), None if topics.mono else _image(path, 1, index))
            for index, stamp_ns in _stamps(path / "image_00/timestamps.txt", self.notes).items()
        ]
        span = Span.of_logs(topics, self._imu, self._frames, path)
        self._imu = span.samples(self._imu)
        self._frames = span.items(self._frames)
        self.frame_count = len(self._frames)

    def events(self) -> Iterator[CameraImuEvent]:
        """IMU samples and stereo pairs in the order of their stamps."""
        return interleave(self._imu, read_frames(self._frames, self.notes))

    def calibration(self) -> list[Part]:
        """For the rectified images of a synced drive, or the raw ones. Their size tells which they are."""
        cameras = self._calibration_file("calib_cam_to_cam.txt")
        T_velodyne_imu = _pose(self._calibration_file("calib_imu_to_velo.txt"), "R", "T")
        T_first_imu = _pose(self._calibration_file("calib_velo_to_cam.txt"), "R", "T") @ T_velodyne_imu
        raw = self.image_size() == "{:.0f}x{:.0f}".format(*cameras["S_00"].numbers(2))
        part = Part(cameras.source, side=0, T_body_imu=Pose.identity())
        for name in ("00", "01"):
            if raw:
                size = cameras[f"S_{name}"].numbers(2)
                K = cameras[f"K_{name}"].numbers(9).reshape(3, 3)
                part.cameras.append(pinhole_of(cameras, size, K, cameras[f"D_{name}"].numbers(5)))
                T_camera_first = _pose(cameras, f"R_{name}", f"T_{name}")
            else:
                P = cameras[f"P_rect_{name}"].numbers(12).reshape(3, 4)
                part.cameras.append(pinhole_of(cameras, cameras[f"S_rect_{name}"].numbers(2), P, np.empty(0)))
                R = cameras["R_rect_00"].rotation(cameras["R_rect_00"].numbers(9).reshape(3, 3))
                T_camera_first = Pose(R, np.array([P[0, 3] / P[0, 0], 0.0, 0.0]))
            part.T_body_cameras.append((T_camera_first @ T_first_imu).inverse())
        return [part]

    def ground_truth(self) -> Trajectory | None:
        """The OXTS unit's own poses."""
        return read_ground_truth(self._path)

    def _calibration_file(self, name: str) -> Document:
        for folder in (self._path, *self._path.parents[:2]):
            if (folder / name).exists():
                lines = read_text(folder / name, MAX_SMALL_FILE_BYTES).split("\n")
                pairs = (line.partition(":") for line in lines)
                return Document({key.strip(): value for key, _, value in pairs}, str(folder / name))
        raise IncompleteError(f"{self._path.parent}: lacks {name}; unpack the day's calibration there")


def read_ground_truth(path: Path) -> Trajectory | None:
    """The OXTS unit's poses in east-north-up, from its first place."""
    if not (path / "oxts").is_dir():
        return None
    stamps_ns, rows = _oxts(path, [])
    about_x, about_y, about_z = (
        rotations.exp(np.outer(angles, axis))
        for angles, axis in zip(rows[:, _ROLL_PITCH_YAW].T, np.eye(3), strict=True)
    )
    return Trajectory(stamps_ns, Datum(*rows[0, _PLACE]).to_enu(rows[:, _PLACE]), about_z @ about_y @ about_x)


def _image(path: Path, camera: int, index: int) -> Path:
    return path / f"image_{camera:02d}/data/{index:010d}.png"


def _pose(document: Document, rotation: str, translation: str) -> Pose:
    R = document[rotation].rotation(document[rotation].numbers(9).reshape(3, 3))
    return Pose(R, document[translation].numbers(3))


def _stamps(file: Path, notes: list[str]) -> dict[int, int]:
    """Each line's time in nanoseconds, by the number of the file that it is for."""
    stamps = {}
    bad = []
    for number, line in read_lines(file, MAX_STAMP_FILE_BYTES):
        try:
            stamp_ns = int(np.datetime64(line.strip().replace(" ", "T"), "ns").astype(np.int64))
        except ValueError:
            stamp_ns = -1
        if stamp_ns >= 0:
            stamps[number - 1] = stamp_ns
        else:
            bad.append(number)
    if not stamps:
        raise InputError(f"{file}: holds no time like 2011-09-26 13:02:25.964389445")
    if bad:
        notes.append(f"{file}: {len(bad)} bad lines were dropped; the first is line {bad[0]}")
    return stamps


def _oxts(path: Path, notes: list[str]) -> tuple[Array, Array]:
    rows = {}
    dropped = []
    for index, stamp_ns in _stamps(path / "oxts/timestamps.txt", notes).items():
        file = path / f"oxts/data/{index:010d}.txt"
        try:
            row = np.array(read_text(file, MAX_SMALL_FILE_BYTES).split()[:_OXTS_SIZE], float)
        except ValueError:
            row = np.empty(0)
        if len(row) == _OXTS_SIZE and (abs(row) < MAX_READING).all():
            rows[stamp_ns] = row
        else:
            dropped.append(file)
    if not rows:
        raise InputError(f"{dropped[0]}: is missing, or is not a row of the OXTS unit")
    if dropped:
        notes.append(f"{len(dropped)} missing or bad OXTS files were dropped; the first: {dropped[0]}")
    stamps = sorted(rows)
    return np.array(stamps), np.array([rows[stamp_ns] for stamp_ns in stamps])
