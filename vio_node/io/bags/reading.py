"""A bag as a recording."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from vio_node.errors import InputError
from vio_node.geometry.arrays import Array
from vio_node.geometry.frames import FrameTree
from vio_node.inertial.intake import STUCK_FIX, SplitImu, StampWatch, batches
from vio_node.inertial.measurements import Measurement, OdometryPose
from vio_node.inertial.samples import ImuSamples
from vio_node.io import images, messages
from vio_node.io.bags import topics
from vio_node.io.bags.storage import Bag
from vio_node.io.calibration import camera_info
from vio_node.io.calibration.loading import read_parts
from vio_node.io.calibration.parts import Part, as_further_camera, assemble
from vio_node.io.frames import FrameMaker
from vio_node.io.matching import DepthPairs, RecordedPairs
from vio_node.io.recording import BATCH_NS, Event, Recording
from vio_node.io.sensor_formats import MessageFormat, Mounts
from vio_node.io.span import Span
from vio_node.io.text.trajectories import Trajectory
from vio_node.sensors import SENSORS, named_sensors
from vio_node.settings import TopicSettings
from vio_node.tracking.frames import Frame
from vio_node.tracking.health import LEFT, RIGHT

GROUND_TRUTH_TOPIC = "/ground_truth"
CALIBRATION_FILE = "calibration.yaml"
PAIRING_DEPTH = 40
MAX_TF_MESSAGES = 2000


class BagRecording(Recording):
    """`topics` are the chosen ones as the bag spells them, with the rest found by their type."""

    def __init__(self, path: Path, chosen: TopicSettings) -> None:
        self._bag = Bag(path)
        self.name = str(path)
        self.notes = self._bag.notes
        self.topics = topics.find(self._bag, chosen)
        self.notes += topics.unused(self._bag, self.topics)
        self._span = self._bag.span(self.topics)
        self.frame_count = self._bag.count(self.topics.left, self._span) if self.topics.left else 0

    def events(self) -> Iterator[Event]:
        """The sensors' data in the bag's order. Bad messages are dropped, and a note counts them."""
        return _events(self._bag, self.topics, self.notes, self._span)

    def calibration(self) -> Iterator[Part]:
        """What the calibration.yaml in the bag's folder says, or else its CameraInfo and /tf_static."""
        file = self._bag.path / CALIBRATION_FILE
        if file.exists():
            yield from read_parts([file], self.topics)
            return
        known = set(topics.candidates(self._bag, ("CameraInfo",)))
        for number, camera in enumerate(self.topics.per_camera()):
            if not set(camera.info_topics()) <= known:
                continue
            if number:
                yield as_further_camera(assemble(list(self._described(camera)), camera), number, camera.left)
            else:
                yield from self._described(camera)

    def _described(self, names: TopicSettings) -> Iterator[Part]:
        """What CameraInfo and tf say about one camera."""
        infos = [
            camera_info.from_message(self._first(topic), topic, names.is_rectified()) for topic in names.info_topics()
        ]
        imu_frame = self._first(names.imu).header.frame_id if names.inertial else ""
        tree = _tree_of(self._bag, [imu_frame, *(info.frame for info in infos)])
        yield camera_info.join(infos, tree)
        if names.inertial:
            yield camera_info.place(infos[0], tree, imu_frame)

    def ground_truth(self) -> Trajectory | None:
        """The IMU's true poses, if the bag has them."""
        return read_ground_truth(self._bag)

    def _first(self, topic: str) -> Any:
        for _, message in self._bag.messages([topic]):
            return message
        raise InputError(f"{self.name}: no message on {topic} can be read")


def read_imu(bag: Bag, chosen: TopicSettings) -> Iterator[ImuSamples | Measurement]:
    """A bag's IMU in short batches, with the sensors that are part of it."""
    found = topics.with_imu(bag, chosen)
    beside: dict[str, Any] = {sensor.name: sensor.topic(found) for sensor in SENSORS if sensor.part_of_imu}
    # A dropped sample shows as a gap.
    events = _events(
        bag, TopicSettings(imu=found.imu, accel=found.accel, **beside), [], bag.span(replace(found, left=""))
    )
    return (event for event in events if not isinstance(event, Frame))


def _tree_of(bag: Bag, sensors: Sequence[str] = ()) -> FrameTree:
    """The bag's fixed links: all of /tf_static, and what holds still at the start of /tf."""
    tree = FrameTree()
    names = topics.candidates(bag, ("TFMessage", "tfMessage"))
    for topic, message in bag.messages([name for name in names if name.endswith("tf_static")]):
        messages.add_transforms(tree, message, topic)
    repeated = [name for name in names if name.rpartition("/")[2] == "tf"]
    for topic, message in islice(bag.messages(repeated), MAX_TF_MESSAGES) if repeated else ():
        messages.add_repeated_links(tree, message, topic, sensors)
    for cause in list(tree.passed_over.values())[:3]:
        bag.note(f"{bag.path}: {cause}")
    return tree


class _EventReader:
    """Turns a bag's messages, one by one, into batches of IMU samples, frames and other measurements."""

    def __init__(self, bag: Bag, names: TopicSettings) -> None:
        self._names = names
        self._cameras = names.per_camera()
        has_mounted = not all(sensor.part_of_imu for sensor in named_sensors(names))
        tree = _tree_of(bag) if has_mounted or any(camera.depth for camera in self._cameras) else FrameTree()
        self._mounts = Mounts(tree)
        self._formats: dict[str, MessageFormat] = {
            sensor.topic(names): sensor.load(sensor.messages)(sensor.topic(names)) for sensor in named_sensors(names)
        }
        self._makers = [FrameMaker(camera, number, tree) for number, camera in enumerate(self._cameras)]
        for camera, maker in zip(self._cameras, self._makers, strict=True):
            for topic in maker.alignment.info_topics if camera.depth else ():
                if topic in topics.candidates(bag, ("CameraInfo",)):
                    maker.alignment.infos.update(islice(bag.messages([topic]), 1))
        self._pairs: list[RecordedPairs[Any] | DepthPairs[Any]] = [
            DepthPairs() if camera.depth else RecordedPairs(PAIRING_DEPTH) for camera in self._cameras
        ]
        self._split = SplitImu()
        self._imu_rows: list[tuple[int, Array]] = []
        self.has_paired = False

    def read(self, topic: str, message: Any) -> list[Event]:
        """The events that a message completes. Raises InputError for a bad one."""
        frames = self._frames_of(topic, message)
        rows = self._imu_rows
        has_frame = any(isinstance(each, Frame | OdometryPose) for each in frames)
        batch_is_due = rows and (has_frame or abs(rows[-1][0] - rows[0][0]) > BATCH_NS)
        return [*self.take_imu(), *frames] if batch_is_due else [*frames]

    def doubts(self) -> list[str]:
        """What had to be guessed."""
        return [maker.alignment.doubt for maker in self._makers if maker.alignment.doubt]

    def take_imu(self) -> list[ImuSamples]:
        """The IMU samples read since the last call."""
        found = batches(self._imu_rows, ImuSamples)
        self._imu_rows = []
        return found

    def _frames_of(self, topic: str, message: Any) -> Sequence[Frame | Measurement]:
        names = self._names
        if topic in (names.imu, names.accel):
            self._imu_rows += messages.imu_rows(message, topic, names, self._split)
            self._mounts.imu_frame = message.header.frame_id
            return []
        if topic in self._formats:
            measurement = self._formats[topic].read(message, self._mounts)
            # A frame from before the IMU's first message has no mounting, and could give no estimate.
            is_early = isinstance(measurement, OdometryPose) and not self._mounts.imu_frame
            return [] if measurement is None or is_early else [measurement]
        number, camera = next(each for each in enumerate(self._cameras) if topic in each[1].images())
        if len(camera.images()) == 1:
            return [self._makers[number].frame_of(*camera.as_pair(message))]
        pairs = self._pairs[number].add(
            LEFT if topic == camera.left else RIGHT, messages.stamp_of(message.header), message
        )
        self.has_paired = self.has_paired or bool(pairs and not number)
        return [self._makers[number].frame_of(left, right) for left, right in pairs]


def _events(bag: Bag, names: TopicSettings, notes: list[str], span: Span) -> Iterator[Event]:
    sensors = named_sensors(names)
    reader = _EventReader(bag, names)
    pictures = [topic for camera in names.per_camera() for topic in camera.images()]
    optional = [sensor.topic(names) for sensor in sensors if sensor.models]
    dropped = 0
    first_cause = ""
    watches: defaultdict[str, StampWatch] = defaultdict(StampWatch)
    for topic, message in bag.messages(
        {*pictures, names.imu, names.accel, *(sensor.topic(names) for sensor in sensors)}, span
    ):
        if topic not in optional and watches[topic].is_stuck(messages.stamp_of(message.header)):
            raise InputError(f"{bag.path}: the stamps on {topic} do not advance; {STUCK_FIX}")
        try:
            events = reader.read(topic, message)
        except images.UnknownEncodingError as error:
            raise InputError(f"{bag.path}: {error}") from error
        except InputError as error:
            dropped += 1
            first_cause = first_cause or str(error)
            continue
        yield from events
    yield from reader.take_imu()
    notes += [doubt for doubt in reader.doubts() if doubt not in notes]
    if len(names.images()) == 2 and names.left and not reader.has_paired and not dropped:
        raise InputError(
            f"{bag.path}: no stamp on {names.left} is within half a frame of one on {names.second()}; "
            "trigger the cameras together, and stamp them from one clock"
        )
    if dropped:
        notes.append(f"{bag.path}: {dropped} bad messages were dropped; the first: {first_cause}")


def read_ground_truth(bag: Bag) -> Trajectory | None:
    """The poses on GROUND_TRUTH_TOPIC, if there are any."""
    if GROUND_TRUTH_TOPIC not in topics.candidates(bag, ("PoseStamped",)):
        return None
    source = f"{bag.path}: {GROUND_TRUTH_TOPIC}"
    poses = {
        messages.stamp_of(message.header): messages.pose_of(message.pose.position, message.pose.orientation, source)
        for _, message in bag.messages([GROUND_TRUTH_TOPIC])
    }
    stamps = sorted(poses)
    positions = np.array([poses[t].t for t in stamps])
    attitudes = np.array([poses[t].R for t in stamps])
    return Trajectory(np.array(stamps), positions, attitudes) if stamps else None
