"""A bag as a recording."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from vio_node.errors import InputError
from vio_node.geometry.arrays import Array
from vio_node.geometry.frames import FrameTree
from vio_node.geometry.pose import Pose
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
from vio_node.tracking.frames import MISSING, Frame

GROUND_TRUTH_TOPIC = "/ground_truth"
CALIBRATION_FILE = "calibration.yaml"
PAIRING_DEPTH = 40


class BagRecording(Recording):
    def __init__(self, path: Path, chosen: TopicSettings) -> None:
        self._bag = Bag(path)
        self.name, self.notes = str(path), self._bag.notes
        self.topics = topics.find(self._bag, chosen)
        self.frame_count = self._bag.topics[self.topics.left].count if self.topics.left else 0

    def events(self) -> Iterator[Event]:
        return _events(self._bag, self.topics, self.notes)

    def calibration(self) -> Iterator[Part]:
        file = self._bag.path / CALIBRATION_FILE
        if file.exists():
            yield from read_parts([file])
            return
        names, known = self.topics, topics.candidates(self._bag, ("CameraInfo",))
        if names.odometry or not set(names.info_topics()) <= set(known):
            return
        infos = [
            camera_info.from_message(self._first(topic), topic, names.is_rectified()) for topic in names.info_topics()
        ]
        tree = _static_tree(self._bag)
        yield camera_info.join(infos, tree)
        if names.inertial:
            yield camera_info.place(infos[0], tree, self._first(names.imu).header.frame_id)

    def ground_truth(self) -> Trajectory | None:
        return read_ground_truth(self._bag)

    def _first(self, topic: str) -> Any:
        for _, message in self._bag.messages([topic]):
            return message
        raise InputError(f"{self.name}: no message on {topic} can be read")


def read_imu(bag: Bag, chosen: TopicSettings) -> Iterator[ImuSamples]:
    found = topics.with_imu(bag, chosen)
    # A dropped sample shows as a gap.
    events = _events(bag, TopicSettings(imu=found.imu, accel=found.accel, mag=found.mag), [])
    return (event for event in events if isinstance(event, ImuSamples))


def _static_tree(bag: Bag) -> FrameTree:
    tree = FrameTree()
    for topic, message in bag.messages(
        [name for name in topics.candidates(bag, ("TFMessage",)) if name.endswith("tf_static")]
    ):
        messages.add_transforms(tree, message, topic)
    return tree


def _with_fields(rows: list[tuple[int, Array]], fields: list[tuple[int, Array]]) -> list[ImuSamples]:
    """Uses up both lists."""
    found, magnetic = batches(rows), batches(fields)
    rows.clear()
    fields.clear()
    return [*found[:-1], replace(found[-1], magnetic=magnetic[-1])] if found and magnetic else found


def _events(bag: Bag, names: TopicSettings, notes: list[str]) -> Iterator[Event]:
    matcher: RecordedPairs[Any] = RecordedPairs(PAIR_TOLERANCE_NS, PAIRING_DEPTH)
    rows: list[tuple[int, Array]] = []
    fields: list[tuple[int, Array]] = []
    split, dropped, first_cause = SplitImu(), 0, ""
    tree, imu_frame, outside_ns = _static_tree(bag) if names.odometry else FrameTree(), "", -1
    for topic, message in bag.messages({*names.images(), names.imu, names.accel, names.mag, names.odometry}):
        frames = []
        try:
            if topic in (names.imu, names.accel):
                rows += messages.imu_rows(message, topic, names, split)
                imu_frame = message.header.frame_id
            elif topic == names.mag:
                fields.append(messages.field_row(message, topic))
            elif topic == names.odometry:
                stamp_ns, mount = messages.stamp_of(message.header), tree.lookup(imu_frame, message.child_frame_id)
                if imu_frame and abs(stamp_ns - outside_ns) >= messages.MIN_ODOMETRY_PERIOD_NS:
                    outside = messages.outside_of(message, topic, mount or Pose.identity())
                    frames, outside_ns = [Frame(stamp_ns, MISSING, MISSING, outside=outside)], stamp_ns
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
            yield from _with_fields(rows, fields)
        yield from frames
    yield from _with_fields(rows, fields)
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
