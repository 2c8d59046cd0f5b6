"""The player's wheels, receiver and odometry, with their mountings on /tf_static."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from geometry_msgs.msg import TransformStamped, TwistStamped
from nav_msgs.msg import Odometry
from rclpy.node import Node
from sensor_msgs.msg import NavSatFix
from tf2_msgs.msg import TFMessage

from vio_node.geometry.pose import Pose
from vio_node.inertial.measurements import GnssFix, Measurement, OdometryPose, WheelSpeed
from vio_node.ros import graph
from vio_node.ros.common import convert
from vio_node.ros.common.base import LATEST
from vio_node.settings import OutputSettings, TopicSettings


class AidPlayer:
    """`settle` is called after a new mounting, which must reach the nodes before the first message that needs it."""

    def __init__(self, node: Node, topics: TopicSettings, settle: Callable[[], None]) -> None:
        kinds = {"wheels": TwistStamped, "gnss": NavSatFix, "odometry": Odometry}
        named = topics.named()
        self.publishers = {
            name: node.create_publisher(kind, named[name], 1000) for name, kind in kinds.items() if name in named
        }
        self._static = node.create_publisher(TFMessage, graph.TF_STATIC, LATEST)
        self._links: dict[str, TransformStamped] = {}
        self._settle = settle

    def send(self, measurement: Measurement) -> None:
        """Publish a measurement as its driver would."""
        if isinstance(measurement, WheelSpeed):
            self._send_twist(measurement)
        elif isinstance(measurement, GnssFix):
            self._send_fix(measurement)
        elif isinstance(measurement, OdometryPose):
            self._send_odometry(measurement)

    def _send_twist(self, speed: WheelSpeed) -> None:
        if speed.T_imu_base is not None:
            self._mount("wheels", speed.T_imu_base)
        message = TwistStamped(header=convert.header(speed.stamp_ns, "wheels"))
        convert.fill_vector(message.twist.linear, np.array([speed.forward, speed.sideways, 0.0]))
        message.twist.angular.z = float(speed.turn_rate)
        self.publishers["wheels"].publish(message)

    def _send_fix(self, fix: GnssFix) -> None:
        self._mount("antenna", Pose(np.eye(3), fix.antenna))
        message = NavSatFix(header=convert.header(fix.stamp_ns, "antenna"))
        message.status.status = message.status.STATUS_FIX if fix.is_usable else message.status.STATUS_NO_FIX
        message.latitude, message.longitude, message.altitude = fix.place.tolist()
        message.position_covariance = np.diag(np.nan_to_num(fix.sigma_m[[0, 0, 1]]) ** 2).ravel()
        message.position_covariance_type = NavSatFix.COVARIANCE_TYPE_DIAGONAL_KNOWN
        self.publishers["gnss"].publish(message)

    def _send_odometry(self, pose: OdometryPose) -> None:
        self._mount(OutputSettings.base_frame, pose.T_imu_body)
        message = Odometry(header=convert.header(pose.stamp_ns, "odometry"), child_frame_id=OutputSettings.base_frame)
        message.pose.pose = convert.pose_message(pose.T_odom_body)
        message.twist.covariance = np.diag(pose.twist_variances).ravel()
        self.publishers["odometry"].publish(message)

    def _mount(self, frame: str, T_imu_frame: Pose) -> None:
        if frame in self._links:
            return
        # The base is the IMU's parent, since odom will be the base's.
        is_base = frame == OutputSettings.base_frame
        parent, child = (frame, "imu") if is_base else ("imu", frame)
        link = TransformStamped(header=convert.header(0, parent), child_frame_id=child)
        pose = T_imu_frame.inverse() if is_base else T_imu_frame
        convert.fill_pose(link.transform.translation, link.transform.rotation, pose)
        self._links[frame] = link
        self._static.publish(TFMessage(transforms=list(self._links.values())))
        self._settle()
