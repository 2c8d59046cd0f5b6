"""Stereo pairs, and the queue in which they, or odometry poses in their place, wait for their IMU windows."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Optional, TypeVar

import numpy as np

from vio_node.errors import InputError
from vio_node.geometry.arrays import Array
from vio_node.geometry.cameras import Camera
from vio_node.geometry.rig import Rig
from vio_node.inertial.buffer import ImuWindow
from vio_node.inertial.measurements import OdometryPose
from vio_node.inertial.samples import jumped_back

# For each camera, true where its image may be used.
Masks = tuple[Optional[Array], Optional[Array]]  # noqa: UP045
ALIGNMENT_FIX = "have the driver align the depth with the image: align_depth.enable, or depth_registration"
# Left and right stamps this close are one exposure: under half a frame at 90 Hz.
PAIR_TOLERANCE_NS = 5_000_000
MISSING = np.empty((0, 0), np.uint8)


@dataclass(frozen=True)
class SizeMismatch:
    """An image that is not of its camera's size."""

    sentence: str
    shape: tuple[int, ...]
    camera: Camera


@dataclass(frozen=True)
class Pictures:
    """What the mapper gets of a keyframe's images, at the size in which they are tracked.

    `left` is in colour if there is any. `right` is the right image, the depth, or MISSING.
    """

    left: Array
    right: Array


@dataclass(frozen=True)
class Frame:
    """Two 8-bit grey images under the left one's stamp. A camera that is absent or dead has MISSING.

    `colour` decodes the left one again, in BGR if it can. From a depth camera, `right` is the depth: millimetres in
    16 bits, or metres as floats. The right image or the depth is stamped `right_lag_ns` later.
    """

    stamp_ns: int
    left: Array
    right: Array
    colour: Callable[[], Array | None] = lambda: None
    camera: int = 0
    right_lag_ns: int = 0

    def size_mismatch(self, rig: Rig) -> SizeMismatch | None:
        """The first image whose size is not that in its camera's calibration, if there is one."""
        second = "depth" if rig.has_depth else "right"
        for name, image, camera in (("left", self.left, rig.left), (second, self.right, rig.right)):
            if image.size and (difference := camera.size_mismatch(image.shape)):
                advice = f"; {ALIGNMENT_FIX}" if name == "depth" else ""
                return SizeMismatch(f"the {name} image {difference}{advice}", image.shape, camera)
        return None

    def check_size(self, rig: Rig, source: str) -> None:
        """Raise an InputError that names `source` if an image's size is not the calibrated one."""
        if mismatch := self.size_mismatch(rig):
            raise InputError(f"{source}: {mismatch.sentence}")


Queued = TypeVar("Queued", bound=Frame | OdometryPose)


class FrameQueue(Generic[Queued]):
    """Holds up to `depth` frames, and counts those that it has `dropped`."""

    def __init__(self, depth: int) -> None:
        self._frames: deque[Queued] = deque(maxlen=depth)
        self._latest_ns = -1
        self.dropped = 0

    def __len__(self) -> int:
        return len(self._frames)

    @property
    def is_full(self) -> bool:
        """Whether the next frame would push the oldest out."""
        return len(self._frames) == self._frames.maxlen

    def add(self, frame: Queued) -> bool:
        """Queue a frame, unless it is no later than the last. Returns whether it was taken."""
        if jumped_back(frame.stamp_ns, self._latest_ns):
            self._frames.clear()
        elif frame.stamp_ns <= self._latest_ns:
            self.dropped += 1
            return False
        if self.is_full:
            self.dropped += 1
        self._frames.append(frame)
        self._latest_ns = frame.stamp_ns
        return True

    def take_until(self, stamp_ns: int) -> list[Queued]:
        """The frames that are stamped no later than this."""
        frames = []
        while self._frames and self._frames[0].stamp_ns <= stamp_ns:
            frames.append(self._frames.popleft())
        return frames

    def take(self, window: ImuWindow) -> Queued | None:
        """The frame of this window. Older ones have lost theirs, and are dropped."""
        if window.silent or all(frame.stamp_ns != window.stamp_ns for frame in self._frames):
            return None
        while self._frames[0].stamp_ns != window.stamp_ns:
            self._frames.popleft()
            self.dropped += 1
        return self._frames.popleft()
