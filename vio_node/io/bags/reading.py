"""A bag as a recording."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from vio_node.errors import InputError
from vio_node.geometry.arrays import Array
from vio_node.geometry.frames import FrameTree
from vio_node.inertial.intake import SplitImu, batches
from vio_node.inertial.samples import ImuSamples
from vio_node.io import images, messages
from vio_node.io.bags import topics
from vio_node.io.bags.storage import Bag
from vio_node.io.calibration import camera_info
from vio_node.io.calibration.loading import read_parts
from vio_node.io.calibration.parts import Part
from vio_node.io.matching import RecordedPairs
from vio_node.io.recording import BATCH_NS, PAIR_TOLERANCE_NS, Event, Recording
from vio_node.io.trajectories import Trajectory
from vio_node.settings import TopicSettings

GROUND_TRUTH_TOPIC = "/ground_truth"
CALIBRATION_FILE = "calibration.yaml"
PAIRING_DEPTH = 40


class BagRecording(Recording):
    def __init__(self, path: Path, chosen: TopicSettings) -> None:
        self._bag = Bag(path)
        self.name, self.notes = str(path), self._bag.notes
        self.topics = topics.find(self._bag, chosen)
        self.frame_count = self._bag.topics[self.topics.left].count

    def events(self) -> Iterator[Event]:
        return _events(self._bag, self.topics, self.notes)

    def calibration(self) -> Iterator[Part]:
        file = self._bag.path / CALIBRATION_FILE
        if file.exists():
            yield from read_parts([file])
            return
        names, known = self.topics, topics.candidates(self._bag, ("CameraInfo",))
        if not set(names.info_topics()) <= set(known):
            return
        infos = [
            camera_info.from_message(self._first(topic), topic, names.is_rectified()) for topic in names.info_topics()
        ]
        tree = FrameTree()
        for topic, message in self._bag.messages(
            [name for name in topics.candidates(self._bag, ("TFMessage",)) if name.endswith("tf_static")]
        ):
            messages.add_transforms(tree, message, topic)
        yield camera_info.join(infos, tree)
        yield camera_info.place(infos[0], tree, self._first(names.imu).header.frame_id)

    def ground_truth(self) -> Trajectory | None:
        return read_ground_truth(self._bag)

    def _first(self, topic: str) -> Any:
        for _, message in self._bag.messages([topic]):
            return message
        raise InputError(f"{self.name}: no message on {topic} can be read")


def read_imu(bag: Bag, chosen: TopicSettings) -> Iterator[ImuSamples]:
    imu, accel = topics.find_imu(bag, chosen)
    # A dropped sample shows as a gap.
    return (event for event in _events(bag, TopicSettings(imu=imu, accel=accel), []) if isinstance(event, ImuSamples))


def _events(bag: Bag, names: TopicSettings, notes: list[str]) -> Iterator[Event]:
    matcher: RecordedPairs[Any] = RecordedPairs(PAIR_TOLERANCE_NS, PAIRING_DEPTH)
    rows: list[tuple[int, Array]] = []
    split, dropped, first_cause = SplitImu(), 0, ""
    for topic, message in bag.messages({*names.images(), names.imu, names.accel}):
        frames = []
        try:
            if topic in (names.imu, names.accel):
                rows += messages.imu_rows(message, topic, names, split)
            elif len(names.images()) == 1:
                frames = [images.frame_of(*names.alone(message), names)]
            else:
                pairs = matcher.add(topic == names.right, messages.stamp_of(message.header), message)
                frames = [images.frame_of(*pair, names) for pair in pairs]
        except images.UnknownEncodingError as error:
            raise InputError(f"{bag.path}: {error}") from error
        except InputError as error:
            dropped, first_cause = dropped + 1, first_cause or str(error)
        if rows and (frames or abs(rows[-1][0] - rows[0][0]) > BATCH_NS):
            yield from batches(rows)
            rows = []
        yield from frames
    yield from batches(rows)
    if dropped:
        notes.append(f"{bag.path}: {dropped} bad messages were dropped; the first: {first_cause}")


def read_ground_truth(bag: Bag) -> Trajectory | None:
    if GROUND_TRUTH_TOPIC not in topics.candidates(bag, ("PoseStamped",)):
        return None
    source = f"{bag.path}: {GROUND_TRUTH_TOPIC}"
    poses = {
        messages.stamp_of(message.header): messages.pose_of(message.pose.position, message.pose.orientation, source)
        for _, message in bag.messages([GROUND_TRUTH_TOPIC])
    }
    stamps = sorted(poses)
    positions, attitudes = np.array([poses[t].t for t in stamps]), np.array([poses[t].R for t in stamps])
    return Trajectory(np.array(stamps), positions, attitudes) if stamps else None
