"""The nodes' objects in one process, wired as the graph wires them."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Iterator

from vio_node.estimators.driver import EstimatorDriver
from vio_node.estimators.interface import Estimate
from vio_node.estimators.keyframes import Keyframe
from vio_node.geometry.arrays import Array
from vio_node.geometry.rig import Rig
from vio_node.inertial.buffer import ImuBuffer, ImuWindow
from vio_node.inertial.samples import ImuSamples
from vio_node.interrupts import deferred
from vio_node.io.calibration.iron import read_iron
from vio_node.mapping.mapper import Mapper
from vio_node.mapping.refinement import Refiner
from vio_node.settings import Settings
from vio_node.tracking.features import StereoFeatures
from vio_node.tracking.frames import Frame, FrameQueue, Masks
from vio_node.tracking.tracker import StereoTracker

# Nothing is late offline, so frames wait for as long as a recorder may have held the IMU back.
MAX_WAITING_FRAMES = 100


class Pipeline:
    def __init__(
        self,
        rig: Rig,
        settings: Settings,
        masks: Masks = (None, None),
        mapper: Mapper | None = None,
        refiner: Refiner | None = None,
    ) -> None:
        self.tracker = StereoTracker(rig, settings.tracker, masks)
        self.buffer = ImuBuffer(settings.imu, rig.time_offset_s, settings.topics.inertial)
        self.driver = EstimatorDriver(rig, settings, read_iron(settings.magnetometer))
        self._frames = FrameQueue(MAX_WAITING_FRAMES)
        self._mapper, self._refiner = mapper, refiner
        self._pictures: deque[tuple[StereoFeatures, Array]] = deque(maxlen=MAX_WAITING_FRAMES)

    def run(self, events: Iterable[ImuSamples | Frame]) -> Iterator[Estimate]:
        for event in events:
            if isinstance(event, ImuSamples):
                windows = self.buffer.add(event)
            else:
                windows = self.buffer.announce(event.stamp_ns) if self._frames.add(event) else []
            for window in windows:
                for estimate in self._deliver(window):
                    if self._mapper is not None and estimate.keyframe:
                        self._map(self._mapper, estimate)
                    yield estimate

    def _deliver(self, window: ImuWindow) -> Iterator[Estimate]:
        self.tracker.add_imu(window.samples)
        if self._refiner is not None:
            self._refiner.add_imu(window.samples)
        yield from self.driver.add_window(window)
        frame = self._frames.take(window)
        if frame is not None:
            features = (
                StereoFeatures.empty(frame.stamp_ns, frame.outside) if frame.outside else self.tracker.track(frame)
            )
            if self._mapper is not None and features.keyframe:
                self._pictures.append((features, self.tracker.picture(frame)))
            yield from self.driver.add_features(features)

    def _map(self, mapper: Mapper, estimate: Estimate) -> None:
        while (waiting := self._pictures.popleft())[0].stamp_ns != estimate.frame_ns:
            pass
        # The map is saved after an interrupt, and must be whole then.
        with deferred():
            sightings = mapper.add(Keyframe.of(estimate), waiting[1])
            if self._refiner is not None:
                self._refiner.add(estimate, waiting[0], sightings)
