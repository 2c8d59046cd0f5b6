"""The submap information filter of Kleinert and Stilla: each full window hands its later half to a new submap."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from vio_node.estimators.interface import Estimate, Status
from vio_node.estimators.observations import Observations
from vio_node.estimators.smoothing.graph import LINK_SCALE
from vio_node.estimators.smoothing.landmarks import Bundled
from vio_node.estimators.smoothing.window import Window
from vio_node.estimators.start import Start
from vio_node.geometry.arrays import Array
from vio_node.geometry.pose import Pose, level_move
from vio_node.geometry.rig import Rig
from vio_node.inertial.navigation import GAUGE
from vio_node.inertial.samples import SECOND_NS, ImuSamples
from vio_node.settings import Settings
from vio_node.tracking.features import StereoFeatures

# The tracker's keyframes are a little closer than this. It marks none in the dark.
MAX_SPACING_NS = 3 * SECOND_NS // 10
# Anchors beyond the poses of the window. The oldest bundle ends to keep to it.
MAX_ANCHORS = 30
# One camera gives no pose until the way so far is known to this share, or to this length if it is at rest.
KNOWN_SHARE, AT_REST_M = 0.03, 0.002
MIN_WAIT_NS, MAX_WAIT_NS = SECOND_NS, 12 * SECOND_NS // 5
START_ITERATIONS, START_TOLERANCE = 8, 0.3


class Submaps(Window):
    def __init__(
        self, rig: Rig, settings: Settings, frame_ns: int, imu: ImuSamples, start: Start | None = None
    ) -> None:
        scaled = rig.is_stereo or start is not None
        start = start or Start.level(rig, settings, frame_ns, imu)
        super().__init__(Bundled(start.calibration.T_imu_rectified), False, rig, settings, frame_ns, start)
        self._began_ns, self.scaled = frame_ns, scaled
        self._placement = start.navigation.T_world_imu, np.zeros((6, 6))
        self._usual_effort = self.iterations, self.tolerance
        if not self.scaled:
            self.iterations, self.tolerance = START_ITERATIONS, START_TOLERANCE
            self.graph.link_scale = 1e9

    def step(self, features: StereoFeatures, imu: ImuSamples) -> Estimate | None:
        estimate = super().step(features, imu)
        if self.scaled or estimate is None:
            return estimate
        if estimate.status != Status.TRACKING:
            self._began_ns = features.stamp_ns
        way, waited_ns = np.linalg.norm(self.graph.values.frames[-1, :3]), features.stamp_ns - self._began_ns
        known = self.local_covariance[:3, :3].trace() < (KNOWN_SHARE * way + AT_REST_M) ** 2
        if waited_ns < (MIN_WAIT_NS if known else MAX_WAIT_NS):
            return None
        self.scaled, (self.iterations, self.tolerance) = True, self._usual_effort
        self.graph.link_scale = LINK_SCALE
        self.place(*self._placement)
        return _placed(estimate, *self._placement)

    def place(self, T_world_imu: Pose, covariance: Array) -> None:
        if self.scaled:
            super().place(T_world_imu, covariance)
        self._placement = T_world_imu, covariance

    def is_keyframe(self, features: StereoFeatures, seen: Observations, matches: Array, rows: Array) -> bool:
        return features.keyframe or features.stamp_ns - self.graph.frames["frame_ns"][-2] >= MAX_SPACING_NS

    def make_room(self) -> None:
        """A frame between keyframes is there only until the next one comes."""
        frames = self.graph.frames
        if not frames["keyframe"][-1]:
            if self.graph.origin == len(frames) - 1:
                self.graph.move_origin(len(frames) - 2)
            self.graph.drop(np.arange(len(frames)) == len(frames) - 1)

    def starts_landmarks(self) -> bool:
        return bool(self.graph.frames["keyframe"][-1])

    def shrink(self) -> None:
        graph, frames = self.graph, self.graph.frames
        moving = np.flatnonzero(frames["moving"])
        if not frames["keyframe"][-1] or len(moving) < self.settings.submap_poses:
            return
        first = int(moving[len(moving) // 2])
        old, anchors = np.arange(len(frames)) < first, graph.landmarks["anchor"]
        at, landmarks = graph.views["frame"], graph.views["landmark"]
        leaving = np.ones(len(anchors), bool)
        leaving[landmarks[~old[at]]] = False
        # What will not be seen again has nothing to gain by staying in the prior.
        leaving |= old[anchors] & ~np.isin(np.arange(len(anchors)), landmarks[at == len(frames) - 1])
        needed = np.unique(anchors[~leaving & old[anchors]])[-MAX_ANCHORS:]
        leaving |= old[anchors] & ~np.isin(anchors, needed)
        poses = old & (frames["frame_ns"] != self.since_ns)
        poses[needed] = False
        graph.move_origin(first)
        graph.marginalise(poses, old & frames["moving"], leaving, old[at] | leaving[landmarks])


def _placed(estimate: Estimate, T_world_imu: Pose, covariance: Array) -> Estimate:
    state = estimate.navigation
    move, P = level_move(state.T_world_imu, T_world_imu), state.covariance.copy()
    P[3:6] = move.R @ P[3:6]
    P[:, 3:6] = P[:, 3:6] @ move.R.T
    P[GAUGE], P[:, GAUGE] = 0.0, 0.0
    P[np.ix_(GAUGE, GAUGE)] = covariance[np.ix_(GAUGE, GAUGE)]
    state = replace(state, T_world_imu=move @ state.T_world_imu, covariance=P)
    return replace(estimate, navigation=state, landmarks=estimate.landmarks.moved(move))
