"""Recordings in EuRoC's folder layout."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import cv2
import numpy as np

from vio_node.errors import IncompleteError, InputError, OneCameraError
from vio_node.geometry.rig import Rig
from vio_node.inertial.samples import MAX_READING, ImuSamples, MagneticSamples, Samples
from vio_node.io import trajectories
from vio_node.io.calibration import euroc
from vio_node.io.calibration.loading import read_parts
from vio_node.io.calibration.parts import Part
from vio_node.io.files import new_folder
from vio_node.io.images import read_image
from vio_node.io.matching import RecordedPairs
from vio_node.io.recording import PAIR_TOLERANCE_NS, CameraImuEvent, Recording, interleave
from vio_node.io.tables import format_rows, read_numbers, rows, stamp_of
from vio_node.io.trajectories import Trajectory
from vio_node.settings import DEFAULT_TOPICS, TopicSettings
from vio_node.tracking.frames import MISSING, Frame
from vio_node.tracking.health import LEFT, RIGHT

GROUND_TRUTH = Path("state_groundtruth_estimate0/data.csv")
LOOSE_IMU = "imu.csv.gz"  # beside a file of corners
MAGNETIC = Path("mag0/data.csv")
MAGNETIC_HEADER = "#timestamp [ns],x [T],y [T],z [T]\n"
IMU_HEADER = "#timestamp [ns],wx [rad/s],wy [rad/s],wz [rad/s],ax [m/s^2],ay [m/s^2],az [m/s^2]\n"


def is_folder_recording(path: Path) -> bool:
    """Whether a path is a folder with any of EuRoC's sensors, or with a loose IMU log."""
    return any((euroc.root_of(path) / name).is_dir() for name in euroc.SENSORS) or (path / LOOSE_IMU).exists()


def read_ground_truth(path: Path) -> Trajectory | None:
    """A recording folder's true poses, if it has them."""
    file = euroc.root_of(path) / GROUND_TRUTH
    return trajectories.read_euroc(file) if file.exists() else None


def read_imu(path: Path) -> ImuSamples:
    """A recording folder's IMU log, with its magnetometer's if there is one."""
    file = euroc.root_of(path) / "imu0/data.csv"
    if not file.exists() and (path / LOOSE_IMU).exists():
        file = path / LOOSE_IMU
    imu = ImuSamples(*read_numbers(file, 6))
    if abs(imu.readings).max() > MAX_READING:
        raise InputError(f"{file}: holds a reading over {MAX_READING:g}, which no IMU gives")
    field_file = euroc.root_of(path) / MAGNETIC
    return replace(imu, magnetic=MagneticSamples(*read_numbers(field_file, 3))) if field_file.exists() else imu


@dataclass(frozen=True, order=True)
class _ImageFile:
    stamp_ns: int
    side: int  # LEFT or RIGHT
    path: Path


class FolderRecording(Recording):
    """Its tables are read at once, and its images when their turn comes."""

    def __init__(self, path: Path, topics: TopicSettings = DEFAULT_TOPICS) -> None:
        if topics.odometry:
            raise InputError(f"{path}: a folder holds no topics, so topics.odometry needs a bag")
        self.name = str(path)
        self.notes = []
        self.topics = TopicSettings(mono=topics.mono, inertial=topics.inertial)
        self._root = euroc.root_of(path)
        self._imu = read_imu(path) if topics.inertial else ImuSamples.empty()
        if not (self._root / "cam0").is_dir():
            raise IncompleteError(f"{path}: lacks the folder cam0")
        if not (topics.mono or (self._root / "cam1").is_dir()):
            raise OneCameraError(f"{path}: lacks the folder cam1 of a stereo pair")
        left = self._list(LEFT)
        self.frame_count = len(left)
        self._pairs: list[tuple[_ImageFile | None, _ImageFile | None]] = []
        if topics.mono:
            self._pairs += [(image, None) for image in sorted(left)]
        else:
            matcher: RecordedPairs[_ImageFile] = RecordedPairs(PAIR_TOLERANCE_NS, depth=10)
            for image in sorted(left + self._list(RIGHT)):
                self._pairs += matcher.add(image.side, image.stamp_ns, image)
        if not self._pairs:
            raise InputError(f"{path}: no stamp of cam0 is within {PAIR_TOLERANCE_NS / 1e6:g} ms of one of cam1")

    def _list(self, side: int) -> list[_ImageFile]:
        index = self._root / f"cam{side}/data.csv"
        files = {stamp_of(index, line, cells[0]): Path(cells[1].strip()).name for line, cells in rows(index, 2)}
        return [_ImageFile(stamp_ns, side, index.parent / "data" / name) for stamp_ns, name in files.items()]

    def events(self) -> Iterator[CameraImuEvent]:
        """IMU samples and stereo pairs in the order of their stamps."""
        return interleave(self._imu, (_frame(left, right) for left, right in self._pairs))

    def calibration(self) -> list[Part]:
        """What the folder's sensor.yaml files say."""
        return read_parts(euroc.files_of(self._root))

    def ground_truth(self) -> Trajectory | None:
        """The IMU's true poses, if the folder has them."""
        return read_ground_truth(self._root)


def _frame(left: _ImageFile | None, right: _ImageFile | None) -> Frame:
    first = left or right
    assert first is not None
    return Frame(
        stamp_ns=first.stamp_ns,
        left=read_image(left.path) if left else MISSING,
        right=read_image(right.path) if right else MISSING,
        colour=partial(read_image, first.path, colour=True),
    )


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
