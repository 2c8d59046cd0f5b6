"""The submap information filter of Kleinert and Stilla: each full window hands its later half to a new submap."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from vio_node.estimators.ekf.standstill import MAX_SPEED_SIGMA
from vio_node.estimators.interface import Estimate, Status
from vio_node.estimators.pose_reset import PoseReset
from vio_node.estimators.smoothing.association import ENDED
from vio_node.estimators.smoothing.factors.landmarks import Bundled
from vio_node.estimators.smoothing.graph import IMU_FACTOR_SCALE
from vio_node.estimators.smoothing.window import COST_TOLERANCE, Matches, Window
from vio_node.estimators.start import Start
from vio_node.estimators.vision.observations import Observations
from vio_node.geometry.rig import Rig
from vio_node.inertial.navigation import VELOCITY
from vio_node.inertial.samples import SECOND_NS, ImuSamples
from vio_node.settings import Settings
from vio_node.tracking.features import StereoFeatures

# The tracker's keyframes are a little closer than this. It marks none in the dark.
MAX_SPACING_NS = 3 * SECOND_NS // 10
# Anchors beyond the poses of the window. The oldest bundle ends to keep to it.
MAX_ANCHORS = 30
# One camera gives no pose until the way so far is known to this share, or to this length if it is at rest.
KNOWN_SHARE = 0.03
AT_REST_M = 0.002
MIN_WAIT_NS = SECOND_NS
MAX_WAIT_NS = 12 * SECOND_NS // 5
START_ITERATIONS = 8
START_TOLERANCE = 0.3


class Submaps(Window):
    """Keeps four poses a second. With one camera it gives no estimate until it has found the scale."""

    # The tracker's variances allow for errors that last through many frames, most of which are dropped here.
    variance_share = 0.4

    def __init__(
        self, rig: Rig, settings: Settings, frame_ns: int, imu: ImuSamples, start: Start | None = None
    ) -> None:
        start = start or Start.level(rig, settings, frame_ns, imu)
        # A velocity that is known gives the scale.
        scale_is_known = rig.is_stereo or start.navigation.covariance[VELOCITY, VELOCITY].max() < MAX_SPEED_SIGMA**2
        form = Bundled(start.calibration.T_imu_rectified)
        super().__init__(form, rig, settings, frame_ns, start, first_estimates=False)
        self.scale_is_known = scale_is_known
        self._tracking_since_ns = frame_ns
        self._pose_reset = PoseReset(start.navigation.T_world_imu, np.zeros((6, 6)))
        if not scale_is_known:
            self.iterations = START_ITERATIONS
            self.tolerance = START_TOLERANCE
            self.graph.imu_factor_scale = 1e9  # the IMU factors alone hold the scale, so none may count as an outlier

    def step(self, features: StereoFeatures, imu: ImuSamples) -> Estimate | None:
        """Take in a frame, later than the last. None means that the scale is not known yet."""
        estimate = super().step(features, imu)
        if self.scale_is_known or estimate is None:
            return estimate
        if estimate.status != Status.TRACKING:
            self._tracking_since_ns = features.stamp_ns
        travelled_m = np.linalg.norm(self.graph.values.pose(self.graph.newest).t)
        is_sure = self.local_covariance[:3, :3].trace() < (KNOWN_SHARE * travelled_m + AT_REST_M) ** 2
        if features.stamp_ns - self._tracking_since_ns < (MIN_WAIT_NS if is_sure else MAX_WAIT_NS):
            return None
        self.scale_is_known = True
        self.iterations = self.settings.iterations
        self.tolerance = COST_TOLERANCE
        self.graph.imu_factor_scale = IMU_FACTOR_SCALE
        # The world starts at the first pose that is given out.
        self.reset_pose(self._pose_reset)
        landmarks = estimate.landmarks.moved(self._pose_reset.move_from(estimate.navigation.T_world_imu))
        return replace(estimate, navigation=self._pose_reset.applied_to(estimate.navigation), landmarks=landmarks)

    def reset_pose(self, pose_reset: PoseReset) -> None:
        """Set the position and the heading now, or at the first estimate if that is still to come."""
        if self.scale_is_known:
            super().reset_pose(pose_reset)
        self._pose_reset = pose_reset

    def is_keyframe(self, features: StereoFeatures, seen: Observations, matches: Matches) -> bool:
        """Whether the tracker marked the frame, or the last keyframe has grown too old."""
        return features.keyframe or features.stamp_ns - self.graph.frames["frame_ns"][-2] >= MAX_SPACING_NS

    def make_room(self) -> None:
        """End the tracks that have grown too long, and drop the last frame unless it is a keyframe."""
        graph = self.graph
        if self.settings.track_frames:
            graph.landmarks["age"] += 1
            graph.landmarks["id"][graph.landmarks["age"] >= self.settings.track_frames] = ENDED
        if not graph.frames["keyframe"][-1]:
            if graph.origin == graph.newest:
                graph.move_origin(graph.newest - 1)
            graph.drop(np.arange(len(graph.frames)) == graph.newest)

    def starts_landmarks(self) -> bool:
        """Only a keyframe does, since a landmark needs a pose that stays as its anchor."""
        return bool(self.graph.frames["keyframe"][-1])

    def shrink(self) -> None:
        """When the submap is full, marginalise its older half and start the next at the first pose that is left."""
        graph = self.graph
        frames = graph.frames
        moving = np.flatnonzero(frames["moving"])
        if not frames["keyframe"][-1] or len(moving) < self.settings.submap_poses:
            return
        first = int(moving[len(moving) // 2])
        old = np.arange(len(frames)) < first
        anchors = graph.landmarks["anchor"]
        seen_from = graph.reprojections["frame"]
        seen_landmarks = graph.reprojections["landmark"]
        leaving = np.ones(len(anchors), bool)
        leaving[seen_landmarks[~old[seen_from]]] = False
        # What will not be seen again has nothing to gain by staying in the prior.
        in_view = np.isin(np.arange(len(anchors)), seen_landmarks[seen_from == graph.newest])
        leaving |= old[anchors] & ~in_view
        needed_anchors = np.unique(anchors[~leaving & old[anchors]])[-MAX_ANCHORS:]
        leaving |= old[anchors] & ~np.isin(anchors, needed_anchors)
        leaving_poses = old & (frames["frame_ns"] != self.since_ns)
        leaving_poses[needed_anchors] = False
        graph.move_origin(first)
        graph.marginalise(leaving_poses, old & frames["moving"], leaving, old[seen_from] | leaving[seen_landmarks])
        if self.settings.transformation_sigma:
            graph.loosen_border(self.settings.transformation_sigma)
