"""This run's keyframes as the map has them now, also those that were pruned from it."""

from __future__ import annotations

import numpy as np

from vio_node.estimators.interface import Keyframe
from vio_node.geometry.arrays import Array, apply, transposed
from vio_node.geometry.pose import Pose
from vio_node.geometry.table import Table
from vio_node.io.text.trajectories import Trajectory
from vio_node.mapping.store.atlas import Atlas

MAX_TRAIL_KEYFRAMES = 400_000  # over a day
_STEP = np.dtype(
    [("frame_ns", "i8"), ("camera", "u1"), ("number", "i8"), ("node", "i8"), ("R", "f8", (3, 3)), ("t", "f8", 3)]
)


class Trail:
    """Each keyframe's pose is held relative to a node."""

    def __init__(self) -> None:
        self._steps = Table(np.zeros(0, _STEP))

    def add(self, keyframe: Keyframe, number: int, node: int) -> None:
        """Append the run's keyframe of this number, which is this node."""
        self._steps.append(
            frame_ns=keyframe.frame_ns, camera=keyframe.camera, number=number, node=node, R=np.eye(3), t=0.0
        )

    def prune(self, atlas: Atlas, keep: Array) -> None:
        """Before the atlas is pruned to the nodes in `keep`: hang each pose on a place that its node saw, or on an
        earlier node.
        """
        steps = self._steps[-MAX_TRAIL_KEYFRAMES:].copy()
        nodes = atlas.nodes
        loops = atlas.loops()[::-1]
        heirs = np.arange(len(keep))
        heirs[~keep] = -1
        lost = loops[~keep[loops["b"]]]
        heirs[lost["b"]] = lost["a"]
        heirs = heirs[np.maximum.accumulate(np.where(heirs >= 0, np.arange(len(keep)), 0))]
        old = steps["node"]
        new = heirs[steps["node"]]
        parts = atlas.parts()
        back = transposed(nodes["R"][new])
        steps["t"] = apply(back, apply(nodes["R"][old], steps["t"]) + nodes["t"][old] - nodes["t"][new])
        steps["R"] = back @ nodes["R"][old] @ steps["R"]
        same_part = parts[old] == parts[new]
        steps["node"] = (np.cumsum(keep) - 1)[new]
        self._steps = Table(steps[same_part])

    def poses(self, atlas: Atlas) -> Trajectory:
        """T_map_camera under the images' stamps, of the first camera's keyframes that are joined to the map's frame."""
        return _poses(atlas, self._steps[self._steps["camera"] == 0])[0]

    def numbered(self, atlas: Atlas, numbers: Array) -> dict[int, Pose]:
        """T_map_camera of those of these keyframes that are joined to the map's frame."""
        poses, joined = _poses(atlas, self._steps[np.isin(self._steps["number"], numbers)])
        return {number: poses.pose(row) for row, number in enumerate(joined.tolist())}


def _poses(atlas: Atlas, steps: Array) -> tuple[Trajectory, Array]:
    """The poses and the numbers of the steps that are joined to the map's frame."""
    steps = steps[atlas.parts()[steps["node"]] == 0]
    nodes = atlas.nodes[steps["node"]]
    positions = apply(nodes["R"], steps["t"]) + nodes["t"]
    return Trajectory(steps["frame_ns"], positions, nodes["R"] @ steps["R"]), steps["number"]
