"""Where the IMU sits on the robot, when a setting says so."""

from __future__ import annotations

import numpy as np

from vio_node.geometry.pose import Pose
from vio_node.io.messages import checked_pose
from vio_node.settings import OutputSettings


def mounting_of(settings: OutputSettings) -> Pose | None:
    """T_base_imu from `output.imu_in_base`, or None if that is empty."""
    if not settings.imu_in_base:
        return None
    try:
        values = [float(word) for word in settings.imu_in_base.replace(",", " ").strip("[]").split()]
    except ValueError:
        values = []
    return checked_pose(np.array(values), f"setting output.imu_in_base is {settings.imu_in_base!r}")
