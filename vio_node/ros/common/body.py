"""Which frame's pose is published, and where it sits on the IMU."""

from __future__ import annotations

from dataclasses import dataclass

from vio_node.geometry.frames import FrameTree
from vio_node.geometry.pose import Pose, level_move
from vio_node.ros.common.mounting import mounting_of
from vio_node.settings import OutputSettings, Settings


@dataclass(frozen=True)
class Body:
    """The child frame of `odom`."""

    frame: str
    T_imu_body: Pose

    @staticmethod
    def find(tree: FrameTree, imu_frame: str, settings: OutputSettings) -> Body:
        """The base frame, if the IMU is placed on it. Or else the root of the IMU's tree: a frame has one parent."""
        T_base_imu = mounting_of(settings) or tree.lookup(settings.base_frame, imu_frame)
        if T_base_imu is not None:
            return Body(settings.base_frame, T_base_imu.inverse())
        root = tree.root_of(imu_frame)
        if settings.imu_frames or root in (settings.odom_frame, settings.map_frame):
            root = imu_frame
        return Body(root, tree.lookup(imu_frame, root) or Pose.identity())


def origin_at(T_world_imu: Pose, T_imu_body: Pose, settings: Settings) -> Pose:
    """The level frame in which the body starts at the origin, given the IMU's first pose. A compass keeps its east."""
    if settings.output.imu_frames or (T_imu_body.matrix() == Pose.identity().matrix()).all():
        return Pose.identity()
    T_world_body = T_world_imu @ T_imu_body
    if settings.magnetometer.use:
        return Pose(Pose.identity().R, T_world_body.t)
    return level_move(Pose.identity(), T_world_body)
