"""Stereo pairs, and the queue in which they wait for their IMU windows."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Optional

import numpy as np

from vio_node.errors import InputError
from vio_node.geometry.arrays import Array
from vio_node.geometry.cameras import Camera
from vio_node.geometry.pose import Pose
from vio_node.geometry.rig import Rig
from vio_node.inertial.buffer import ImuWindow
from vio_node.inertial.samples import JUMP_NS

# For each camera, true where its image may be used.
Masks = tuple[Optional[Array], Optional[Array]]  # noqa: UP045
MISSING = np.empty((0, 0), np.uint8)


@dataclass(frozen=True)
class Outside:
    """A pose from another odometer, which stands in for the images. The variances (6,) are of its twist."""

    T_odom_body: Pose
    twist_variances: Array
    T_imu_body: Pose


@dataclass(frozen=True)
class Frame:
    """Two 8-bit grey images under the left one's stamp. A camera that is absent or dead has MISSING.

    `colour` decodes the left one again, in BGR if it can.
    """

    stamp_ns: int
    left: Array
    right: Array
    colour: Callable[[], Array | None] = lambda: None
    outside: Outside | None = None

    def misfit(self, rig: Rig) -> tuple[str, tuple[int, ...], Camera] | None:
        """For an image that is not of its camera's size: a sentence that says so, its shape, and that camera."""
        for name, image, camera in (("left", self.left, rig.left), ("right", self.right, rig.right)):
            if image.size and image.shape != (camera.height, camera.width):
                sizes = f"{image.shape[1]}x{image.shape[0]}, but the calibration is for {camera.width}x{camera.height}"
                return f"the {name} image is {sizes}", image.shape, camera
        return None

    def check_size(self, rig: Rig, source: str) -> None:
        if misfit := self.misfit(rig):
            raise InputError(f"{source}: {misfit[0]}")


class FrameQueue:
    def __init__(self, depth: int) -> None:
        self._frames: deque[Frame] = deque(maxlen=depth)
        self._latest_ns = -1
        self.dropped = 0

    def add(self, frame: Frame) -> bool:
        """Whether the frame was taken. One that is no later than the last is not; a full queue loses its oldest."""
        if frame.stamp_ns < self._latest_ns - JUMP_NS:
            self._frames.clear()  # time has jumped back
        elif frame.stamp_ns <= self._latest_ns:
            self.dropped += 1
            return False
        self.dropped += len(self._frames) == self._frames.maxlen
        self._frames.append(frame)
        self._latest_ns = frame.stamp_ns
        return True

    def take(self, window: ImuWindow) -> Frame | None:
        """The frame of this window. Older ones have lost theirs, and are dropped."""
        if window.silent or all(frame.stamp_ns != window.stamp_ns for frame in self._frames):
            return None
        while (frame := self._frames.popleft()).stamp_ns != window.stamp_ns:
            self.dropped += 1
        return frame
