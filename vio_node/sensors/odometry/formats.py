"""Another odometer's messages."""

from __future__ import annotations

from typing import Any

import numpy as np

from vio_node.errors import InputError
from vio_node.geometry.pose import Pose
from vio_node.inertial.measurements import OdometryPose
from vio_node.inertial.samples import SECOND_NS
from vio_node.io.messages import fill_pose, pose_of
from vio_node.io.sensor_formats import MessageFormat, Mounts
from vio_node.settings import OutputSettings

# Poses that come faster than this are thinned.
MIN_PERIOD_NS = SECOND_NS // 26


class OdometryMessages(MessageFormat):
    """Odometry, whose child frame is the body."""

    written_type = "nav_msgs/Odometry"
    frame = OutputSettings.base_frame
    _last_ns = -1

    def measurement_of(self, stamp_ns: int, message: Any, mounts: Mounts) -> OdometryPose | None:
        if abs(stamp_ns - self._last_ns) < MIN_PERIOD_NS:
            return None
        variances = np.reshape(message.twist.covariance, (6, 6)).diagonal()
        if np.isnan(variances).any():
            raise InputError(f"{self.topic}: a variance is not a number")
        pose = pose_of(message.pose.pose.position, message.pose.pose.orientation, self.topic)
        self._last_ns = stamp_ns
        T_imu_body = mounts.T_imu(message.child_frame_id) or Pose.identity()
        return OdometryPose(stamp_ns, pose, np.clip(variances, 0, 1e6), T_imu_body)

    def fill(self, message: Any, pose: OdometryPose) -> None:
        message.header.frame_id = "odometry"
        message.child_frame_id = self.frame
        fill_pose(message.pose.pose.position, message.pose.pose.orientation, pose.T_odom_body)
        message.twist.covariance = np.diag(pose.twist_variances).ravel()
