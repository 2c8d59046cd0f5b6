"""Plain values from standard ROS messages, whether rclpy or rosbags made them."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np

from vio_node.errors import InputError
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array
from vio_node.geometry.frames import FrameTree
from vio_node.geometry.pose import Pose
from vio_node.inertial.intake import SplitImu
from vio_node.inertial.samples import MAX_READING, SECOND_NS
from vio_node.settings import TopicSettings

_WORLD_FRAME = re.compile(r"(^|[/_])(odom|map|world|earth)(_[a-z]+)?$")


def stamp_of(header: Any) -> int:
    """A header's stamp in nanoseconds."""
    return int(header.stamp.sec) * SECOND_NS + int(header.stamp.nanosec)


def vector_of(vector: Any) -> tuple[float, float, float]:
    """The x, y and z of a vector, a point or a quaternion."""
    return vector.x, vector.y, vector.z


def fill_vector(target: Any, values: Array) -> None:
    """Set the x, y and z of a message's vector or point."""
    target.x, target.y, target.z = values.tolist()


def fill_pose(position: Any, orientation: Any, pose: Pose) -> None:
    """Set a message's position and quaternion."""
    fill_vector(position, pose.t)
    orientation.x, orientation.y, orientation.z, orientation.w = rotations.quaternion_of(pose.R)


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


def pose_of(position: Any, orientation: Any, source: str) -> Pose:
    """A checked pose from a message's position and quaternion. `source` names it in an error."""
    return checked_pose(np.array([*vector_of(position), *vector_of(orientation), orientation.w]), source)


def add_transforms(tree: FrameTree, message: Any, topic: str) -> None:
    """Put the transforms of a message on /tf_static into a tree."""
    for parent, child, pose in _sound_links(tree, message, topic):
        tree.add(parent, child, pose)


def add_repeated_links(tree: FrameTree, message: Any, topic: str, sensors: Collection[str]) -> None:
    """Put the transforms of a message on /tf into a tree, but for those that place the robot in the world.

    A link that holds one of these sensors' frames to another is fixed, as a ZED's are. Any other may be a joint.
    """
    frames = {frame.lstrip("/") for frame in sensors}
    for parent, child, pose in _sound_links(tree, message, topic):
        if _WORLD_FRAME.search(parent):
            continue
        # The links of one device share the start of their names, as zed_left_camera_frame and zed_imu_link do.
        of_device = any(_device(parent) == _device(child) == _device(frame) for frame in frames)
        if (of_device or {parent, child} <= frames) and not tree.has_parent(child):
            tree.add(parent, child, pose)
        else:
            tree.add_if_still(parent, child, pose)


def _sound_links(tree: FrameTree, message: Any, topic: str) -> Iterator[tuple[str, str, Pose]]:
    """Each link's parent, child and pose. Like tf2, it passes over one that is no pose, and the tree tells of it."""
    for link in message.transforms:
        parent = link.header.frame_id.lstrip("/")
        child = link.child_frame_id.lstrip("/")
        try:
            pose = pose_of(link.transform.translation, link.transform.rotation, "it is passed over")
        except InputError as error:
            tree.passed_over[child] = f"{topic} has a broken link from {parent[:60]!r} to {child[:60]!r}, so {error}"
            continue
        if parent and child and parent != child:
            yield parent, child, pose


def _device(frame: str) -> str:
    return frame.partition("_")[0]


def checked_pose(values: Array, source: str) -> Pose:
    """A pose from x, y, z, qx, qy, qz, qw. `source` names it in an error."""
    if len(values) != 7 or not (abs(values) < 1e9).all() or abs(np.linalg.norm(values[3:]) - 1) > 0.1:
        raise InputError(f"{source}: a pose needs a finite x y z and a unit quaternion qx qy qz qw")
    return Pose(rotations.from_quaternion(values[3:]), values[:3])
