"""What a recording offers, whatever holds it."""

from __future__ import annotations

import heapq
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import TypeVar

import numpy as np

from vio_node.inertial.measurements import Measurement
from vio_node.inertial.samples import SECOND_NS, ImuSamples, SampleType
from vio_node.io.calibration.parts import Part
from vio_node.io.text.trajectories import Trajectory
from vio_node.settings import TopicSettings
from vio_node.tracking.frames import Frame

CameraImuEvent = ImuSamples | Frame
Event = CameraImuEvent | Measurement
Stamped = TypeVar("Stamped", bound=Frame | Measurement)
# Left and right stamps this close are one exposure: under half a frame at 90 Hz.
PAIR_TOLERANCE_NS = 5_000_000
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
        due = max(int(imu.stamps_ns.searchsorted(frame.stamp_ns, "right")), sent)
        yield from in_batches(imu, sent, due)
        sent = due
        yield frame
    yield from in_batches(imu, sent)


def in_stamp_order(*streams: Iterable[Frame | Measurement]) -> Iterator[Frame | Measurement]:
    """Streams that are each in order, as one."""
    return heapq.merge(*streams, key=lambda event: event.stamp_ns)


def in_batches(imu: ImuSamples, first: int = 0, stop: int | None = None) -> Iterator[ImuSamples]:
    """The samples from index `first` to before `stop` in short batches, each with the magnetic samples of its time."""
    stop = len(imu) if stop is None else stop
    while first < stop:
        end = min(int(imu.stamps_ns.searchsorted(imu.stamps_ns[first] + BATCH_NS)), stop)
        batch = imu[first:end]
        if imu.magnetic:
            after_ns = int(imu.stamps_ns[first - 1]) if first else -1
            batch = replace(batch, magnetic=imu.magnetic.between(after_ns, int(batch.stamps_ns[-1])))
        yield batch
        first = end


def joined(batches: Iterable[ImuSamples]) -> ImuSamples:
    """All of a recording's samples, in order of time."""
    parts = list(batches)
    if not parts:
        return ImuSamples.empty()
    magnetic = [part.magnetic for part in parts if part.magnetic]
    return replace(_merged(parts), magnetic=_merged(magnetic) if magnetic else None)


def _merged(parts: list[SampleType]) -> SampleType:
    stamps, order = np.unique(np.concatenate([part.stamps_ns for part in parts]), return_index=True)
    return type(parts[0])(stamps, np.vstack([part.readings for part in parts])[order])
