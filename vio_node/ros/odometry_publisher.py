"""Odometry and tf at the IMU's rate. The messages are reused: making one costs more than sending it."""

from __future__ import annotations

from geometry_msgs.msg import TransformStamped
from nav_msgs.msg import Odometry as OdometryMessage
from rclpy.node import Node
from tf2_msgs.msg import TFMessage

from vio_node.geometry.pose import Pose
from vio_node.inertial.odometry import Odometry
from vio_node.inertial.samples import SECOND_NS
from vio_node.ros import graph
from vio_node.ros.base import INTERNAL_DEPTH
from vio_node.ros.convert import fill_pose, fill_vector
from vio_node.ros.displays import symmetric
from vio_node.settings import OutputSettings


class OdometryPublisher:
    """Publishes vio/odometry, and map → odom → body on /tf."""

    def __init__(self, node: Node, settings: OutputSettings) -> None:
        self._odometry = node.create_publisher(OdometryMessage, graph.ODOMETRY, INTERNAL_DEPTH)
        self._tf = node.create_publisher(TFMessage, graph.TF, INTERNAL_DEPTH) if settings.publish_tf else None
        self._message = OdometryMessage()
        self._message.header.frame_id = settings.odom_frame
        self._map_to_odom = TransformStamped(child_frame_id=settings.odom_frame)
        self._map_to_odom.header.frame_id = settings.map_frame
        self._map_to_odom.header.stamp = self._message.header.stamp
        self._odom_to_body = TransformStamped(header=self._message.header)
        self._links = TFMessage(
            transforms=[self._map_to_odom, self._odom_to_body] if settings.publish_map_tf else [self._odom_to_body]
        )

    def publish(self, odometry: Odometry, T_map_odom: Pose, body_frame: str) -> None:
        """Publish on whichever of the two topics has a subscriber."""
        message = self._message
        pose = self._message.pose.pose
        message.header.stamp.sec, message.header.stamp.nanosec = divmod(odometry.stamp_ns, SECOND_NS)
        message.child_frame_id = self._odom_to_body.child_frame_id = body_frame
        fill_pose(pose.position, pose.orientation, odometry.T_odom_body)
        if self._odometry.get_subscription_count():
            fill_vector(message.twist.twist.linear, odometry.twist[:3])
            fill_vector(message.twist.twist.angular, odometry.twist[3:])
            message.pose.covariance = symmetric(odometry.pose_covariance)
            message.twist.covariance = symmetric(odometry.twist_covariance)
            self._odometry.publish(message)
        if self._tf is not None and self._tf.get_subscription_count():
            fill_pose(self._map_to_odom.transform.translation, self._map_to_odom.transform.rotation, T_map_odom)
            fill_vector(self._odom_to_body.transform.translation, odometry.T_odom_body.t)
            self._odom_to_body.transform.rotation = pose.orientation
            self._tf.publish(self._links)
