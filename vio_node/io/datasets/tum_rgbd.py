"""A sequence of the TUM RGB-D benchmark as it is downloaded."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from vio_node.errors import IncompleteError, OneCameraError
from vio_node.geometry.cameras import Camera
from vio_node.geometry.pose import Pose
from vio_node.inertial.samples import SECOND_NS, ImuSamples
from vio_node.io.calibration.parts import Part
from vio_node.io.datasets.image_files import paired, read_frames, with_depth
from vio_node.io.files import read_lines
from vio_node.io.recording import CameraImuEvent, Recording
from vio_node.io.span import Span
from vio_node.io.text.tables import read_file_names
from vio_node.io.text.trajectories import Trajectory, read_tum
from vio_node.settings import TopicSettings

DEPTH_UNIT_M = 1 / 5000
# The colour cameras of the three Kinects, as Sturm et al. (2012) calibrated them. A sequence's name says which.
_CAMERAS = {
    "freiburg1": Camera(640, 480, 517.3, 516.5, 318.6, 255.3, "radtan", (0.2624, -0.9531, -0.0054, 0.0026, 1.1633)),
    "freiburg2": Camera(640, 480, 520.9, 521.0, 325.1, 249.7, "radtan", (0.2312, -0.7849, -0.0033, -0.0001, 0.9172)),
    "freiburg3": Camera(640, 480, 535.4, 539.2, 320.1, 247.6),
}


def is_sequence(path: Path) -> bool:
    """Whether a path is the folder of such a sequence."""
    return (path / "rgb.txt").exists()


class TumRecording(Recording):
    """A colour camera with depth, and no gyro."""

    def __init__(self, path: Path, topics: TopicSettings) -> None:
        if topics.inertial:
            raise IncompleteError(f"{path}: a TUM RGB-D sequence has no IMU; use --estimator vo")
        if not (topics.mono or topics.depth):
            raise OneCameraError(f"{path}: has one camera", "depth")
        self.name = str(path)
        self.notes = []
        self.topics = topics.without_names()
        self._path = path
        images = self._files_of("rgb")
        if topics.depth:
            self._frames = with_depth(images, self._files_of("depth"), path, topics.depth_unit_m or DEPTH_UNIT_M)
        else:
            self._frames = paired(images, None, path)
        self._frames = Span.of_logs(topics, ImuSamples.empty(), self._frames, path).items(self._frames)
        self.frame_count = len(self._frames)

    def _files_of(self, kind: str) -> dict[int, Path]:
        names = read_file_names(self._path / f"{kind}.txt", SECOND_NS, self.notes)
        return {stamp_ns: self._path / kind / Path(name).name for stamp_ns, name in names.items()}

    def events(self) -> Iterator[CameraImuEvent]:
        """The frames in the order of their stamps."""
        return read_frames(self._frames, self.notes)

    def calibration(self) -> list[Part]:
        """The camera that the folder's name or the comments of its index mention. The poses are that camera's."""
        names = self._path.resolve().name + "".join(
            line for _, line in islice(read_lines(self._path / "rgb.txt", 2**30), 3)
        )
        cameras = [camera for name, camera in _CAMERAS.items() if name in names]
        return [Part(self.name, cameras[:1], [Pose.identity()], side=0)] if cameras else []

    def ground_truth(self) -> Trajectory | None:
        """The camera's true poses, if the sequence has them."""
        return read_ground_truth(self._path)


def read_ground_truth(path: Path) -> Trajectory | None:
    """The true poses in a sequence's folder, if it has them."""
    return read_tum(path / "groundtruth.txt") if (path / "groundtruth.txt").exists() else None
