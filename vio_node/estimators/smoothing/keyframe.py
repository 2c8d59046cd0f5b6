"""The keyframe window of Leutenegger et al.: a few recent frames, and keyframes of any age."""

from __future__ import annotations

import cv2
import numpy as np

from vio_node.estimators.smoothing.association import can_start_landmark
from vio_node.estimators.smoothing.factors.landmarks import Homogeneous
from vio_node.estimators.smoothing.window import Matches, Window
from vio_node.estimators.start import Start
from vio_node.estimators.vision.observations import Observations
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
MOVING_SHARE = 0.93
MOVED_M = 0.02
TURNED_DEG = 2.0


class KeyframeWindow(Window):
    """Keeps the keyframes' poses and reprojections, and velocities and biases only for the latest frames."""

    def __init__(
        self, rig: Rig, settings: Settings, frame_ns: int, imu: ImuSamples, start: Start | None = None
    ) -> None:
        start = start or Start.level(rig, settings, frame_ns, imu)
        super().__init__(Homogeneous(), rig, settings, frame_ns, start, first_estimates=True)
        self._matched_ns = frame_ns

    def is_keyframe(self, features: StereoFeatures, seen: Observations, matches: Matches) -> bool:
        """Whether the matches with keyframes span too little of the view, or are too few: a few can span it all."""
        graph = self.graph
        if len(matches.landmarks):
            self._matched_ns = features.stamp_ns
        usable = can_start_landmark(seen)
        if np.count_nonzero(usable) < MIN_FEATURES:
            return False
        in_keyframes = graph.reprojections["landmark"][graph.frames["keyframe"][graph.reprojections["frame"]]]
        rows = matches.rows[np.isin(matches.landmarks, in_keyframes)]
        # As angles, or the rim of a fisheye would be all that counts.
        points = np.arctan(seen.measured[:, :2]).astype(np.float32)
        share = len(rows) / np.count_nonzero(usable)
        area_share = _area(points[rows]) / (_area(points[usable]) + 1e-9)
        if min(share, area_share) < self.settings.overlap:
            return True
        last_keyframe = np.flatnonzero(graph.frames["keyframe"])[-1]
        step = graph.values.pose(last_keyframe).inverse() @ graph.values.pose(graph.newest)
        moved = np.linalg.norm(step.t) > MOVED_M or rotations.angle_deg(step.R) > TURNED_DEG
        return bool(moved and share < MOVING_SHARE)

    def make_room(self) -> None:
        """Does nothing: `shrink` has already made room after the last frame."""

    def starts_landmarks(self) -> bool:
        """Every frame does."""
        return True

    def shrink(self) -> None:
        """Take velocity and biases from the frames that are no longer recent, and let go of the surplus poses."""
        graph = self.graph
        frames = graph.frames
        leaving_motions = frames["moving"] & (_count_from_end(frames["moving"]) >= self.settings.recent_frames)
        old = ~frames["moving"] | leaving_motions
        if not old.any():
            return
        limit = self.settings.keyframes if frames["frame_ns"][-1] - self._matched_ns < FORGET_NS else 0
        old_keyframes = frames["keyframe"] & old
        surplus = old_keyframes & (_count_from_end(old_keyframes) > limit)

        # A surplus keyframe takes with it the landmarks that the newest keyframe does not see.
        seen_from = graph.reprojections["frame"]
        seen_landmarks = graph.reprojections["landmark"]
        leaving = np.zeros(len(graph.landmarks), bool)
        leaving[seen_landmarks[surplus[seen_from]]] = True
        if limit and surplus.any():
            leaving[seen_landmarks[seen_from >= np.flatnonzero(frames["keyframe"])[-1]]] = False

        # Any other reprojection from an old frame is dropped: it would tie a landmark that stays into the prior.
        into_prior = leaving[seen_landmarks] & old_keyframes[seen_from]
        staying_frames = ~old | (old_keyframes & ~surplus)
        kept_reprojections = into_prior | (~leaving[seen_landmarks] & staying_frames[seen_from])
        graph.reprojections = graph.reprojections[kept_reprojections]
        frames["keyframe"] &= ~surplus
        leaving_poses = old & ~frames["keyframe"] & (frames["frame_ns"] != self.since_ns)
        if leaving_poses[graph.origin] or surplus[graph.origin]:
            graph.move_origin(int(np.flatnonzero(frames["keyframe"] | ~old)[0]))
        graph.marginalise(leaving_poses, leaving_motions, leaving, into_prior[kept_reprojections])


def _count_from_end(marked: Array) -> Array:
    """For each entry of a mask, how many are marked from there to the end."""
    return np.cumsum(marked[::-1])[::-1]


def _area(points: Array) -> float:
    return float(cv2.contourArea(cv2.convexHull(points))) if len(points) > 2 else 0.0
