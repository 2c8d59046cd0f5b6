"""The keyframe window of Leutenegger et al.: a few recent frames, and keyframes of any age."""

from __future__ import annotations

import cv2
import numpy as np

from vio_node.estimators.observations import Observations
from vio_node.estimators.smoothing.landmarks import Homogeneous
from vio_node.estimators.smoothing.window import Window
from vio_node.estimators.start import Start
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array
from vio_node.geometry.rig import Rig
from vio_node.inertial.samples import SECOND_NS, ImuSamples
from vio_node.settings import Settings
from vio_node.tracking.features import StereoFeatures

MIN_FEATURES = 8
# After this long without a match, the keyframes are too loosely tied to the present to be of use.
FORGET_NS = SECOND_NS
# While the rig moves, a keyframe is also due once this share of the features is all that matches.
MOVING_SHARE, MOVED_M, TURNED_DEG = 0.93, 0.02, 2.0


class KeyframeWindow(Window):
    def __init__(
        self, rig: Rig, settings: Settings, frame_ns: int, imu: ImuSamples, start: Start | None = None
    ) -> None:
        super().__init__(
            Homogeneous(), True, rig, settings, frame_ns, start or Start.level(rig, settings, frame_ns, imu)
        )
        self._matched_ns = frame_ns

    def is_keyframe(self, features: StereoFeatures, seen: Observations, matches: Array, rows: Array) -> bool:
        """By the area that the matches with keyframes span. Their number counts too: a few can span it all."""
        views, usable = self.graph.views, seen.stereo | ~seen.stereo.any()
        rows = rows[np.isin(matches, views["landmark"][self.graph.frames["keyframe"][views["frame"]]])]
        if len(matches):
            self._matched_ns = features.stamp_ns
        if np.count_nonzero(usable) < MIN_FEATURES:
            return False
        # As angles, or the rim of a fisheye would be all that counts.
        points = np.arctan(seen.measured[:, :2]).astype(np.float32)
        share, keyframes = len(rows) / np.count_nonzero(usable), np.flatnonzero(self.graph.frames["keyframe"])
        if min(share, _area(points[rows]) / (_area(points[usable]) + 1e-9)) < self.settings.overlap:
            return True
        step = self.graph.values.pose(keyframes[-1]).inverse() @ self.graph.values.pose(-1)
        return bool(share < MOVING_SHARE) and bool(
            np.linalg.norm(step.t) > MOVED_M or rotations.angle_deg(step.R) > TURNED_DEG
        )

    def make_room(self) -> None:
        """`shrink` has."""

    def starts_landmarks(self) -> bool:
        return True

    def shrink(self) -> None:
        graph, frames = self.graph, self.graph.frames
        motions = frames["moving"] & (np.cumsum(frames["moving"][::-1])[::-1] >= self.settings.recent_frames)
        old = ~frames["moving"] | motions
        limit = self.settings.keyframes * (frames["frame_ns"][-1] - self._matched_ns < FORGET_NS)
        kept = frames["keyframe"] & old
        surplus = kept & (np.cumsum(kept[::-1])[::-1] > limit)
        if not old.any():
            return
        at, landmarks = graph.views["frame"], graph.views["landmark"]
        leaving = np.zeros(len(graph.landmarks), bool)
        leaving[landmarks[surplus[at]]] = True
        if limit and surplus.any():
            leaving[landmarks[at >= np.flatnonzero(frames["keyframe"])[-1]]] = False
        # Any other view from an old frame would tie a landmark that stays into the prior, and fill it in.
        used = leaving[landmarks] & kept[at]
        views = used | (~leaving[landmarks] & (~old | (kept & ~surplus))[at])
        graph.views, frames["keyframe"] = graph.views[views], frames["keyframe"] & ~surplus
        poses = old & ~frames["keyframe"] & (frames["frame_ns"] != self.since_ns)
        if poses[graph.origin] or surplus[graph.origin]:
            graph.move_origin(int(np.flatnonzero(frames["keyframe"] | ~old)[0]))
        graph.marginalise(poses, motions, leaving, used[views])


def _area(points: Array) -> float:
    return float(cv2.contourArea(cv2.convexHull(points))) if len(points) > 2 else 0.0
