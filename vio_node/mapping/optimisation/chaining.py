"""Appends each keyframe to the graph, joined to the last by the odometry."""

from __future__ import annotations

import numpy as np

from vio_node.estimators.interface import Keyframe, RelativePose
from vio_node.estimators.pose_reset import unseen_motion
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array, mahalanobis, sandwich, transposed
from vio_node.geometry.chi2 import chi2_gate
from vio_node.geometry.pose import Pose, level_move, lever_arm_jacobian, turn_covariance
from vio_node.inertial.navigation import TILT
from vio_node.inertial.samples import SECOND_NS
from vio_node.mapping.store.atlas import NO_LOOP, Atlas

# An increment is never exact, not even at rest.
_FLOOR = np.diag(np.repeat([1e-4, 1e-5], 3) ** 2)
MIN_TILT_VARIANCE = 1e-8
BRIDGE_GATE = chi2_gate(6, 0.9988)
BRIDGE_SPEED = 1.0  # m/s, on top of what any restart allows
# The filter's corrections are shared among the increments of this time before them.
HINDSIGHT_NS = 10 * SECOND_NS
# A larger one is a move of the whole world, as when a compass finds north.
MAX_CORRECTION_SIGMAS = 30.0


class Chain:
    """All cameras' keyframes form one chain.

    `T_map_world` takes the estimator's frame into the map's. `start` is the first node since the last break.
    """

    def __init__(self) -> None:
        self.T_map_world = Pose.identity()
        self.start = 0
        self._last: Keyframe | None = None

    def append(self, atlas: Atlas, keyframe: Keyframe, was_placed: bool = False) -> RelativePose | None:
        """Add a keyframe's node. Returns its relative pose from the last node, or None if the odometry broke in
        between.
        """
        node = len(atlas.nodes)
        relative_pose = self._relative_pose_since_last(keyframe)
        if relative_pose is None:
            pose = self.T_map_world @ keyframe.T_world_camera
            self.start = node
        else:
            pose = atlas.pose(node - 1) @ relative_pose.T_then_now
            atlas.link(node - 1, node, relative_pose.T_then_now, relative_pose.covariance + _FLOOR)
        atlas.nodes.append(
            frame_ns=keyframe.frame_ns,
            R=pose.R,
            t=pose.t,
            up=keyframe.T_world_camera.R[2],
            tilt_variance=max(keyframe.tilt_variance, MIN_TILT_VARIANCE),
            head=keyframe.camera,
        )
        if relative_pose is not None and self._last is not None and not was_placed:
            self._share_correction(atlas, self._last, relative_pose, keyframe)
        self._last = keyframe
        return relative_pose

    def begin_at(self, T_map_world: Pose) -> None:
        """Break the chain, and put the next keyframe where this correction says."""
        self.T_map_world = T_map_world
        self._last = None

    def follow(self, atlas: Atlas) -> None:
        """Bring the correction up to date with the newest node. It never tilts."""
        if self._last is not None:
            self.T_map_world = level_move(self._last.T_world_camera, atlas.pose(-1))

    def _share_correction(self, atlas: Atlas, last: Keyframe, relative_pose: RelativePose, keyframe: Keyframe) -> None:
        """Where the filter's pose has moved by more than its relative pose, it has found an error in earlier
        increments.

        As a smoother would, give each a share by its covariance: after a coast, that gets nearly all.
        """
        nodes = atlas.nodes
        edges = atlas.edges.rows
        expected = last.T_world_camera @ relative_pose.T_then_now
        found = keyframe.T_world_camera
        correction = np.array([found.t - expected.t, rotations.log(found.R @ expected.R.T)])
        correction = (correction @ expected.R @ nodes["R"][-1].T).ravel()

        is_recent = nodes["frame_ns"][edges["b"]] > keyframe.frame_ns - HINDSIGHT_NS
        rows = np.flatnonzero((edges["loop"] == NO_LOOP) & (edges["a"] >= self.start) & is_recent)
        covariances = edges["covariance"][rows]
        levers = lever_arm_jacobian(nodes["t"][-1] - nodes["t"][edges["b"][rows]])
        jacobians = (levers.reshape(-1, 12, 3) @ nodes["R"][edges["a"][rows]]).reshape(-1, 6, 6)
        # A corrected tilt swings the whole path. That share is no increment's, and reaches the map through `up`.
        by_tilt = lever_arm_jacobian(nodes["t"][-1] - nodes["t"][self.start])[:, TILT]
        total = sandwich(jacobians, covariances).sum(axis=0) + last.tilt_variance * by_tilt @ by_tilt.T
        if mahalanobis(correction, total) > MAX_CORRECTION_SIGMAS**2:
            return
        shares = covariances @ transposed(jacobians) @ np.linalg.solve(total, correction)
        edges["t"][rows] += shares[:, :3]
        edges["R"][rows] = rotations.exp(shares[:, 3:]) @ edges["R"][rows]

    def _relative_pose_since_last(self, keyframe: Keyframe) -> RelativePose | None:
        last = self._last
        # Of the keyframes of one moment, the first camera's comes last.
        if last is None or (keyframe.frame_ns, -keyframe.camera) <= (last.frame_ns, -last.camera):
            return None
        if last.camera == 0 and keyframe.relative_pose.since_ns == last.frame_ns:
            return keyframe.relative_pose
        if last.camera != 0 and keyframe.relative_pose.since_ns == last.relative_pose.since_ns:
            return _rest_of(keyframe.relative_pose, last.relative_pose, last.frame_ns)
        # A keyframe was lost, or the estimator started again. Its poses bridge that, unless they were reset.
        step = last.T_world_camera.inverse() @ keyframe.T_world_camera
        covariance = unseen_motion(max(keyframe.frame_ns - last.frame_ns, SECOND_NS // 10), BRIDGE_SPEED)
        if keyframe.camera != last.camera:
            # Two cameras stand apart and look different ways, so only a reset, which starts at the origin, is a break.
            return (
                RelativePose(last.frame_ns, step, covariance)
                if keyframe.relative_pose.since_ns < keyframe.frame_ns
                else None
            )
        if mahalanobis(np.append(step.t, rotations.log(step.R)), covariance) < BRIDGE_GATE:
            return RelativePose(last.frame_ns, step, covariance)
        return None


def _rest_of(whole: RelativePose, first_part: RelativePose, since_ns: int) -> RelativePose:
    """The relative pose from the end of one to the end of a longer one, both from the same keyframe."""
    T_start_middle = first_part.T_then_now
    carried = sandwich(lever_arm_jacobian(whole.T_then_now.t - T_start_middle.t), first_part.covariance)
    covariance = turn_covariance(T_start_middle.R.T, _positive_part(whole.covariance - carried))
    return RelativePose(since_ns, T_start_middle.inverse() @ whole.T_then_now, covariance)


def _positive_part(symmetric: Array) -> Array:
    values, vectors = np.linalg.eigh(symmetric)
    return (vectors * np.maximum(values, 0.0)) @ vectors.T
