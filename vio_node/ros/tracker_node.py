"""stereo_tracker: images in, StereoFeatures out."""

from __future__ import annotations

import time
from functools import partial
from typing import Any

from sensor_msgs.msg import CompressedImage, Image
from std_msgs.msg import Header

import vio_node.msg as msg
from vio_node.diagnosis.finding import Finding, distinct
from vio_node.diagnosis.load import LIVE_HORIZON_S, LoadCheck
from vio_node.diagnosis.vision import VisionChecks
from vio_node.errors import InputError
from vio_node.geometry.rig import Rig
from vio_node.io import images
from vio_node.io.matching import Survivor
from vio_node.io.messages import stamp_of
from vio_node.io.recording import PAIR_TOLERANCE_NS
from vio_node.ros import bridge, convert, graph
from vio_node.ros.base import INTERNAL_DEPTH, KEYFRAMES, VioNode
from vio_node.ros.pairing import make_pairer
from vio_node.ros.sensors import SILENCE_S, SensorInput, silences
from vio_node.tracking.drawing import draw
from vio_node.tracking.frames import Frame, FrameQueue
from vio_node.tracking.tracker import StereoTracker

IMAGE_DEPTH = 30
MAX_WAITING_FRAMES = 40


class TrackerNode(VioNode):
    def __init__(self) -> None:
        super().__init__("stereo_tracker")
        self._parts: tuple[Rig, StereoTracker, VisionChecks] | None = None
        self._pairs: list[tuple[Any, Any]] = []  # not yet converted
        self._frames = FrameQueue(MAX_WAITING_FRAMES)  # waiting for their windows
        self._ready: list[Frame] = []
        self._inputs: list[SensorInput] = []
        self._load = LoadCheck(self.get_name(), self.settings.output.max_backlog_s)
        self._camera_frame, self._paired_at, self._latest_ns = "", time.monotonic(), [0, 0]
        self._stamps = self.create_publisher(Header, graph.FRAME_STAMP, INTERNAL_DEPTH)
        self._features = self.create_publisher(msg.StereoFeatures, graph.FEATURES, INTERNAL_DEPTH)
        self._debug = self.create_publisher(Image, graph.TRACKED_IMAGE, 1)
        self._pictures = self.create_publisher(Image, graph.KEYFRAME_IMAGE, KEYFRAMES)
        self._pair = make_pairer(self._on_pair, PAIR_TOLERANCE_NS, IMAGE_DEPTH)
        self._survivor: Survivor[Any] = Survivor()
        self.with_rig(self._build)
        self.listen(msg.ImuWindow, graph.IMU_WINDOW, self._on_window)
        self.when_joined(lambda: all(p.get_subscription_count() for p in (self._stamps, self._features)), self._start)

    def work(self) -> None:
        self._pairs += self._survivor.due(time.monotonic_ns())
        pairs, ready, self._pairs, self._ready = self._pairs, self._ready, [], []
        if pairs:
            self._paired_at = time.monotonic()
        if self._parts is None:
            return
        rig, tracker, checks = self._parts
        # Announcing first lets the buffer answer while the earlier frames are tracked.
        for left, right in self._load.keep(
            pairs, [stamp_of((pair[0] or pair[1]).header) for pair in pairs], final=False
        ):
            try:
                frame = images.frame_of(left, right, self.topics, bridge.to_grey)
                if not checks.fits(frame):
                    frame.check_size(rig, self.topics.left)
            except InputError as error:
                self.drop(self.topics.left, error)
                continue
            if self._frames.add(frame):
                self._camera_frame = left.header.frame_id if left else self._camera_frame
                self._stamps.publish((left or right).header)
        for frame in self._load.keep(ready, [frame.stamp_ns for frame in ready]):
            features = convert.features_message(tracker.track(frame), self._camera_frame)
            self._features.publish(features)
            if features.keyframe and self.feeds_mapper(self._pictures):
                self._pictures.publish(bridge.to_message(tracker.picture(frame), features.header))
            if self._debug.get_subscription_count():
                self._debug.publish(bridge.to_message(draw(tracker.image, tracker.tracks), features.header))
            checks.add(frame)

    def findings(self) -> list[Finding]:
        found = silences(self._inputs)
        if len(self._inputs) == 2 and not found and time.monotonic() - self._paired_at > SILENCE_S + 1:
            apart_ms = (self._latest_ns[1] - self._latest_ns[0]) / 1e6
            evidence = f"Both cameras publish, but no stamps pair up: the latest are {apart_ms:.0f} ms apart."
            found = [
                Finding("images-unpaired", evidence, "trigger the cameras together, and stamp them from one clock")
            ]
        return distinct([*found, *self._load.findings(), *(self._parts[2].findings() if self._parts else [])])

    def _build(self, rig: Rig) -> None:
        settings = self.settings.tracker
        masks = images.read_masks(settings, rig)
        self._parts = rig, StereoTracker(rig, settings, masks), VisionChecks(rig, settings, masks, LIVE_HORIZON_S)

    def _start(self) -> None:
        self._paired_at = time.monotonic()
        for side, topic in enumerate(self.topics.images()):
            self._inputs.append(
                SensorInput(self, (Image, CompressedImage), topic, partial(self._on_image, side), IMAGE_DEPTH)
            )

    def _on_image(self, side: int, message: Any) -> None:
        self._latest_ns[side] = stamp_of(message.header)
        if self._latest_ns[side] < 0:
            raise InputError(f"{self._inputs[side].topic}: a stamp is negative")
        if len(self._inputs) == 1:
            self._pairs.append(self.topics.alone(message))
        else:
            self._survivor.heard(side, message, time.monotonic_ns())
            self._pair(side, message)

    def _on_pair(self, left: Any, right: Any) -> None:
        self._survivor.paired()
        self._pairs.append((left, right))

    def _on_window(self, message: msg.ImuWindow) -> None:
        window = convert.window_of(message)
        if self._parts is not None:
            self._parts[1].add_imu(window.samples)
            self._parts[2].add_imu(window.samples)
        if frame := self._frames.take(window):
            self._ready.append(frame)
