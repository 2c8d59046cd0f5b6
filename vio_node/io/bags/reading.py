"""A bag as a recording."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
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
from vio_node.io.matching import StampMatcher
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
        names, split = self.topics, SplitImu()
        matcher: StampMatcher[Any] = StampMatcher(PAIR_TOLERANCE_NS, PAIRING_DEPTH)
        rows: list[tuple[int, Array]] = []
        dropped, first_cause = 0, ""
        for topic, message in self._bag.messages({names.left, names.right, names.imu, names.accel}):
            stamp_ns, frame = messages.stamp_of(message.header), None
            try:
                if topic in (names.imu, names.accel):
                    rows += messages.imu_rows(message, topic, names, split)
                elif names.left == names.right:
                    frame = images.frame_of(message, message, names)
                elif pair := matcher.add(topic == names.right, stamp_ns, message):
                    frame = images.frame_of(*pair, names)
            except images.UnknownEncodingError as error:
                raise InputError(f"{self.name}: {error}") from error
            except InputError as error:
                dropped, first_cause = dropped + 1, first_cause or str(error)
            if rows and (frame or abs(rows[-1][0] - rows[0][0]) > BATCH_NS):
                yield from batches(rows)
                rows = []
            if frame:
                yield frame
        yield from batches(rows)
        if dropped:
            self.notes.append(f"{self.name}: {dropped} bad messages were dropped; the first: {first_cause}")

    def calibration(self) -> Iterator[Part]:
        file = self._bag.path / CALIBRATION_FILE
        if file.exists():
            yield from read_parts([file])
            return
        names, known = self.topics, topics.candidates(self._bag, ("CameraInfo",))
        left_info, right_info = names.info_topics()
        if not {left_info, right_info} <= set(known):
            return
        left, right = (
            camera_info.from_message(self._first(topic), topic, names.is_rectified())
            for topic in (left_info, right_info)
        )
        tree = FrameTree()
        for topic, message in self._bag.messages(
            [name for name in topics.candidates(self._bag, ("TFMessage",)) if name.endswith("tf_static")]
        ):
            messages.add_transforms(tree, message, topic)
        yield camera_info.join(left, right, tree)
        yield camera_info.place(left, tree, self._first(names.imu).header.frame_id)

    def ground_truth(self) -> Trajectory | None:
        return read_ground_truth(self._bag)

    def _first(self, topic: str) -> Any:
        for _, message in self._bag.messages([topic]):
            return message
        raise InputError(f"{self.name}: no message on {topic} can be read")


def read_imu(bag: Bag, chosen: TopicSettings) -> Iterator[ImuSamples]:
    imu, accel = topics.find_imu(bag, chosen)
    names, split, rows = TopicSettings(imu=imu, accel=accel), SplitImu(), []
    for topic, message in bag.messages({imu, accel}):
        with suppress(InputError):  # a dropped sample shows as a gap
            rows += messages.imu_rows(message, topic, names, split)
        if rows and abs(rows[-1][0] - rows[0][0]) > BATCH_NS:
            yield from batches(rows)
            rows = []
    yield from batches(rows)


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
