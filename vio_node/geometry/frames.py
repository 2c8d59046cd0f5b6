"""A tree of fixed transforms, as on /tf_static."""

from __future__ import annotations

from vio_node.geometry.pose import Pose


class FrameTree:
    def __init__(self) -> None:
        self._parents: dict[str, tuple[str, Pose]] = {}

    def add(self, parent: str, child: str, T_parent_child: Pose) -> None:
        self._parents[child.lstrip("/")] = parent.lstrip("/"), T_parent_child

    def lookup(self, target: str, source: str) -> Pose | None:
        """T_target_source, if the two frames are connected."""
        (target_root, T_root_target), (source_root, T_root_source) = self._root(target), self._root(source)
        return T_root_target.inverse() @ T_root_source if target_root == source_root else None

    def _root(self, frame: str) -> tuple[str, Pose]:
        frame, pose = frame.lstrip("/"), Pose.identity()
        for _ in self._parents:  # bounded, so that a cycle cannot hang it
            if frame not in self._parents:
                break
            frame, T_parent_child = self._parents[frame]
            pose = T_parent_child @ pose
        return frame, pose
