"""Stereo pairs, and the queue in which they wait for their IMU windows."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass

from vio_node.geometry.arrays import Array
from vio_node.inertial.buffer import ImuWindow


@dataclass(frozen=True)
class Frame:
    """Two 8-bit grey images under the left one's stamp."""

    stamp_ns: int
    left: Array
    right: Array


class FrameQueue:
    def __init__(self, depth: int) -> None:
        self._frames: deque[Frame] = deque(maxlen=depth)
        self._latest_ns = -1
        self.dropped = 0

    def add(self, frame: Frame) -> bool:
        """Whether the frame was taken. One that is no later than the last is not; a full queue loses its oldest."""
        if frame.stamp_ns <= self._latest_ns:
            self.dropped += 1
            return False
        self.dropped += len(self._frames) == self._frames.maxlen
        self._frames.append(frame)
        self._latest_ns = frame.stamp_ns
        return True

    def take(self, window: ImuWindow) -> Frame | None:
        """The frame of this window. Older ones have lost theirs, and are dropped."""
        while self._frames and self._frames[0].stamp_ns < window.stamp_ns:
            self._frames.popleft()
            self.dropped += 1
        if self._frames and self._frames[0].stamp_ns == window.stamp_ns and not window.silent:
            return self._frames.popleft()
        return None
