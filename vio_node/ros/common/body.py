"""Which frame's pose is published, and where it sits on the IMU."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

from vio_node.geometry import floats
from vio_node.geometry.floats import PoseValues
from vio_node.geometry.frames import FrameTree
from vio_node.geometry.pose import Pose, level_move
from vio_node.io.mounting import mounting_of
from vio_node.settings import OutputSettings, Settings


@dataclass(frozen=True)
class Body:
    """The frame whose pose the messages give, and the `root` of its tf tree, which is the child of `odom`."""

    frame: str
    T_imu_body: Pose
    root: str = ""
    T_body_root: Pose = field(default_factory=Pose.identity)

    @staticmethod
    def find(tree: FrameTree, imu_frame: str, settings: OutputSettings) -> Body:
        """The base frame, if the IMU is placed on it. Or else the root of the IMU's tree."""
        ours = settings.odom_frame, settings.map_frame
        base = settings.base_frame
        T_base_imu = mounting_of(settings) or tree.lookup(base, imu_frame)
        if T_base_imu is not None:
            root = tree.root_of(base, below=ours)
            return Body(base, T_base_imu.inverse(), root, tree.lookup(base, root) or Pose.identity())
        root = imu_frame if settings.imu_frames else tree.root_of(imu_frame, below=ours)
        return Body(root, tree.lookup(imu_frame, root) or Pose.identity(), root)

    def root_at(self, pose: PoseValues) -> PoseValues:
        """The root's pose, given the body's."""
        return pose if self.root == self.frame else floats.composed(pose, self._links[0])

    def on_floor(self, pose: PoseValues) -> PoseValues:
        """The body's pose with the root level on the floor."""
        return floats.composed(floats.on_floor(self.root_at(pose)), self._links[1])

    @cached_property
    def _links(self) -> tuple[PoseValues, PoseValues]:
        return floats.values_of(self.T_body_root), floats.values_of(self.T_body_root.inverse())


def origin_at(T_world_imu: Pose, body: Body, settings: Settings) -> Pose:
    """The level frame in which the root starts at the origin, given the IMU's first pose. A compass keeps its east."""
    T_imu_root = body.T_imu_body @ body.T_body_root
    if settings.output.imu_frames or (T_imu_root.matrix() == Pose.identity().matrix()).all():
        return Pose.identity()
    T_world_root = T_world_imu @ T_imu_root
    if settings.magnetometer.use:
        return Pose(Pose.identity().R, T_world_root.t)
    return level_move(Pose.identity(), T_world_root)
