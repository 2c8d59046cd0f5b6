"""Odometry and tf at the IMU's rate."""

from __future__ import annotations

from collections import deque
from typing import Any

from nav_msgs.msg import Odometry
from tf2_msgs.msg import TFMessage

from vio_node.diagnosis.load import RateMeter
from vio_node.geometry import floats
from vio_node.geometry.floats import PoseValues
from vio_node.geometry.pose import Pose
from vio_node.inertial.odometry import Covariances
from vio_node.inertial.propagator import BodyMotion
from vio_node.inertial.samples import SECOND_NS, nanoseconds
from vio_node.ros import graph
from vio_node.ros.buffer.cdr import OdometryBytes, TransformBytes
from vio_node.ros.common.body import Body
from vio_node.ros.common.displays import symmetric
from vio_node.ros.common.qos import INTERNAL_DEPTH
from vio_node.ros.managed.node import VioNode

# While it stays the same. A lookup through it waits for the next one, so it must still come often.
MAP_LINK_HZ = 20.0
# For a localiser, `odom` is another node's. Our own odometry then has this frame, which is not on /tf.
OWN_ODOM_FRAME = "vio_odom"


class Rate:
    """Lets one stamp of each period pass. With a rate of zero, all do."""

    def __init__(self, hz: float) -> None:
        self._period_ns = round(SECOND_NS / hz) if hz else 1
        self._tick = -1

    def is_due(self, stamp_ns: int) -> bool:
        """Whether this stamp would pass."""
        return stamp_ns // self._period_ns != self._tick

    def passes(self, stamp_ns: int) -> bool:
        """As `is_due`, and the period is then used up."""
        is_due = self.is_due(stamp_ns)
        self._tick = stamp_ns // self._period_ns
        return is_due


class OdometryPublisher:
    """Publishes vio/odometry and our links on /tf, no more often than the settings say.

    `sent_tf` holds the last messages on /tf, by which they can be told from those of others.
    """

    def __init__(self, node: VioNode) -> None:
        self.rate = RateMeter()
        self.sent_tf: deque[bytes] = deque(maxlen=INTERNAL_DEPTH)
        self._node = node
        self._odometry = node.create_publisher(Odometry, graph.ODOMETRY, INTERNAL_DEPTH)
        self._tf: Any = None
        self._map_link_rate = Rate(MAP_LINK_HZ)
        self._map_to_odom: PoseValues | None = None
        self._sent_map_to_odom: PoseValues | None = None
        self.follow_settings()
        self.set_body(Body("", Pose.identity()))

    def follow_settings(self) -> None:
        """Take the node's settings as they now are."""
        self._settings = self._node.settings.output
        self._odometry_rate = Rate(self._settings.odometry_hz)
        self._tf_rate = Rate(self._settings.tf_hz)
        if self._settings.publish_tf and self._tf is None:
            self._tf = self._node.create_publisher(TFMessage, graph.TF, INTERNAL_DEPTH)

    def set_body(self, body: Body) -> None:
        """Say whose motion is published."""
        settings = self._settings
        map_link = settings.map_frame, settings.odom_frame
        root_link = settings.odom_frame, body.root
        self._body = body
        self._is_flat = settings.flat and body.frame == settings.base_frame
        self._covariances: Covariances | None = None  # those in the message
        self.frame = OWN_ODOM_FRAME if settings.localiser else settings.odom_frame
        self._message = OdometryBytes(self.frame, body.frame)
        self._map_link = TransformBytes([map_link])
        self._root_link = TransformBytes([root_link])
        self._both_links = TransformBytes([map_link, root_link])

    def set_map_link(self, T_map_odom: Pose | None) -> None:
        """Say where odom lies in the map, or that this is not known."""
        self._map_to_odom = None if T_map_odom is None else floats.values_of(T_map_odom)
        if self._map_to_odom is not None and self._is_flat:
            self._map_to_odom = floats.on_floor(self._map_to_odom)

    def owned_frames(self) -> list[str]:
        """The frames whose parent we give."""
        settings = self._settings
        frames = [settings.odom_frame] if settings.publish_map_tf else []
        frames += [] if settings.localiser else [self._body.root, self._body.frame]
        return frames if settings.publish_tf else []

    def is_due(self, stamp_ns: int) -> bool:
        """Whether the rates allow a message of this stamp, on a topic that someone hears."""
        if not self._odometry_rate.is_due(stamp_ns):
            return False
        return self._tf_rate.is_due(stamp_ns) or self._odometry.get_subscription_count() > 0

    def publish(self, stamp_ns: int, motion: BodyMotion, covariances: Covariances) -> None:
        """Publish the body's motion in odom, at a stamp that `is_due`."""
        if covariances is not self._covariances:
            self._covariances = covariances
            self._message.set_covariances(symmetric(covariances.pose), symmetric(covariances.twist))
        pose = self._body.on_floor(motion.pose) if self._is_flat else motion.pose
        self._odometry_rate.passes(stamp_ns)
        self._odometry.publish(self._message.filled(stamp_ns, pose, motion.twist))
        self.rate.count += 1
        if self._tf_rate.passes(stamp_ns) and self._settings.publish_tf:
            self._publish_links(stamp_ns, self._body.root_at(pose))

    def _publish_links(self, stamp_ns: int, root: PoseValues) -> None:
        is_map_due = self._map_link_rate.passes(stamp_ns) or self._map_to_odom != self._sent_map_to_odom
        self._sent_map_to_odom = self._map_to_odom
        upper = self._map_to_odom if is_map_due and self._settings.publish_map_tf else None
        if self._settings.localiser:
            if upper is not None:
                self._send(self._map_link.filled(stamp_ns + nanoseconds(self._settings.transform_tolerance_s), [upper]))
        elif upper is not None:
            self._send(self._both_links.filled(stamp_ns, [upper, root]))
        else:
            self._send(self._root_link.filled(stamp_ns, [root]))

    def _send(self, data: bytes) -> None:
        assert self._tf is not None
        self.sent_tf.append(data)
        self._tf.publish(data)
