"""Appends each keyframe to the graph, joined to the last by the odometry."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vio_node.estimators.interface import Travel
from vio_node.estimators.keyframes import Keyframe
from vio_node.estimators.placement import unseen_motion
from vio_node.geometry import rotations
from vio_node.geometry.arrays import mahalanobis
from vio_node.geometry.chi2 import chi2_gate
from vio_node.geometry.pose import Pose, level_move
from vio_node.inertial.samples import SECOND_NS
from vio_node.mapping.atlas import Atlas

# An increment is never exact, not even at rest.
_FLOOR = np.diag(np.repeat([1e-4, 1e-5], 3) ** 2)
MIN_TILT_VARIANCE = 1e-8
BRIDGE_GATE = chi2_gate(6, 0.9988)
BRIDGE_SPEED = 1.0  # m/s, on top of what any restart allows
# After a coast this loose, the filter goes on correcting it for a while.
COAST_M = 0.05
SETTLING_NS = 3 * SECOND_NS


@dataclass(frozen=True)
class _Coast:
    edge: int
    ended_ns: int


class Chain:
    """`T_map_world` takes the estimator's frame into the map's. `start` is the first node since the last break."""

    def __init__(self) -> None:
        self.T_map_world = Pose.identity()
        self.start = 0
        self._last: Keyframe | None = None
        self._coast: _Coast | None = None

    def append(self, atlas: Atlas, keyframe: Keyframe) -> None:
        """Add a keyframe's node, and its edge from the last one unless the odometry broke in between."""
        node = len(atlas.nodes)
        travel = self._travel_since_last(keyframe)
        if travel is None:
            pose = self.T_map_world @ keyframe.T_world_camera
            self.start = node
            self._coast = None
        else:
            pose = atlas.pose(node - 1) @ travel.T_then_now
            atlas.link(node - 1, node, travel.T_then_now, travel.covariance + _FLOOR)
        atlas.nodes.append(
            frame_ns=keyframe.frame_ns,
            R=pose.R,
            t=pose.t,
            up=keyframe.T_world_camera.R[2],
            tilt_variance=max(keyframe.tilt_variance, MIN_TILT_VARIANCE),
        )
        if travel is not None and travel.covariance[:3, :3].trace() > COAST_M**2:
            self._coast = _Coast(len(atlas.edges) - 1, keyframe.frame_ns)
        elif self._coast is not None and keyframe.frame_ns - self._coast.ended_ns < SETTLING_NS:
            # What the filter has corrected since belongs to the coast.
            shift = self.T_map_world.apply(keyframe.T_world_camera.t) - pose.t
            edge = atlas.edges[self._coast.edge]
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

    def _travel_since_last(self, keyframe: Keyframe) -> Travel | None:
        last = self._last
        if last is None or keyframe.frame_ns <= last.frame_ns:
            return None
        if keyframe.travel.since_ns == last.frame_ns:
            return keyframe.travel
        # A keyframe was lost, or the estimator started again. Its poses bridge that, unless they were reset.
        step = last.T_world_camera.inverse() @ keyframe.T_world_camera
        covariance = unseen_motion(keyframe.frame_ns - last.frame_ns, BRIDGE_SPEED)
        if mahalanobis(np.append(step.t, rotations.log(step.R)), covariance) < BRIDGE_GATE:
            return Travel(last.frame_ns, step, covariance)
        return None
