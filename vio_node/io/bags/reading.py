"""A bag as a recording."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from vio_node.errors import InputError
from vio_node.geometry.arrays import Array
from vio_node.inertial.samples import ImuSamples
from vio_node.io import images, messages
from vio_node.io.bags import topics
from vio_node.io.bags.storage import Bag
from vio_node.io.calibration.loading import read_parts
from vio_node.io.calibration.parts import Part
from vio_node.io.matching import StampMatcher
from vio_node.io.recording import BATCH_NS, PAIR_TOLERANCE_NS, Event, Recording
from vio_node.io.trajectories import Trajectory
from vio_node.settings import TopicSettings
from vio_node.tracking.frames import Frame

GROUND_TRUTH_TOPIC = "/ground_truth"
CALIBRATION_FILE = "calibration.yaml"
PAIRING_DEPTH = 40


class BagRecording(Recording):
    def __init__(self, path: Path, chosen: TopicSettings) -> None:
        self._bag = Bag(path)
        self.name, self.notes = str(path), self._bag.notes
        self.image_topics = topics.find_images(self._bag, chosen.left, chosen.right)
        self.imu_topic = topics.find_imu(self._bag, chosen.imu)
        self.frame_count = self._bag.topics[self.image_topics[0]].count

    def events(self) -> Iterator[Event]:
        matcher: StampMatcher[Any] = StampMatcher(PAIR_TOLERANCE_NS, PAIRING_DEPTH)
        batch: dict[int, Array] = {}
        dropped: list[InputError] = []
        for topic, message in self._bag.messages([*self.image_topics, self.imu_topic]):
            stamp_ns, frame = messages.stamp_of(message.header), None
            try:
                if topic == self.imu_topic:
                    batch.setdefault(stamp_ns, messages.reading_of(message, topic))
                elif pair := matcher.add(self.image_topics.index(topic), stamp_ns, message):
                    frame = Frame(messages.stamp_of(pair[0].header), *map(images.from_message, pair, self.image_topics))
            except images.UnknownEncodingError as error:
                raise InputError(f"{self.name}: {error}") from error
            except InputError as error:
                dropped.append(error.with_traceback(None))
            if batch and (frame or abs(stamp_ns - next(iter(batch))) > BATCH_NS):
                yield _drain(batch)
            if frame:
                yield frame
        if batch:
            yield _drain(batch)
        if dropped:
            self.notes.append(f"{self.name}: {len(dropped)} bad messages were dropped; the first: {dropped[0]}")

    def calibration(self) -> list[Part]:
        file = self._bag.path / CALIBRATION_FILE
        return read_parts([file]) if file.exists() else []

    def ground_truth(self) -> Trajectory | None:
        return read_ground_truth(self._bag)


def read_ground_truth(bag: Bag) -> Trajectory | None:
    if GROUND_TRUTH_TOPIC not in topics.candidates(bag, ("PoseStamped",)):
        return None
    source = f"{bag.path}: {GROUND_TRUTH_TOPIC}"
    poses = {
        messages.stamp_of(message.header): messages.pose_of(message.pose.position, message.pose.orientation, source)
        for _, message in bag.messages([GROUND_TRUTH_TOPIC])
    }
    stamps = sorted(poses)
    return Trajectory(np.array(stamps), np.array([poses[t].t for t in stamps]), np.array([poses[t].R for t in stamps]))


def _drain(batch: dict[int, Array]) -> ImuSamples:
    stamps = sorted(batch)
    return ImuSamples(np.array(stamps, np.int64), np.array([batch.pop(stamp) for stamp in stamps]))
