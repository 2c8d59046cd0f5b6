"""Between ControlOdometry and its message."""

from __future__ import annotations

import numpy as np

import vio_node.msg as msg
from vio_node.autopilot.control import FAILED, ControlOdometry
from vio_node.errors import InputError
from vio_node.io.messages import pose_of, stamp_of
from vio_node.ros import graph
from vio_node.ros.common import convert, displays

MAX_VALUE = 1e9


def control_message(odometry: ControlOdometry, frame: str) -> msg.ControlOdometry:
    """The message of an odometry in this frame."""
    return msg.ControlOdometry(
        header=convert.header(odometry.stamp_ns, frame),
        quality=odometry.quality,
        resets=odometry.resets,
        pose=convert.pose_message(odometry.T_odom_body),
        twist=odometry.twist,
        pose_covariance=displays.symmetric(odometry.pose_covariance),
        twist_covariance=displays.symmetric(odometry.twist_covariance),
    )


def control_of(message: msg.ControlOdometry) -> ControlOdometry:
    """The odometry in a message, or InputError if it is not sound."""
    stamp_ns = stamp_of(message.header)
    values = np.concatenate([message.twist, message.pose_covariance, message.twist_covariance])
    if not (abs(values).max() < MAX_VALUE and FAILED <= message.quality <= 100 and stamp_ns >= 0):
        raise InputError(f"{graph.CONTROL}: a value is out of range")
    pose = pose_of(message.pose.position, message.pose.orientation, graph.CONTROL)
    pose_covariance, twist_covariance = values[6:].reshape(2, 6, 6)
    return ControlOdometry(
        stamp_ns, pose, values[:6], pose_covariance, twist_covariance, message.quality, message.resets
    )
