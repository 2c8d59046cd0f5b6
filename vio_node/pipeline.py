"""The nodes' objects in one process, wired as the graph wires them."""

from __future__ import annotations

import logging
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

from vio_node.estimators.driver import EstimatorDriver
from vio_node.estimators.interface import Estimate, Keyframe
from vio_node.estimators.keyframes import keyframes_of
from vio_node.estimators.pose_reset import Hint, PoseReset
from vio_node.geometry.rig import ImuRig, Rig
from vio_node.inertial.buffer import ImuBuffer, ImuWindow
from vio_node.inertial.measurements import OdometryPose
from vio_node.inertial.samples import ImuSamples
from vio_node.interrupts import deferred
from vio_node.io.recording import Event
from vio_node.mapping.mapper import Mapper
from vio_node.mapping.optimisation.refinement import Refiner
from vio_node.settings import Settings
from vio_node.tracking.drawing import TrackedImage
from vio_node.tracking.features import StereoFeatures
from vio_node.tracking.frames import Frame, FrameQueue, Masks, Pictures
from vio_node.tracking.tracker import StereoTracker

# Nothing is late offline, so frames wait for as long as a recorder may have held the IMU back.
MAX_OFFLINE_FRAMES = 100
_log = logging.getLogger("vio_node")


@dataclass(frozen=True)
class _Tracked:
    """What the mapper will need of a keyframe, once the estimator has got to it."""

    features: StereoFeatures
    pictures: Pictures


class Pipeline:
    """Takes what the sensors send, in the order in which it arrives, and gives estimates.

    A rig without cameras takes odometry poses in place of frames.
    The `onlookers` are shown each image once it is tracked, which is before its estimate comes.
    """

    def __init__(
        self,
        rig: ImuRig,
        settings: Settings,
        masks: Masks = (None, None),
        mapper: Mapper | None = None,
        refiner: Refiner | None = None,
        onlookers: Sequence[Callable[[TrackedImage], None]] = (),
    ) -> None:
        cameras = rig.cameras if isinstance(rig, Rig) else ()
        self._trackers = [
            StereoTracker(camera, settings.tracker, (None, None) if number else masks)
            for number, camera in enumerate(cameras)
        ]
        self.tracker = self._trackers[0] if cameras else None
        self.buffer = ImuBuffer(settings.imu, rig.time_offset_s, settings.topics.inertial, settings.topics.cameras)
        self.driver = EstimatorDriver(rig, settings)
        self._queues: list[FrameQueue[Frame | OdometryPose]] = [
            FrameQueue(MAX_OFFLINE_FRAMES) for _ in cameras or [rig]
        ]
        self.frames = self._queues[0]
        self._onlookers = onlookers
        self._mapper = mapper
        self._refiner = refiner
        self._hint: Hint | None = None
        self._tracked: list[deque[_Tracked]] = [deque(maxlen=MAX_OFFLINE_FRAMES) for _ in cameras]

    def run(self, events: Iterable[Event]) -> Iterator[Estimate]:
        """The estimates of a whole recording, each as soon as it is complete."""
        for event in events:
            yield from self.add(event)
        yield from self.finish()

    def add(self, event: Event) -> list[Estimate]:
        """Take IMU samples, a frame or a measurement. Returns the estimates that this completes."""
        if isinstance(event, ImuSamples):
            return self._deliver(self.buffer.add(event))
        if isinstance(event, Frame | OdometryPose):
            queue = self._queues[event.camera if isinstance(event, Frame) else 0]
            return self._deliver(self.buffer.announce(event.stamp_ns)) if queue.add(event) else []
        return self._pass_on(self.driver.add(event))

    def reset_pose(self, pose_reset: PoseReset, hint: Hint) -> None:
        """Set the position and heading at the next frame, and tell the mapper with the next keyframe."""
        self.driver.reset_pose(pose_reset)
        self._hint = hint

    def finish(self) -> list[Estimate]:
        """The data has ended. Returns the estimates of the frames that waited for a last few IMU samples."""
        return self._deliver(self.buffer.flush()) + self._pass_on(self.driver.finish())

    def _deliver(self, windows: list[ImuWindow]) -> list[Estimate]:
        estimates = []
        for window in windows:
            for tracker in self._trackers:
                tracker.add_imu(window.samples)
            if self._refiner is not None:
                self._refiner.add_imu(window.samples)
            estimates += self._pass_on(self.driver.add_window(window))
            for frame in filter(None, (queue.take(window) for queue in self._queues)):
                measurement = self._track(frame) if isinstance(frame, Frame) else frame
                estimates += self._pass_on(self.driver.add(measurement))
        return estimates

    def _track(self, frame: Frame) -> StereoFeatures:
        tracker = self._trackers[frame.camera]
        features = tracker.track(frame)
        for show in self._onlookers:
            show(TrackedImage.of(frame, tracker))
        if self._mapper is not None and features.keyframe:
            self._tracked[frame.camera].append(_Tracked(features, tracker.pictures(frame)))
        return features

    def _pass_on(self, estimates: list[Estimate]) -> list[Estimate]:
        """Log the estimates' restarts, and give their keyframes to the mapper."""
        for estimate in estimates:
            for restart in estimate.restarts:
                _log.warning("the estimator %s", restart)
            if self._mapper is not None:
                for keyframe in keyframes_of(estimate):
                    self._map(self._mapper, keyframe, estimate)
        return estimates

    def _map(self, mapper: Mapper, keyframe: Keyframe, estimate: Estimate) -> None:
        waiting = self._tracked[keyframe.camera]
        tracked = waiting.popleft()
        while tracked.features.stamp_ns != keyframe.frame_ns:
            tracked = waiting.popleft()
        hint = None
        # A further camera's keyframe may be from before the pose was set.
        if keyframe.frame_ns == estimate.frame_ns:
            hint = self._hint
            self._hint = None
        # The map is saved after an interrupt, and must be whole then.
        with deferred():
            observations = mapper.add(keyframe, tracked.pictures, hint)
            if self._refiner is not None and keyframe.camera == 0:
                self._refiner.add(estimate, tracked.features, observations)
