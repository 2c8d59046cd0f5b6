"""Publishes a recording at its own pace, as its drivers did."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice

import cv2
import numpy as np
from rclpy.node import Node
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import Image, Imu

from vio_node.errors import InputError
from vio_node.geometry.arrays import Array
from vio_node.inertial.measurements import Measurement, OdometryPose
from vio_node.inertial.samples import ImuSamples
from vio_node.io.messages import fill_vector
from vio_node.io.recording import Event
from vio_node.ros.common import bridge, convert
from vio_node.ros.playback.sensor_player import SensorPlayer
from vio_node.settings import TopicSettings
from vio_node.tracking.frames import Frame

START_TIMEOUT_S = 60.0
# Further behind than this, the player slows down: catching up in a burst would overrun the nodes.
MAX_LAG_S = 0.1
# A longer gap in the recording is skipped.
MAX_PAUSE_S = 10.0
# An image waits for its own time, but no longer than this past the IMU's latest sample.
MAX_IMAGE_LEAD_S = 0.02
READ_AHEAD_PAUSE_S = 0.025
MAX_READ_AHEAD = 1000  # items


# One message's worth of a recording: a frame, or a single sample.
_Item = Frame | ImuSamples | Measurement


class Player(Node):
    """Publishes every sensor that the topics name. `idle` is called with the seconds that there are to spare.

    Only the mapper needs `colour`, which takes three times the bytes.
    """

    def __init__(
        self,
        topics: TopicSettings,
        idle: Callable[[float], None],
        namespace: str = "",
        clock: bool = False,
        colour: bool = False,
    ) -> None:
        super().__init__("player", namespace=namespace or None)
        self._idle = idle
        self._colour = colour
        self._inertial = topics.inertial
        self._cameras = topics.per_camera()
        self._images = [
            [self.create_publisher(Image, topic, 10) for topic in camera.images()] for camera in self._cameras
        ]
        self._sensors = SensorPlayer(self, topics, self._settle)
        self._imu = self.create_publisher(Imu, topics.imu, 1000)
        self._time = self.create_publisher(Clock, "/clock", 1) if clock else None
        self._origin_s: float | None = None  # the monotonic time of the recording's time zero
        self._latest_s = 0.0

    def wait_for_nodes(self, ready: Callable[[], bool] = lambda: True) -> None:
        """Wait until the sensors' topics have subscribers, and `ready` holds."""
        publishers = [*chain.from_iterable(self._images), *self._sensors.awaited]
        if self._inertial:
            publishers.append(self._imu)
        deadline = time.monotonic() + START_TIMEOUT_S
        while not (ready() and all(publisher.get_subscription_count() for publisher in publishers)):
            if time.monotonic() > deadline:
                raise InputError(f"the nodes did not subscribe to the recording within {START_TIMEOUT_S:g} s")
            self._idle(0.05)
        # A publisher can see the match a moment before the subscriber does.
        self._settle()

    def play(self, events: Iterable[Event], rate: float, time_offset_s: float) -> Iterator[tuple[int, float]]:
        """Publish the events at `rate` times their speed.

        Once a frame is sent, it yields the frame's stamp and the monotonic time at which it was due.
        """
        self._origin_s = None
        for item in _read_ahead(_singly(events)):
            if isinstance(item, Measurement):
                self._sensors.send(item)
                if isinstance(item, OdometryPose):
                    yield item.stamp_ns, time.monotonic()
            elif isinstance(item, ImuSamples):
                stamp_ns = int(item.stamps_ns[0])
                self._keep_pace(stamp_ns, stamp_ns * 1e-9 / rate)
                self._send_imu(item)
            else:
                at_s = (item.stamp_ns * 1e-9 + time_offset_s) / rate
                # Where there is an IMU it alone sets the pace, so a camera on another clock cannot stall the playing.
                if not self._inertial:
                    self._keep_pace(item.stamp_ns, at_s)
                due_s = time.monotonic()
                if self._origin_s is not None:
                    due_s = min(self._origin_s + at_s, self._latest_s + MAX_IMAGE_LEAD_S / rate)
                self._wait_until(due_s)
                self._send_images(item)
                if not item.camera:
                    yield item.stamp_ns, due_s

    def _settle(self) -> None:
        self._wait_until(time.monotonic() + 0.3)

    def _keep_pace(self, stamp_ns: int, at_s: float) -> None:
        """Wait until a time of the recording is due, and publish it as the clock."""
        if self._origin_s is None or not -MAX_LAG_S < self._origin_s + at_s - time.monotonic() < MAX_PAUSE_S:
            self._origin_s = time.monotonic() - at_s
        self._latest_s = self._origin_s + at_s
        self._wait_until(self._latest_s)
        if self._time is not None:
            self._time.publish(Clock(clock=convert.header(stamp_ns, "").stamp))

    def _send_images(self, frame: Frame) -> None:
        left = f"cam{2 * frame.camera}"
        right = left if self._cameras[frame.camera].depth else f"cam{2 * frame.camera + 1}"
        headers = convert.header(frame.stamp_ns, left), convert.header(frame.stamp_ns + frame.right_lag_ns, right)
        pair = _in_colour(frame) if self._colour else frame.left, frame.right
        for publisher, header, image in zip(self._images[frame.camera], headers, pair, strict=False):
            if image.size:
                publisher.publish(bridge.to_message(image, header))

    def _send_imu(self, sample: ImuSamples) -> None:
        message = Imu(header=convert.header(sample.stamps_ns[0], "imu"))
        message.orientation_covariance[0] = -1.0
        fill_vector(message.angular_velocity, sample.readings[0, :3])
        fill_vector(message.linear_acceleration, sample.readings[0, 3:])
        self._imu.publish(message)

    def _wait_until(self, due_s: float) -> None:
        while (spare_s := due_s - time.monotonic()) > 0:
            self._idle(spare_s)


def _in_colour(frame: Frame) -> Array:
    """The left image with its colour, if it has any. Decoders round differently, so its grey is made to match."""
    colour = frame.colour() if frame.left.size else None
    if colour is None or colour.ndim == 2:
        return frame.left
    missing = frame.left.astype(np.int16) - cv2.cvtColor(colour, cv2.COLOR_BGR2GRAY)
    return np.clip(colour + missing[..., None], 0, 255).astype(np.uint8)


def _read_ahead(items: Iterator[_Item]) -> Iterator[_Item]:
    """Decode the next pair midway between two frames, not while the nodes wait for the IMU to complete one."""
    ahead: deque[_Item] = deque()
    frames_ahead = 0
    sent_at = 0.0
    while True:
        has_room = frames_ahead < 2 and len(ahead) < MAX_READ_AHEAD
        if not ahead or (has_room and time.monotonic() - sent_at > READ_AHEAD_PAUSE_S):
            for item in islice(items, MAX_READ_AHEAD):
                ahead.append(item)
                if isinstance(item, Frame):
                    frames_ahead += 1
                    break
        if not ahead:
            return
        item = ahead.popleft()
        yield item
        if isinstance(item, Frame):
            frames_ahead -= 1
            sent_at = time.monotonic()


def _singly(events: Iterable[Event]) -> Iterator[_Item]:
    for event in events:
        if isinstance(event, Frame | Measurement):
            yield event
        elif isinstance(event, ImuSamples):
            yield from (event[k : k + 1] for k in range(len(event)))
