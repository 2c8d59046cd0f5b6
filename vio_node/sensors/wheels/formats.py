"""The wheels' messages and log."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from vio_node.errors import InputError
from vio_node.geometry.arrays import Array
from vio_node.geometry.pose import Pose
from vio_node.inertial.samples import MAX_READING
from vio_node.io.messages import fill_vector
from vio_node.io.sensor_formats import LogFormat, MessageFormat, Mounts
from vio_node.io.text.columns import Column
from vio_node.io.text.units import SPEEDS, TURN_RATES
from vio_node.sensors.wheels.measurement import WheelSpeed
from vio_node.sensors.wheels.pose_check import PoseCheck


class WheelMessages(MessageFormat):
    """Odometry, TwistWithCovarianceStamped or TwistStamped. A twist that names no frame is the base's."""

    written_type = "geometry_msgs/TwistStamped"
    frame = "wheels"

    def __init__(self, topic: str) -> None:
        super().__init__(topic)
        self._poses = PoseCheck()

    def measurement_of(self, stamp_ns: int, message: Any, mounts: Mounts) -> WheelSpeed | None:
        twist = getattr(message.twist, "twist", message.twist)
        values = twist.linear.x, twist.linear.y, twist.angular.z
        if not all(abs(value) <= MAX_READING for value in values):
            raise InputError(f"{self.topic}: a speed is not finite or is over {MAX_READING:g}")
        frame = getattr(message, "child_frame_id", message.header.frame_id) or mounts.base_frame
        speed = WheelSpeed(stamp_ns, *values, mounts.T_imu(frame))
        return self._poses.checked(speed, message.pose.pose) if hasattr(message, "pose") else speed

    def fill(self, message: Any, speed: WheelSpeed) -> None:
        fill_vector(message.twist.linear, np.array([speed.forward, speed.sideways, 0.0]))
        message.twist.angular.z = float(speed.turn_rate)


class WheelLog(LogFormat):
    """Forward speed, sideways speed and turn rate."""

    titles = "v_x [m s^-1],v_y [m s^-1],w_z [rad s^-1]"
    columns = (
        Column(r"(v|vel|velocity|.*linear)x|v|vel|(forward|linear)?(speed|velocity)|forward|linear", 1e4, SPEEDS),
        Column(r"(v|vel|velocity|.*linear)y|(lateral|sideways)(speed|velocity)?", 1e4, SPEEDS, optional=True),
        Column(r"(w|omega|.*angular)z|w|omega|yawrate|turnrate|angular(speed|velocity)?", 1e4, TURN_RATES),
    )

    def measurement_of(self, stamp_ns: int, row: Array, T_imu_sensor: Pose | None) -> WheelSpeed:
        forward, sideways, turn_rate = np.nan_to_num(row).tolist()
        return WheelSpeed(stamp_ns, forward, sideways, turn_rate, T_imu_sensor)

    def row_of(self, speed: WheelSpeed) -> Sequence[float]:
        return speed.forward, speed.sideways, speed.turn_rate
