"""Plain values from standard ROS messages, whether rclpy or rosbags made them."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from vio_node.errors import InputError
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array
from vio_node.geometry.frames import FrameTree
from vio_node.geometry.pose import Pose
from vio_node.inertial.intake import SplitImu
from vio_node.inertial.measurements import GnssFix, OdometryPose, WheelSpeed
from vio_node.inertial.samples import MAX_READING, SECOND_NS
from vio_node.settings import TopicSettings

# Odometry from elsewhere that comes faster than this is thinned.
MIN_ODOMETRY_PERIOD_NS = SECOND_NS // 26


def stamp_of(header: Any) -> int:
    """A header's stamp in nanoseconds."""
    return int(header.stamp.sec) * SECOND_NS + int(header.stamp.nanosec)


def vector_of(vector: Any) -> tuple[float, float, float]:
    """The x, y and z of a vector, a point or a quaternion."""
    return vector.x, vector.y, vector.z


def check_sample(stamp_ns: int, reading: Sequence[float], topic: str) -> None:
    """Raise InputError unless an IMU's stamp and its reading (6,) are sound."""
    if not all(abs(value) <= MAX_READING for value in reading):
        raise InputError(f"{topic}: a reading is not finite or is over {MAX_READING:g}")
    if stamp_ns < 0:
        raise InputError(f"{topic}: a stamp is negative")


def imu_rows(imu: Any, topic: str, names: TopicSettings, split: SplitImu) -> list[tuple[int, Array]]:
    """The whole samples that a message completes."""
    stamp_ns = stamp_of(imu.header)
    values = (*vector_of(imu.angular_velocity), *vector_of(imu.linear_acceleration))
    check_sample(stamp_ns, values, topic)
    reading = np.array(values)
    return split.add(topic == names.imu, stamp_ns, reading) if names.accel else [(stamp_ns, reading)]


def field_row(message: Any, topic: str) -> tuple[int, Array]:
    """A MagneticField message's stamp and field (3,), checked."""
    stamp_ns = stamp_of(message.header)
    reading = np.array(vector_of(message.magnetic_field))
    if stamp_ns < 0 or not (abs(reading) < 1e9).all():
        raise InputError(f"{topic}: a reading is not finite, or a stamp is negative")
    return stamp_ns, reading


def odometry_pose_of(odometry: Any, topic: str, T_imu_body: Pose) -> OdometryPose:
    """From a nav_msgs/Odometry, whose child frame is the body."""
    stamp_ns = stamp_of(odometry.header)
    variances = np.reshape(odometry.twist.covariance, (6, 6)).diagonal()
    if stamp_ns < 0 or np.isnan(variances).any():
        raise InputError(f"{topic}: a variance is not a number, or a stamp is negative")
    pose = pose_of(odometry.pose.pose.position, odometry.pose.pose.orientation, topic)
    return OdometryPose(stamp_ns, pose, np.clip(variances, 0, 1e6), T_imu_body)


def wheel_speed_of(message: Any, topic: str, tree: FrameTree, imu_frame: str, base_frame: str) -> WheelSpeed:
    """From an Odometry, a TwistWithCovarianceStamped or a TwistStamped. A twist that names no frame is the base's."""
    twist = getattr(message.twist, "twist", message.twist)
    values = twist.linear.x, twist.linear.y, twist.angular.z
    if stamp_of(message.header) < 0 or not all(abs(value) <= MAX_READING for value in values):
        raise InputError(f"{topic}: a speed is not finite or is over {MAX_READING:g}, or a stamp is negative")
    frame = getattr(message, "child_frame_id", message.header.frame_id) or base_frame
    T_imu_base = tree.lookup(imu_frame, frame) if imu_frame else None
    return WheelSpeed(stamp_of(message.header), *values, T_imu_base)


def fix_of(message: Any, topic: str, tree: FrameTree, imu_frame: str) -> GnssFix:
    """From a NavSatFix. An antenna that tf does not place is taken to be at the IMU."""
    if stamp_of(message.header) < 0:
        raise InputError(f"{topic}: a stamp is negative")
    place = np.array([message.latitude, message.longitude, message.altitude])
    place[~(abs(place) < 1e6) | (message.status.status < 0)] = np.nan
    east, north, up = np.reshape(message.position_covariance, (3, 3)).diagonal()
    variances = np.array([max(east, north), up])
    stated = (variances > 0) & (variances < 1e12) & (message.position_covariance_type > 0)
    T_imu_antenna = tree.lookup(imu_frame, message.header.frame_id) or Pose.identity()
    return GnssFix(stamp_of(message.header), place, np.sqrt(np.where(stated, variances, np.nan)), T_imu_antenna.t)


def pose_of(position: Any, orientation: Any, source: str) -> Pose:
    """A checked pose from a message's position and quaternion. `source` names it in an error."""
    return checked_pose(np.array([*vector_of(position), *vector_of(orientation), orientation.w]), source)


def add_transforms(tree: FrameTree, message: Any, topic: str) -> None:
    """Put a TFMessage's transforms into a tree."""
    for link in message.transforms:
        pose = pose_of(link.transform.translation, link.transform.rotation, f"{topic}: {link.child_frame_id}")
        tree.add(link.header.frame_id, link.child_frame_id, pose)


def add_sensor_links(tree: FrameTree, message: Any, topic: str, sensors: Collection[str]) -> None:
    """Put into a tree those of a /tf message's transforms that hold one of these sensors' frames to another.

    A ZED sends its fixed links there. Any other link on /tf may be one that moves, such as our own odometry.
    """
    frames = {frame.lstrip("/") for frame in sensors}
    for link in message.transforms:
        parent = link.header.frame_id.lstrip("/")
        child = link.child_frame_id.lstrip("/")
        # The links of one device share the start of their names, as zed_left_camera_frame and zed_imu_link do.
        of_device = any(_device(parent) == _device(child) == _device(frame) for frame in frames)
        if (of_device or {parent, child} <= frames) and not tree.has_parent(child):
            tree.add(parent, child, pose_of(link.transform.translation, link.transform.rotation, f"{topic}: {child}"))


def _device(frame: str) -> str:
    return frame.partition("_")[0]


def checked_pose(values: Array, source: str) -> Pose:
    """A pose from x, y, z, qx, qy, qz, qw. `source` names it in an error."""
    if len(values) != 7 or not (abs(values) < 1e9).all() or abs(np.linalg.norm(values[3:]) - 1) > 0.1:
        raise InputError(f"{source}: a pose needs a finite x y z and a unit quaternion qx qy qz qw")
    return Pose(rotations.from_quaternion(values[3:]), values[:3])
