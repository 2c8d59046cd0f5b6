"""A tree of fixed transforms, as tf has them."""

from __future__ import annotations

from collections.abc import Container, Mapping

import numpy as np

from vio_node.geometry.pose import Pose

Links = Mapping[str, tuple[str, Pose]]  # each child's parent, and its pose in that
STILL = 1e-4  # metres or radians


class FrameTree:
    """Named frames, each fixed to one parent. `passed_over` says why a child's link could not be used."""

    def __init__(self) -> None:
        self._parents: dict[str, tuple[str, Pose]] = {}
        self._still: dict[str, tuple[str, Pose]] = {}
        self._moving: set[str] = set()
        self.passed_over: dict[str, str] = {}

    def add(self, parent: str, child: str, T_parent_child: Pose) -> None:
        """Fix a frame to its parent, in place of any parent that it had."""
        self._parents[child.lstrip("/")] = parent.lstrip("/"), T_parent_child

    def add_if_still(self, parent: str, child: str, T_parent_child: Pose) -> None:
        """Take a link that is sent again and again. Lookups fall back on it until it is seen to move."""
        child = child.lstrip("/")
        if child in self._moving:
            return
        _, first = self._still.setdefault(child, (parent.lstrip("/"), T_parent_child))
        if not np.allclose(first.matrix(), T_parent_child.matrix(), rtol=0, atol=STILL):
            del self._still[child]
            self._moving.add(child)

    def lookup(self, target: str, source: str) -> Pose | None:
        """T_target_source, if the two frames are connected."""
        for links in (self._parents, {**self._still, **self._parents}) if self._still else (self._parents,):
            target_root, T_root_target = _root(links, target)
            source_root, T_root_source = _root(links, source)
            if target_root == source_root:
                return T_root_target.inverse() @ T_root_source
        return None

    def root_of(self, frame: str, below: Container[str] = ()) -> str:
        """The frame's first ancestor that has no parent, or one of those `below`; the frame itself if it is such."""
        return _root(self._parents, frame, below)[0]

    def parent_of(self, frame: str) -> str | None:
        """The frame that another is fixed to, if there is one."""
        return self._parents[frame][0] if frame in self._parents else None

    def has_parent(self, frame: str) -> bool:
        """Whether a frame is fixed to another."""
        return frame.lstrip("/") in self._parents


def _root(links: Links, frame: str, below: Container[str] = ()) -> tuple[str, Pose]:
    frame = frame.lstrip("/")
    pose = Pose.identity()
    for _ in links:  # bounded, so that a cycle cannot hang it
        if frame not in links or links[frame][0] in below:
            break
        frame, T_parent_child = links[frame]
        pose = T_parent_child @ pose
    return frame, pose
