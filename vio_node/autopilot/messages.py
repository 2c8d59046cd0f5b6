"""The MAVLink messages that we send."""

from __future__ import annotations

from typing import Any

import numpy as np
from pymavlink.dialects.v20 import common as mavlink

from vio_node.autopilot.control import ControlOdometry
from vio_node.autopilot.frames import FrdOdometry
from vio_node.geometry.geodesy import Datum

ODOMETRY_BYTES = 245
_UPPER = np.triu_indices(6)


def odometry_message(odometry: ControlOdometry, reset_counter: int) -> Any:
    """ODOMETRY in the one form that PX4 and ArduPilot both take."""
    frd = FrdOdometry.of(odometry)
    return mavlink.MAVLink_odometry_message(
        odometry.stamp_ns // 1000,
        mavlink.MAV_FRAME_LOCAL_FRD,
        mavlink.MAV_FRAME_BODY_FRD,
        *frd.position.tolist(),
        frd.quaternion.tolist(),
        *frd.twist.tolist(),
        frd.pose_covariance[_UPPER].tolist(),
        frd.twist_covariance[_UPPER].tolist(),
        reset_counter,
        mavlink.MAV_ESTIMATOR_TYPE_VIO,
        odometry.quality,
    )


def origin_message(system: int, origin: Datum, now_ns: int) -> Any:
    """SET_GPS_GLOBAL_ORIGIN, without which ArduPilot does not navigate where it has no receiver."""
    latitude = round(1e7 * origin.latitude_deg)
    longitude = round(1e7 * ((origin.longitude_deg + 180) % 360 - 180))
    height_mm = round(1e3 * origin.height_m)
    return mavlink.MAVLink_set_gps_global_origin_message(system, latitude, longitude, height_mm, now_ns // 1000)
