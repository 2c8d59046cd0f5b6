"""The three nodes' objects in one process, wired as the graph wires them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from vio_node.estimators.driver import EstimatorDriver
from vio_node.estimators.interface import Estimate
from vio_node.geometry.rig import Rig
from vio_node.inertial.buffer import ImuBuffer, ImuWindow
from vio_node.inertial.samples import ImuSamples
from vio_node.settings import Settings
from vio_node.tracking.frames import Frame, FrameQueue, Masks
from vio_node.tracking.tracker import StereoTracker

# Nothing is late offline, so frames wait for as long as a recorder may have held the IMU back.
MAX_WAITING_FRAMES = 100


class Pipeline:
    def __init__(self, rig: Rig, settings: Settings, masks: Masks = (None, None)) -> None:
        self.tracker = StereoTracker(rig, settings.tracker, masks)
        self.buffer = ImuBuffer(settings.imu, rig.time_offset_s)
        self.driver = EstimatorDriver(rig, settings)
        self._frames = FrameQueue(MAX_WAITING_FRAMES)

    def run(self, events: Iterable[ImuSamples | Frame]) -> Iterator[Estimate]:
        for event in events:
            if isinstance(event, ImuSamples):
                windows = self.buffer.add(event)
            else:
                windows = self.buffer.announce(event.stamp_ns) if self._frames.add(event) else []
            for window in windows:
                yield from self._deliver(window)

    def _deliver(self, window: ImuWindow) -> Iterator[Estimate]:
        self.tracker.add_imu(window.samples)
        yield from self.driver.add_window(window)
        frame = self._frames.take(window)
        if frame is not None:
            yield from self.driver.add_features(self.tracker.track(frame))
