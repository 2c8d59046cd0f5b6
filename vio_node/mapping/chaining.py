"""Appends each keyframe to the graph, joined to the last by the odometry."""

from __future__ import annotations

import numpy as np

from vio_node.estimators.keyframes import Keyframe
from vio_node.estimators.supervisor import unseen_motion
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array, mahalanobis
from vio_node.geometry.pose import Pose, level_move
from vio_node.inertial.samples import SECOND_NS
from vio_node.mapping.atlas import Atlas

# An increment is never exact, not even at rest.
_FLOOR = np.diag(np.repeat([1e-4, 1e-5], 3) ** 2)
MIN_TILT_VARIANCE = 1e-8
BRIDGE_GATE = 22.0
BRIDGE_SPEED = 1.0  # m/s, on top of what any restart allows
# After a coast this loose, the filter goes on correcting it for a while.
COAST_M, SETTLING_NS = 0.05, 3 * SECOND_NS


class Chain:
    """`T_map_world` takes the estimator's frame into the map's. `start` is the first node since the last break."""

    def __init__(self) -> None:
        self.T_map_world = Pose.identity()
        self.start = 0
        self._last: Keyframe | None = None
        self._coast: tuple[int, int] | None = None  # its edge, and when it ended

    def append(self, atlas: Atlas, keyframe: Keyframe) -> None:
        node, link, pose = len(atlas.nodes), self._link(keyframe), self.T_map_world @ keyframe.T_world_camera
        if link is None:
            self.start, self._coast = node, None
        else:
            atlas.link(node - 1, node, link[0], link[1] + _FLOOR)
            pose = atlas.pose(node - 1) @ link[0]
        atlas.nodes.append(
            frame_ns=keyframe.frame_ns, R=pose.R, t=pose.t, up=keyframe.T_world_camera.R[2],
            tilt_variance=max(keyframe.tilt_variance, MIN_TILT_VARIANCE),
        )  # fmt: skip
        if link is not None and link[1][:3, :3].trace() > COAST_M**2:
            self._coast = len(atlas.edges) - 1, keyframe.frame_ns
        elif self._coast is not None and keyframe.frame_ns - self._coast[1] < SETTLING_NS:
            shift, edge = self.T_map_world.apply(keyframe.T_world_camera.t) - pose.t, atlas.edges[self._coast[0]]
            edge["t"] += shift @ atlas.nodes["R"][edge["a"]]
            atlas.nodes["t"][edge["b"] :] += shift
        self._last = keyframe

    def settle(self) -> None:
        """Leave the last coast as it is: a loop knows better, or the edges have been renumbered."""
        self._coast = None

    def follow(self, atlas: Atlas) -> None:
        """Bring the correction up to date with the newest node. It never tilts."""
        if self._last is not None:
            self.T_map_world = level_move(self._last.T_world_camera, atlas.pose(-1))

    def _link(self, keyframe: Keyframe) -> tuple[Pose, Array] | None:
        last, travel = self._last, keyframe.travel
        if last is None or keyframe.frame_ns <= last.frame_ns:
            return None
        if travel.since_ns == last.frame_ns:
            return travel.T_then_now, travel.covariance
        # A keyframe was lost, or the estimator started again. Its poses bridge that, unless they were reset.
        step = last.T_world_camera.inverse() @ keyframe.T_world_camera
        covariance = unseen_motion(keyframe.frame_ns - last.frame_ns, BRIDGE_SPEED)
        return (
            (step, covariance)
            if mahalanobis(np.append(step.t, rotations.log(step.R)), covariance) < BRIDGE_GATE
            else None
        )
