"""Another odometer's messages and log."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from vio_node.errors import InputError
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array
from vio_node.geometry.pose import Pose
from vio_node.inertial.measurements import OdometryPose
from vio_node.inertial.samples import SECOND_NS
from vio_node.io.messages import checked_pose, fill_pose, pose_of
from vio_node.io.sensor_formats import LogFormat, MessageFormat, Mounts
from vio_node.io.text.columns import TUM_POSE, Column
from vio_node.settings import OutputSettings

# Poses that come faster than this are thinned.
MIN_PERIOD_NS = SECOND_NS // 26
MAX_VARIANCE = 1e6
_TWIST = ("vx", "vy", "vz", "wx", "wy", "wz")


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
        return OdometryPose(stamp_ns, pose, np.clip(variances, 0, MAX_VARIANCE), T_imu_body)

    def fill(self, message: Any, pose: OdometryPose) -> None:
        message.header.frame_id = "odometry"
        message.child_frame_id = self.frame
        fill_pose(message.pose.pose.position, message.pose.pose.orientation, pose.T_odom_body)
        message.twist.covariance = np.diag(pose.twist_variances).ravel()


class OdometryLog(LogFormat):
    """The body's position and quaternion, and the variances of its twist."""

    titles = "x [m],y [m],z [m],qx,qy,qz,qw," + ",".join(f"var_{name}" for name in _TWIST)
    columns = (*TUM_POSE, *(Column(f"var(iance)?{name}", MAX_VARIANCE, optional=True) for name in _TWIST))
    min_period_ns = MIN_PERIOD_NS

    def measurement_of(self, stamp_ns: int, row: Array, T_imu_sensor: Pose | None) -> OdometryPose:
        pose = checked_pose(row[:7], f"the odometry at the stamp {stamp_ns}")
        variances = np.maximum(np.nan_to_num(row[7:]), 0.0)
        return OdometryPose(stamp_ns, pose, variances, T_imu_sensor or Pose.identity())

    def row_of(self, pose: OdometryPose) -> Sequence[float]:
        return *pose.T_odom_body.t, *rotations.quaternion_of(pose.T_odom_body.R), *pose.twist_variances
