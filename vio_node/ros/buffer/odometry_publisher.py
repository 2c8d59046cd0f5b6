"""Odometry and tf at the IMU's rate."""

from __future__ import annotations

from collections.abc import Sequence

from nav_msgs.msg import Odometry as OdometryMessage
from rclpy.node import Node
from tf2_msgs.msg import TFMessage

from vio_node.geometry.pose import Pose
from vio_node.geometry.rotations import quaternion_of
from vio_node.inertial.odometry import Odometry
from vio_node.inertial.samples import SECOND_NS
from vio_node.ros import graph
from vio_node.ros.buffer.cdr import OdometryBytes, TransformBytes
from vio_node.ros.common.base import INTERNAL_DEPTH
from vio_node.ros.common.displays import symmetric
from vio_node.settings import OutputSettings


class OdometryPublisher:
    """Publishes vio/odometry, and map → odom → body on /tf, no more often than the settings say."""

    def __init__(self, node: Node, settings: OutputSettings) -> None:
        self._settings = settings
        self._odometry = node.create_publisher(OdometryMessage, graph.ODOMETRY, INTERNAL_DEPTH)
        self._tf = node.create_publisher(TFMessage, graph.TF, INTERNAL_DEPTH) if settings.publish_tf else None
        self._period_ns = round(SECOND_NS / settings.odometry_hz) if settings.odometry_hz else 1
        self._published_tick = -1
        self._map_to_odom: list[Sequence[float]] = []
        self._name_body("")

    def publish(self, odometry: Odometry, T_map_odom: Pose, body_frame: str) -> None:
        """Publish a whole odometry."""
        if body_frame != self._body_frame:
            self._name_body(body_frame)
        self._message.set_covariances(symmetric(odometry.pose_covariance), symmetric(odometry.twist_covariance))
        self._map_to_odom = [_values_of(T_map_odom)] if self._settings.publish_map_tf else []
        if self.is_due(odometry.stamp_ns):
            self.publish_mean(odometry.stamp_ns, _values_of(odometry.T_odom_body), odometry.twist.tolist())

    def is_due(self, stamp_ns: int) -> bool:
        """Whether the rate allows a message of this stamp."""
        return stamp_ns // self._period_ns != self._published_tick

    def publish_mean(self, stamp_ns: int, pose: Sequence[float], twist: Sequence[float]) -> None:
        """Publish a position and quaternion (7,) and a twist (6,), with all else as in the last whole odometry."""
        self._published_tick = stamp_ns // self._period_ns
        self._odometry.publish(self._message.filled(stamp_ns, pose, twist))
        if self._tf is not None:
            self._tf.publish(self._links.filled(stamp_ns, [*self._map_to_odom, pose]))

    def _name_body(self, frame: str) -> None:
        settings = self._settings
        upper = [(settings.map_frame, settings.odom_frame)] if settings.publish_map_tf else []
        self._body_frame = frame
        self._message = OdometryBytes(settings.odom_frame, frame)
        self._links = TransformBytes([*upper, (settings.odom_frame, frame)])


def _values_of(pose: Pose) -> Sequence[float]:
    return (*pose.t.tolist(), *quaternion_of(pose.R))
