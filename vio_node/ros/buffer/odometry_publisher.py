"""Odometry and tf at the IMU's rate."""

from __future__ import annotations

from collections.abc import Sequence

from nav_msgs.msg import Odometry
from rclpy.node import Node
from tf2_msgs.msg import TFMessage

from vio_node.geometry.pose import Pose
from vio_node.geometry.rotations import quaternion_of
from vio_node.inertial.odometry import Covariances
from vio_node.inertial.propagator import BodyMotion
from vio_node.inertial.samples import SECOND_NS
from vio_node.ros import graph
from vio_node.ros.buffer.cdr import OdometryBytes, TransformBytes
from vio_node.ros.common.base import INTERNAL_DEPTH
from vio_node.ros.common.displays import symmetric
from vio_node.settings import OutputSettings

# While it stays the same. A lookup through it waits for the next one, so it must still come often.
MAP_LINK_HZ = 20.0


class _Rate:
    """Lets one stamp of each period pass. With a rate of zero, all do."""

    def __init__(self, hz: float) -> None:
        self._period_ns = round(SECOND_NS / hz) if hz else 1
        self._tick = -1

    def is_due(self, stamp_ns: int) -> bool:
        return stamp_ns // self._period_ns != self._tick

    def passes(self, stamp_ns: int) -> bool:
        is_due = self.is_due(stamp_ns)
        self._tick = stamp_ns // self._period_ns
        return is_due


class OdometryPublisher:
    """Publishes vio/odometry, and map → odom → body on /tf, no more often than the settings say."""

    def __init__(self, node: Node, settings: OutputSettings) -> None:
        self._settings = settings
        self._odometry = node.create_publisher(Odometry, graph.ODOMETRY, INTERNAL_DEPTH)
        self._tf = node.create_publisher(TFMessage, graph.TF, INTERNAL_DEPTH) if settings.publish_tf else None
        self._odometry_rate = _Rate(settings.odometry_hz)
        self._tf_rate = _Rate(settings.tf_hz)
        self._map_link_rate = _Rate(MAP_LINK_HZ)
        self._map_to_odom: Sequence[float] = ()
        self._sent_map_to_odom: Sequence[float] = ()
        self.name_body("")

    def name_body(self, frame: str) -> None:
        """Say which frame is odom's child."""
        settings = self._settings
        self._covariances: Covariances | None = None  # those in the message
        self._message = OdometryBytes(settings.odom_frame, frame)
        self._body_link = TransformBytes([(settings.odom_frame, frame)])
        self._both_links = TransformBytes([(settings.map_frame, settings.odom_frame), (settings.odom_frame, frame)])

    def set_map_link(self, T_map_odom: Pose) -> None:
        """Say where odom lies in the map."""
        self._map_to_odom = _values_of(T_map_odom)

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
        pose, twist = motion
        self._odometry_rate.passes(stamp_ns)
        self._odometry.publish(self._message.filled(stamp_ns, pose, twist))
        if not self._tf_rate.passes(stamp_ns) or self._tf is None:
            return
        is_map_due = self._map_link_rate.passes(stamp_ns) or self._map_to_odom != self._sent_map_to_odom
        if is_map_due and self._settings.publish_map_tf:
            self._sent_map_to_odom = self._map_to_odom
            self._tf.publish(self._both_links.filled(stamp_ns, [self._map_to_odom, pose]))
        else:
            self._tf.publish(self._body_link.filled(stamp_ns, [pose]))


def _values_of(pose: Pose) -> Sequence[float]:
    return (*pose.t.tolist(), *quaternion_of(pose.R))
