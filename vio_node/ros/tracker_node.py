"""stereo_tracker: images in, StereoFeatures out."""

from __future__ import annotations

from functools import partial
from typing import Any

from sensor_msgs.msg import Image
from std_msgs.msg import Header

import vio_node.msg as msg
from vio_node.io.messages import stamp_of
from vio_node.io.recording import PAIR_TOLERANCE_NS
from vio_node.ros import bridge, convert, graph
from vio_node.ros.base import INTERNAL_DEPTH, VioNode
from vio_node.ros.pairing import make_pairer
from vio_node.ros.sensors import SensorInput
from vio_node.tracking.drawing import draw
from vio_node.tracking.frames import Frame, FrameQueue
from vio_node.tracking.tracker import StereoTracker, check_size

IMAGE_DEPTH = 10
MAX_WAITING_FRAMES = 15


class TrackerNode(VioNode):
    def __init__(self) -> None:
        super().__init__("stereo_tracker")
        self._tracker = StereoTracker(self.rig, self.settings.tracker)
        self._frames = FrameQueue(MAX_WAITING_FRAMES)
        self._camera_frame = ""
        self._stamps = self.create_publisher(Header, graph.FRAME_STAMP, INTERNAL_DEPTH)
        self._features = self.create_publisher(msg.StereoFeatures, graph.FEATURES, INTERNAL_DEPTH)
        self._debug = self.create_publisher(Image, graph.TRACKED_IMAGE, 1)
        self.listen(msg.ImuWindow, graph.IMU_WINDOW, self._on_window)
        self.when_joined(lambda: all(p.get_subscription_count() for p in (self._stamps, self._features)), self._start)

    def _start(self) -> None:
        pair = make_pairer(self._on_pair, PAIR_TOLERANCE_NS, IMAGE_DEPTH)
        for side, topic in enumerate((self.topics.left, self.topics.right)):
            SensorInput(self, Image, topic, partial(pair, side), IMAGE_DEPTH)

    def _on_pair(self, left: Any, right: Any) -> None:
        images = bridge.to_grey(left, self.topics.left), bridge.to_grey(right, self.topics.right)
        frame = Frame(stamp_of(left.header), *images)
        check_size(frame, self.rig, f"{self.topics.left} and {self.topics.right}")
        if self._frames.add(frame):
            self._camera_frame = left.header.frame_id
            self._stamps.publish(left.header)

    def _on_window(self, message: msg.ImuWindow) -> None:
        window = convert.window_of(message)
        self._tracker.add_imu(window.samples)
        frame = self._frames.take(window)
        if frame is None:
            return
        features = convert.features_message(self._tracker.track(frame), self._camera_frame)
        self._features.publish(features)
        if self._debug.get_subscription_count():
            self._debug.publish(bridge.to_message(draw(self._tracker.image, self._tracker.tracks), features.header))
