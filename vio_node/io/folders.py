"""Recordings in EuRoC's folder layout."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from vio_node.errors import IncompleteError, InputError, OneCameraError
from vio_node.geometry.rig import Rig
from vio_node.inertial.samples import MAX_READING, ImuSamples
from vio_node.io import trajectories
from vio_node.io.calibration import euroc
from vio_node.io.calibration.loading import read_parts
from vio_node.io.calibration.parts import Part
from vio_node.io.files import new_folder
from vio_node.io.images import read_image
from vio_node.io.matching import RecordedPairs
from vio_node.io.recording import PAIR_TOLERANCE_NS, Event, Recording, interleave
from vio_node.io.tables import format_rows, read_numbers, rows, stamp_of
from vio_node.io.trajectories import Trajectory
from vio_node.settings import DEFAULT_TOPICS, TopicSettings
from vio_node.tracking.frames import MISSING, Frame

GROUND_TRUTH = Path("state_groundtruth_estimate0/data.csv")
LOOSE_IMU = "imu.csv.gz"  # beside a file of corners
MAGNETIC, MAGNETIC_HEADER = Path("mag0/data.csv"), "#timestamp [ns],x [T],y [T],z [T]\n"
IMU_HEADER = "#timestamp [ns],wx [rad/s],wy [rad/s],wz [rad/s],ax [m/s^2],ay [m/s^2],az [m/s^2]\n"


def is_folder_recording(path: Path) -> bool:
    return any((euroc.root_of(path) / name).is_dir() for name in euroc.SENSORS) or (path / LOOSE_IMU).exists()


def read_ground_truth(path: Path) -> Trajectory | None:
    file = euroc.root_of(path) / GROUND_TRUTH
    return trajectories.read_euroc(file) if file.exists() else None


def read_imu(path: Path) -> ImuSamples:
    file = euroc.root_of(path) / "imu0/data.csv"
    file = path / LOOSE_IMU if (path / LOOSE_IMU).exists() and not file.exists() else file
    imu = ImuSamples(*read_numbers(file, 6))
    if abs(imu.readings).max() > MAX_READING:
        raise InputError(f"{file}: holds a reading over {MAX_READING:g}, which no IMU gives")
    field = euroc.root_of(path) / MAGNETIC
    return replace(imu, magnetic=ImuSamples(*read_numbers(field, 3))) if field.exists() else imu


class FolderRecording(Recording):
    def __init__(self, path: Path, topics: TopicSettings = DEFAULT_TOPICS) -> None:
        if topics.odometry:
            raise InputError(f"{path}: a folder holds no topics, so topics.odometry needs a bag")
        self.name, self.notes, mono = str(path), [], topics.mono
        self.topics = TopicSettings(mono=mono, inertial=topics.inertial)
        self._root = euroc.root_of(path)
        self._imu = read_imu(path) if topics.inertial else ImuSamples.empty()
        if not (self._root / "cam0").is_dir():
            raise IncompleteError(f"{path}: lacks the folder cam0")
        if not (mono or (self._root / "cam1").is_dir()):
            raise OneCameraError(f"{path}: lacks the folder cam1 of a stereo pair")
        listed = sorted(self._list(0) + ([] if mono else self._list(1)))
        matcher: RecordedPairs[tuple[int, Path]] = RecordedPairs(PAIR_TOLERANCE_NS, 10)
        self._pairs: list[tuple[Any, Any]] = []
        for stamp, side, file in listed:
            self._pairs += [((stamp, file), None)] if mono else matcher.add(side, stamp, (stamp, file))
        self.frame_count = sum(side == 0 for _, side, _ in listed)
        if not self._pairs:
            raise InputError(f"{path}: no stamp of cam0 is within {PAIR_TOLERANCE_NS / 1e6:g} ms of one of cam1")

    def _list(self, side: int) -> list[tuple[int, int, Path]]:
        index = self._root / f"cam{side}/data.csv"
        files = {stamp_of(index, line, cells[0]): Path(cells[1].strip()).name for line, cells in rows(index, 2)}
        return [(stamp, side, index.parent / "data" / name) for stamp, name in files.items()]

    def events(self) -> Iterator[Event]:
        return interleave(self._imu, (_frame(*pair) for pair in self._pairs))

    def calibration(self) -> list[Part]:
        return read_parts(euroc.files_of(self._root))

    def ground_truth(self) -> Trajectory | None:
        return read_ground_truth(self._root)


def _frame(left: Any, right: Any) -> Frame:
    """From a stamp and a file for each side that has an image."""
    one, other = (read_image(side[1]) if side else MISSING for side in (left, right))
    return Frame((left or right)[0], one, other, partial(read_image, (left or right)[1], colour=True))


def write_folder(path: Path, events: Iterable[Event], rig: Rig, truth: Trajectory | None) -> None:
    with new_folder(path) as staging:
        root = staging / "mav0"
        for name, text in zip(euroc.SENSORS, euroc.dumps(rig), strict=True):
            (root / name / ("data" if name.startswith("cam") else "")).mkdir(parents=True)
            (root / name / "sensor.yaml").write_text(text)
        magnetic: list[str] = []
        imu, index = [IMU_HEADER], ["#timestamp [ns],filename\n"]
        for event in events:
            if isinstance(event, ImuSamples):
                for lines, part in ((imu, event), (magnetic, event.magnetic)):
                    if part:
                        lines.append(format_rows(list(map(str, part.stamps_ns.tolist())), part.readings, ",", 17))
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
