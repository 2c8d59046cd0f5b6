"""What a recording offers, whatever holds it."""

from __future__ import annotations

import heapq
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import TypeVar

import numpy as np

from vio_node.inertial.measurements import Measurement, OdometryPose
from vio_node.inertial.samples import SECOND_NS, ImuSamples
from vio_node.io.calibration.parts import Part
from vio_node.io.text.trajectories import Trajectory
from vio_node.settings import TopicSettings
from vio_node.tracking.frames import Frame

CameraImuEvent = ImuSamples | Frame
Event = CameraImuEvent | Measurement
Stamped = TypeVar("Stamped", bound=Frame | Measurement)
BATCH_NS = SECOND_NS // 10


class Recording(ABC):
    """A source of sensor data. `notes` collects what a user should know about the reading, such as a file that was
    cut off.
    """

    name: str
    frame_count: int
    notes: list[str]
    topics = TopicSettings()

    @abstractmethod
    def events(self) -> Iterator[Event]:
        """IMU samples, stereo pairs and other measurements, streamed in the order in which they were recorded."""

    def image_size(self) -> str:
        """The first image's width and height, as 1280x720, or "" if there is none."""
        frames = (event for event in self.events() if isinstance(event, Frame) and event.left.size and not event.camera)
        return next((f"{frame.left.shape[1]}x{frame.left.shape[0]}" for frame in frames), "")

    @abstractmethod
    def calibration(self) -> Iterable[Part]:
        """What the recording itself says about the rig."""

    @abstractmethod
    def ground_truth(self) -> Trajectory | None:
        """The IMU's true poses, for evaluation only."""


def interleave(imu: ImuSamples, frames: Iterable[Stamped]) -> Iterator[ImuSamples | Stamped]:
    """Merge by stamp, with the IMU in short batches, as it would arrive."""
    sent = 0
    for frame in frames:
        is_frame = isinstance(frame, Frame | OdometryPose)
        # Any other measurement only waits in its queue, so it may overtake a batch instead of splitting it.
        if is_frame or (sent < len(imu) and frame.stamp_ns - imu.stamps_ns[sent] > BATCH_NS):
            due = max(int(imu.stamps_ns.searchsorted(frame.stamp_ns, "right" if is_frame else "left")), sent)
            yield from in_batches(imu, sent, due)
            sent = due
        yield frame
    yield from in_batches(imu, sent)


def in_stamp_order(*streams: Iterable[Stamped]) -> Iterator[Stamped]:
    """Streams that are each in order, as one."""
    return heapq.merge(*streams, key=lambda event: event.stamp_ns)


def in_batches(imu: ImuSamples, first: int = 0, stop: int | None = None) -> Iterator[ImuSamples]:
    """The samples from index `first` to before `stop` in short batches."""
    stop = len(imu) if stop is None else stop
    while first < stop:
        end = min(int(imu.stamps_ns.searchsorted(imu.stamps_ns[first] + BATCH_NS)), stop)
        yield imu[first:end]
        first = end


def joined(batches: Iterable[ImuSamples]) -> ImuSamples:
    """All of a recording's samples, in order of time."""
    samples = ImuSamples.joined(list(batches))
    return samples[np.unique(samples.stamps_ns, return_index=True)[1]]
