"""Publishes a recording at its own pace, as its drivers did."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any

from rclpy.node import Node
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import Image, Imu, MagneticField

from vio_node.errors import InputError
from vio_node.inertial.samples import ImuSamples
from vio_node.io.recording import Event
from vio_node.ros import bridge, convert
from vio_node.settings import TopicSettings
from vio_node.tracking.frames import Frame

START_TIMEOUT_S = 60.0
# Further behind than this, the player slows down: catching up in a burst would overrun the nodes.
MAX_LAG_S = 0.1
READ_AHEAD_PAUSE_S = 0.025


class Player(Node):
    """`idle` is called with the seconds that there are to spare."""

    def __init__(
        self, topics: TopicSettings, idle: Callable[[float], None], namespace: str = "", clock: bool = False
    ) -> None:
        super().__init__("player", namespace=namespace or None)
        self._idle = idle
        self._images = [self.create_publisher(Image, topic, 10) for topic in topics.images()]
        self._imu = self.create_publisher(Imu, topics.imu, 1000)
        self._field, self._inertial = self.create_publisher(MagneticField, topics.mag, 1000), topics.inertial
        self._time = self.create_publisher(Clock, "/clock", 1) if clock else None

    def wait_for_nodes(self, ready: Callable[[], bool] = lambda: True) -> None:
        deadline = time.monotonic() + START_TIMEOUT_S
        while not (ready() and all(p.get_subscription_count() for p in (*self._images, *[self._imu] * self._inertial))):
            if time.monotonic() > deadline:
                raise InputError(f"the nodes did not subscribe to the recording within {START_TIMEOUT_S:g} s")
            self._idle(0.05)
        # A publisher can see the match a moment before the subscriber does.
        self._wait_until(time.monotonic() + 0.3)

    def play(self, events: Iterable[Event], rate: float, time_offset_s: float) -> Iterator[tuple[int, float]]:
        """Yields each frame's stamp, and the monotonic time at which it was due, once it is sent."""
        origin_s, latest_s = None, 0.0
        for stamp_ns, item in _read_ahead(_singly(events)):
            at_s = (stamp_ns * 1e-9 + (time_offset_s if isinstance(item, Frame) else 0.0)) / rate
            if not isinstance(item, Frame) and len(item) == 3:
                message = MagneticField(header=convert.header(stamp_ns, "imu"))
                convert.fill_vector(message.magnetic_field, item)
                self._field.publish(message)
                continue
            # Where there is an IMU it alone sets the pace, so a camera on another clock cannot stall the playing.
            if not (isinstance(item, Frame) and self._inertial):
                if origin_s is None or not -MAX_LAG_S < origin_s + at_s - time.monotonic() < 10.0:
                    origin_s = time.monotonic() - at_s
                latest_s = origin_s + at_s
                self._wait_until(latest_s)
                if self._time is not None:
                    self._time.publish(Clock(clock=convert.header(stamp_ns, "").stamp))
            if not isinstance(item, Frame):
                self._send_imu(stamp_ns, item)
                continue
            due_s = time.monotonic() if origin_s is None else min(origin_s + at_s, latest_s + 0.02 / rate)
            self._wait_until(due_s)
            for publisher, frame, image in zip(self._images, ("cam0", "cam1"), (item.left, item.right), strict=False):
                if image.size:
                    publisher.publish(bridge.to_message(image, convert.header(stamp_ns, frame)))
            yield stamp_ns, due_s

    def _send_imu(self, stamp_ns: int, reading: Any) -> None:
        message = Imu(header=convert.header(stamp_ns, "imu"))
        message.orientation_covariance[0] = -1.0
        convert.fill_vector(message.angular_velocity, reading[:3])
        convert.fill_vector(message.linear_acceleration, reading[3:])
        self._imu.publish(message)

    def _wait_until(self, due_s: float) -> None:
        while (spare_s := due_s - time.monotonic()) > 0:
            self._idle(spare_s)


def _read_ahead(items: Iterator[tuple[int, Any]]) -> Iterator[tuple[int, Any]]:
    """Decode the next pair midway between two frames, not while the nodes wait for the IMU to complete one."""
    ahead: deque[tuple[int, Any]] = deque()
    frames_ahead, sent_at = 0, 0.0
    while True:
        if not ahead or (frames_ahead < 2 and len(ahead) < 1000 and time.monotonic() - sent_at > READ_AHEAD_PAUSE_S):
            for item in islice(items, 1000):
                ahead.append(item)
                if isinstance(item[1], Frame):
                    frames_ahead += 1
                    break
        if not ahead:
            return
        item = ahead.popleft()
        yield item
        if isinstance(item[1], Frame):
            frames_ahead, sent_at = frames_ahead - 1, time.monotonic()


def _singly(events: Iterable[Event]) -> Iterator[tuple[int, Any]]:
    for event in events:
        if isinstance(event, ImuSamples):
            for samples in filter(None, (event.magnetic, event)):
                yield from zip(samples.stamps_ns.tolist(), samples.readings, strict=True)
        else:
            yield event.stamp_ns, event
