"""stereo_tracker: images in, StereoFeatures out."""

from __future__ import annotations

import sys
import time
from dataclasses import dataclass
from functools import partial
from typing import Any

from sensor_msgs.msg import CompressedImage, Image
from std_msgs.msg import Header

import vio_node.msg as msg
from vio_node.diagnosis.finding import Finding, distinct, note
from vio_node.diagnosis.load import LIVE_HORIZON_S, LoadCheck, RateMeter
from vio_node.diagnosis.vision import VisionChecks
from vio_node.errors import InputError
from vio_node.geometry.frames import FrameTree
from vio_node.geometry.rig import Rig
from vio_node.io import images
from vio_node.io.frames import FrameMaker
from vio_node.io.matching import DepthPairs, SingleStreamFallback, StereoPairs
from vio_node.io.messages import stamp_of
from vio_node.ros import graph
from vio_node.ros.common import bridge, convert
from vio_node.ros.common.qos import INTERNAL_DEPTH, KEYFRAMES
from vio_node.ros.managed.node import VioNode
from vio_node.ros.managed.subscriptions import DriverTopic, silences
from vio_node.ros.managed.worker import Wait, Worker
from vio_node.ros.tracker.depth_geometry import DepthGeometry
from vio_node.tracking.drawing import TrackedImage
from vio_node.tracking.frames import Frame, FrameQueue
from vio_node.tracking.health import LEFT, RIGHT
from vio_node.tracking.tracker import StereoTracker
from vio_node.tracking.tracks import Tracks

IMAGE_DEPTH = 30
MAX_LIVE_FRAMES = 40
# A camera that is silent for longer has stopped, or its recording is paused.
IMAGE_GAP_S = 1.0
SILENCE_CHECK_S = 0.06  # how soon a lone image is seen to have no partner
MAX_UNPAIRED_S = 4.0
# With more frames waiting, the checks and the picture for RViz are left out. Neither changes a pose.
MAX_CHECKED_BACKLOG = 3


@dataclass(frozen=True)
class _Calibrated:
    """The parts that have to wait for the calibration."""

    rig: Rig
    tracker: StereoTracker
    checks: VisionChecks


class TrackerWorker(Worker):
    """Pairs the images, announces each pair, and tracks it when the IMU has reached it."""

    def __init__(self, node: VioNode, camera: int = 0) -> None:
        super().__init__(node)
        if camera >= len(self.topics.per_camera()):
            raise InputError(f"the setting topics.pairs names no camera for {node.get_name()}")
        self._camera = camera
        self._topics = self.topics.per_camera()[camera]
        self._calibrated: _Calibrated | None = None
        self._pairs: list[tuple[Any, Any]] = []  # not yet converted
        self._frames: FrameQueue[Frame] = FrameQueue(MAX_LIVE_FRAMES)  # waiting for the IMU
        self._newest: Frame | None = None  # announced in this round
        self._inputs: list[DriverTopic] = []
        self._load = LoadCheck(node.get_name(), self.settings.output.max_backlog_s)
        self._camera_frame = ""
        self._rate = RateMeter()
        self._tracking_ms = 0.0
        self._paired_at = time.monotonic()
        self._latest_ns = [0, 0]  # of each camera
        self._stamps = node.create_publisher(Header, graph.FRAME_STAMP, INTERNAL_DEPTH)
        self._features = node.create_publisher(msg.StereoFeatures, graph.FEATURES, INTERNAL_DEPTH)
        self._debug = node.create_publisher(Image, graph.of_camera(graph.TRACKED_IMAGE, camera), 1)
        self._pictures = node.create_publisher(Image, graph.of_camera(graph.KEYFRAME_IMAGE, camera), KEYFRAMES)
        self._right_pictures = node.create_publisher(Image, graph.of_camera(graph.KEYFRAME_RIGHT, camera), KEYFRAMES)
        self._stereo_pairs: StereoPairs[Any] = StereoPairs(IMAGE_DEPTH)
        self._fallback: SingleStreamFallback[Any] = SingleStreamFallback()
        self._depth_pairs: DepthPairs[Any] = DepthPairs()
        tree = FrameTree()
        self._maker = FrameMaker(self._topics, camera, tree, bridge.to_grey)
        self._depth_geometry = DepthGeometry(node, tree, self._maker.alignment) if self._topics.depth else None
        node.with_cameras(self._build)
        node.listen(msg.ImuBatch, graph.IMU_BATCH, self._on_imu)
        node.when_joined(self._is_joined, self._start)

    def work(self) -> None:
        """Announce the new pairs, then track the frames that the IMU has reached."""
        pairs = self._pairs + self._fallback.due(time.monotonic_ns())
        self._pairs = []
        if pairs:
            self._paired_at = time.monotonic()
        if self._calibrated is None:
            return
        if pairs and self._depth_geometry is not None:
            self._depth_geometry.follow()
        # Announcing first lets the buffer send the estimator its window while the frame is tracked.
        stamps_ns = [stamp_of((left or right).header) for left, right in pairs]
        for left, right in self._load.keep(pairs, stamps_ns, final=False):
            self._announce(self._calibrated, left, right)
        ready = self._frames.take_until(self._calibrated.tracker.reach_ns if self.topics.inertial else sys.maxsize)
        kept = self._load.keep(ready, [frame.stamp_ns for frame in ready])
        for done, frame in enumerate(kept, 1):
            self._track(self._calibrated, frame, is_behind=len(kept) - done > MAX_CHECKED_BACKLOG)
        # Pyramids need no gyro, so they are built while it is on its way.
        if self._newest is not None and not ready:
            self._calibrated.tracker.look_ahead(self._newest)
        self._newest = None

    def wait(self) -> Wait:
        """For images, and for the IMU only while a frame needs it."""
        topics = [source.topic for source in self._inputs]
        return Wait([*topics, graph.IMU_BATCH] if len(self._frames) else topics, SILENCE_CHECK_S)

    def findings(self) -> list[Finding]:
        """Silent or unpaired cameras, overload, and what the images give away."""
        found = silences(self._inputs, self.settings.topics.patience_s)
        if any(time.monotonic() - source.heard_at > IMAGE_GAP_S for source in self._inputs):
            # Time without images does not count as time without pairs.
            self._paired_at = time.monotonic()
        if len(self._inputs) == 2 and not found and time.monotonic() - self._paired_at > MAX_UNPAIRED_S:
            apart_ms = (self._latest_ns[RIGHT] - self._latest_ns[LEFT]) / 1e6
            evidence = f"Both cameras publish, but no stamps pair up: the latest are {apart_ms:.0f} ms apart."
            fix = "trigger the cameras together, and stamp them from one clock"
            found.append(Finding("images-unpaired", evidence, fix))
        found += self._load.findings()
        if doubt := self._maker.alignment.doubt:
            found.append(note("depth-unplaced", doubt))
        if self._calibrated is not None:
            found += self._calibrated.checks.findings()
        return distinct(found)

    def values(self) -> dict[str, object]:
        """The rate of frames, and what the last one gave and cost."""
        tracks = self._calibrated.tracker.tracks if self._calibrated else Tracks.empty()
        return {
            "frame_rate_hz": self._rate.read_hz(),
            "features": len(tracks),
            "stereo_matches": int(tracks.has_stereo.sum()),
            "cpu_ms": self._tracking_ms,
        }

    def follow_settings(self) -> None:
        """Track with the new settings from the next frame on."""
        self._load.max_backlog_s = self.settings.output.max_backlog_s
        if self._calibrated is not None:
            self._calibrated.tracker.retune(self.settings.tracker)

    def resume(self) -> None:
        """The pause was no time without pairs."""
        self._paired_at = time.monotonic()

    def _announce(self, calibrated: _Calibrated, left: Any, right: Any) -> None:
        try:
            frame = self._maker.frame_of(left, right)
            calibrated.checks.note_size(frame)
            frame.check_size(calibrated.rig, self._topics.left)
        except InputError as error:
            self.node.drop(self._topics.left, error)
            return
        if self._frames.add(frame):
            if left is not None:
                self._camera_frame = left.header.frame_id
            self._stamps.publish((left or right).header)
            self._newest = frame

    def _track(self, calibrated: _Calibrated, frame: Frame, is_behind: bool) -> None:
        tracker = calibrated.tracker
        features = convert.features_message(tracker.track(frame), self._camera_frame)

        self._features.publish(features)
        self._rate.count += 1
        self._tracking_ms = features.cpu_ms
        if features.keyframe and self.node.feeds_mapper(self._pictures):
            pictures = tracker.pictures(frame)
            self._pictures.publish(bridge.to_message(pictures.left, features.header))
            # An empty one spares the mapper the wait.
            right = bridge.to_message(pictures.right, features.header) if pictures.right.size else None
            self._right_pictures.publish(right or Image(header=features.header))
        if is_behind:
            return
        if self._debug.get_subscription_count():
            self._debug.publish(bridge.to_message(TrackedImage.of(frame, tracker).drawn(), features.header))
        calibrated.checks.add(frame)

    def _build(self, rig: Rig) -> None:
        settings = self.settings.tracker
        masks = (None, None) if self._camera else images.read_masks(settings, rig)
        camera = rig.cameras[self._camera]
        checks = VisionChecks(camera, settings, masks, LIVE_HORIZON_S, thrifty=True)
        self._calibrated = _Calibrated(camera, StereoTracker(camera, settings, masks), checks)

    def _is_joined(self) -> bool:
        return self.node.reaches(self._stamps, [graph.BUFFER]) and self.node.reaches(self._features, [graph.ESTIMATOR])

    def _start(self) -> None:
        self._paired_at = time.monotonic()
        for side, topic in enumerate(self._topics.images()):
            on_image = partial(self._on_image, side)
            self._inputs.append(DriverTopic(self.node, (Image, CompressedImage), topic, on_image, IMAGE_DEPTH))

    def _on_image(self, side: int, message: Any) -> None:
        self._latest_ns[side] = stamp_of(message.header)
        if self._latest_ns[side] < 0:
            raise InputError(f"{self._inputs[side].topic}: a stamp is negative")
        if len(self._inputs) == 1:
            self._pairs.append(self._topics.as_pair(message))
        elif self._topics.depth:
            self._pairs += self._depth_pairs.add(side, self._latest_ns[side], message)
        else:
            self._fallback.heard(side, message, time.monotonic_ns())
            if pair := self._stereo_pairs.add(side, self._latest_ns[side], message):
                self._fallback.paired()
                self._pairs.append(pair)

    def _on_imu(self, message: msg.ImuBatch) -> None:
        samples = convert.samples_of(message, graph.IMU_BATCH)
        if self._calibrated is not None:
            self._calibrated.tracker.add_imu(samples)
            self._calibrated.checks.add_imu(samples)
