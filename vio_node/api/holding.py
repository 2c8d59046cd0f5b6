"""Keeps a caller's IMU samples and measurements back, so that poses do not depend on how its streams interleave."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator

from vio_node.geometry.arrays import Array
from vio_node.inertial.intake import batches
from vio_node.inertial.measurements import Measurement
from vio_node.inertial.samples import ImuSamples
from vio_node.io.recording import BATCH_NS


class HeldInputs:
    """In the order of their arrival, since a sensor's clock is judged by the IMU samples that arrive with it."""

    def __init__(self) -> None:
        self._held: deque[tuple[int, Array | Measurement]] = deque()

    def __len__(self) -> int:
        return len(self._held)

    @property
    def oldest_ns(self) -> int:
        """The IMU's time at the first input that is held."""
        return self._held[0][0]

    def add(self, imu_ns: int, item: Array | Measurement) -> None:
        """Hold the IMU's reading (6,) of this stamp, or a measurement that came when that was the IMU's latest."""
        self._held.append((imu_ns, item))

    def release(self, until_ns: int) -> Iterator[ImuSamples | Measurement]:
        """What is held up to a time of the IMU, with the samples in short batches as a recording has them."""
        held = self._held
        while held and self.oldest_ns <= until_ns:
            end_ns = min(self.oldest_ns + BATCH_NS - 1, until_ns)
            rows = []
            while held and self.oldest_ns <= end_ns:
                stamp_ns, item = held.popleft()
                if isinstance(item, Measurement):
                    yield item
                else:
                    rows.append((stamp_ns, item))
            yield from batches(rows, ImuSamples)
