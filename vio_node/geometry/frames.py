"""A tree of fixed transforms, as on /tf_static."""

from __future__ import annotations

from collections.abc import Container

from vio_node.geometry.pose import Pose


class FrameTree:
    """Named frames, each fixed to one parent."""

    def __init__(self) -> None:
        self._parents: dict[str, tuple[str, Pose]] = {}

    def add(self, parent: str, child: str, T_parent_child: Pose) -> None:
        """Fix a frame to its parent, in place of any parent that it had."""
        self._parents[child.lstrip("/")] = parent.lstrip("/"), T_parent_child

    def lookup(self, target: str, source: str) -> Pose | None:
        """T_target_source, if the two frames are connected."""
        target_root, T_root_target = self._root(target)
        source_root, T_root_source = self._root(source)
        if target_root != source_root:
            return None
        return T_root_target.inverse() @ T_root_source

    def root_of(self, frame: str, below: Container[str] = ()) -> str:
        """The frame's first ancestor that has no parent, or one of those `below`; the frame itself if it is such."""
        return self._root(frame, below)[0]

    def parent_of(self, frame: str) -> str | None:
        """The frame that another is fixed to, if there is one."""
        return self._parents[frame][0] if frame in self._parents else None

    def has_parent(self, frame: str) -> bool:
        """Whether a frame is fixed to another."""
        return frame.lstrip("/") in self._parents

    def _root(self, frame: str, below: Container[str] = ()) -> tuple[str, Pose]:
        frame = frame.lstrip("/")
        pose = Pose.identity()
        for _ in self._parents:  # bounded, so that a cycle cannot hang it
            if frame not in self._parents or self._parents[frame][0] in below:
                break
            frame, T_parent_child = self._parents[frame]
            pose = T_parent_child @ pose
        return frame, pose
