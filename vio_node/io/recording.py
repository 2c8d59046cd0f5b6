"""What a recording offers, whatever holds it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from vio_node.inertial.samples import SECOND_NS, ImuSamples
from vio_node.io.calibration.parts import Part
from vio_node.io.trajectories import Trajectory
from vio_node.settings import TopicSettings
from vio_node.tracking.frames import Frame

Event = ImuSamples | Frame
# Left and right stamps this close are one exposure: under half a frame at 90 Hz.
PAIR_TOLERANCE_NS = 5_000_000
BATCH_NS = SECOND_NS // 10


class Recording(ABC):
    """`notes` collects what a user should know about the reading, such as a file that was cut off."""

    name: str
    frame_count: int
    notes: list[str]
    topics = TopicSettings()

    @abstractmethod
    def events(self) -> Iterator[Event]:
        """IMU samples and stereo pairs, streamed in the order in which they were recorded."""

    @abstractmethod
    def calibration(self) -> Iterable[Part]:
        """What the recording itself says about the rig."""

    @abstractmethod
    def ground_truth(self) -> Trajectory | None:
        """The IMU's true poses, for evaluation only."""


def interleave(imu: ImuSamples, frames: Iterable[Frame]) -> Iterator[Event]:
    """Merge by stamp, with the IMU in short batches, as it would arrive."""
    sent = 0

    def batches(until: int) -> Iterator[ImuSamples]:
        nonlocal sent
        while sent < until:
            end = min(int(imu.stamps_ns.searchsorted(imu.stamps_ns[sent] + BATCH_NS)), until)
            batch, after_ns = imu[sent:end], int(imu.stamps_ns[sent - 1]) if sent else -1
            yield replace(batch, magnetic=imu.magnetic and imu.magnetic.between(after_ns, int(batch.stamps_ns[-1])))
            sent = end

    for frame in frames:
        yield from batches(int(imu.stamps_ns.searchsorted(frame.stamp_ns, "right")))
        yield frame
    yield from batches(len(imu))


def joined(batches: Iterable[ImuSamples]) -> ImuSamples:
    """All of a recording's samples, in order of time."""
    parts = list(batches)
    if not parts:
        return ImuSamples.empty()
    stamps, order = np.unique(np.concatenate([part.stamps_ns for part in parts]), return_index=True)
    magnetic = joined(part.magnetic for part in parts if part.magnetic)
    return ImuSamples(stamps, np.vstack([part.readings for part in parts])[order], magnetic or None)
