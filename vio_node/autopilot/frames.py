"""From ROS's forward-left-up axes to an autopilot's forward-right-down ones, in the world and in the body."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vio_node.autopilot.control import ControlOdometry
from vio_node.geometry.arrays import Array
from vio_node.geometry.rotations import quaternion_of

# Half a turn about x.
SIGNS = np.array([1.0, -1.0, -1.0])
_SIX_SIGNS = np.tile(SIGNS, 2)


@dataclass(frozen=True)
class FrdOdometry:
    """As ControlOdometry, but for its axes. The quaternion is w, x, y, z."""

    position: Array
    quaternion: Array
    twist: Array
    pose_covariance: Array
    twist_covariance: Array

    @staticmethod
    def of(odometry: ControlOdometry) -> FrdOdometry:
        """The same motion."""
        x, y, z, w = quaternion_of(odometry.T_odom_body.R)
        both = np.outer(_SIX_SIGNS, _SIX_SIGNS)
        return FrdOdometry(
            position=SIGNS * odometry.T_odom_body.t,
            quaternion=np.array([w, x, -y, -z]),
            twist=_SIX_SIGNS * odometry.twist,
            pose_covariance=both * odometry.pose_covariance,
            twist_covariance=both * odometry.twist_covariance,
        )
