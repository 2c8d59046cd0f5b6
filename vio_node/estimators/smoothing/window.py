"""One frame of an optimising estimator, whichever frames it keeps."""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from vio_node.estimators.ekf.standstill import STILL_SPEED_SIGMA
from vio_node.estimators.interface import MIN_CONSENSUS, MIN_TRACKING_INLIERS, Estimate, Landmarks, Status
from vio_node.estimators.pose_reset import PoseReset
from vio_node.estimators.smoothing.association import ENDED, Candidates, start_landmarks
from vio_node.estimators.smoothing.beginning import CERTAIN, first_graph
from vio_node.estimators.smoothing.factors import preintegration
from vio_node.estimators.smoothing.factors.landmarks import PointForm
from vio_node.estimators.smoothing.factors.preintegration import IMU_FACTOR_GYRO_BIAS, IMU_FACTOR_TIME_OFFSET
from vio_node.estimators.smoothing.factors.values import (
    GLOBAL_ATTITUDE,
    GLOBAL_POSE,
    STEREO_ROTATION,
    TIME_OFFSET,
    columns_of,
    frame_states,
)
from vio_node.estimators.smoothing.graph import REPROJECTION_SCALE
from vio_node.estimators.smoothing.readout import Readout
from vio_node.estimators.smoothing.solver import System
from vio_node.estimators.smoothing.timing import OffsetExcitation
from vio_node.estimators.smoothing.trust import WINDOW_DOUBT, drift_covariance
from vio_node.estimators.start import NOMINAL_BASELINE_M, Start
from vio_node.estimators.vision.gate import adapted_noise, feature_gate
from vio_node.estimators.vision.observations import EPIPOLAR_AXES, Observations
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array, diagonal_covariance, sandwich, squared_norm
from vio_node.geometry.pose import turn_covariance
from vio_node.geometry.rig import Rig
from vio_node.inertial.integration import RATE_SPAN_NS, ProcessNoise, integrate, reading_at
from vio_node.inertial.navigation import GAUGE, POSE, POSITION, VELOCITY, local_motion
from vio_node.inertial.samples import SECOND_NS, ImuSamples, nanoseconds
from vio_node.settings import Settings
from vio_node.tracking.features import StereoFeatures

# Of the velocity that the IMU may have missed in a frame when it is in doubt, in m/s.
MISSED_SPEED_SIGMA = 0.1
# The solver stops when a step gains less χ² than this.
COST_TOLERANCE = 3.0
# A prediction that misses by this χ² is first put right under a loss that is as wide.
FAR_OFF = 50.0
FAR_OFF_ITERATIONS = 6
# An IMU factor is integrated again when its correction for the gyro's bias, or the time offset, has changed this much.
REINTEGRATE_RAD = 1e-3
REINTEGRATE_S = 5e-4
# A residual after the solve shows only this share of its noise's variance.
VISIBLE_SHARE = 2 / 3
# Until one camera has found its scale, nothing is rejected, and reprojections count for less: fitted closely, the first
# few would lead into a wrong minimum.
FIRST_NOISE_SCALE = 30.0


@dataclass(frozen=True)
class Matches:
    """The newest frame's features that show a landmark of the graph, and passed the gate."""

    landmarks: Array  # indices in the graph
    rows: Array  # in the frame's observations
    followed: int  # how many were tested whose feature was in the last frame too
    misfit: float  # the median χ² that the pose has to explain
    imu_in_doubt: bool


@dataclass(frozen=True)
class Solution:
    """What a frame's solve leaves."""

    system: System
    inliers: Array  # the matched landmarks that fit
    failure: str = ""  # why the frame fell back on the IMU, if it did


class Window(ABC):
    """A graph whose newest frame is the present one. A subclass decides which of the older ones stay."""

    variance_share = 1.0  # multiplies the variances that the tracker claims

    def __init__(
        self, form: PointForm, rig: Rig, settings: Settings, frame_ns: int, start: Start, first_estimates: bool
    ) -> None:
        self.graph = first_graph(start, frame_ns, form, rig.baseline_m or NOMINAL_BASELINE_M, first_estimates)
        self.settings = settings.smoothing
        self.since_ns = frame_ns  # the frame from which the relative pose counts
        self.iterations = self.settings.iterations
        self.tolerance = COST_TOLERANCE
        self.scale_is_known = True
        self.local_covariance = np.zeros((6, 6))  # of the newest pose in the strapdown frame
        noise = ProcessNoise.of(rig.imu_noise, settings.imu)
        self._noise = replace(noise, accel_bias_time_s=self.settings.accel_bias_time_s)
        self._usual_inverse_depth = 1 / settings.filter.first_depth_m
        self._gate_probability = settings.filter.gate_probability
        self._given = start.calibration
        self._last = start.navigation
        self._excitation = OffsetExcitation()
        self._frames = 0
        self._elapsed_s = 0.0
        self._has_tracked = False
        self._previous_ids = np.zeros(0, np.int64)
        # From the last solve, by the landmarks' serial numbers.
        self._solved_serials = np.zeros(0, np.int64)
        self._landmark_covariances = np.zeros((0, 3, 3))

    @abstractmethod
    def is_keyframe(self, features: StereoFeatures, seen: Observations, matches: Matches) -> bool:
        """Whether the newest frame is to be kept."""

    @abstractmethod
    def make_room(self) -> None:
        """Remove what must leave before a frame is added."""

    @abstractmethod
    def starts_landmarks(self) -> bool:
        """Whether the newest frame's unmatched features become landmarks."""

    @abstractmethod
    def shrink(self) -> None:
        """Marginalise what must leave after a frame is solved."""

    def imu_needed_until(self, frame_ns: int) -> int:
        """The IMU time that the samples must reach before `step` is called for this frame."""
        return self._on_imu_clock(frame_ns) + RATE_SPAN_NS

    def step(self, features: StereoFeatures, imu: ImuSamples) -> Estimate | None:
        """Take in a frame, later than the last."""
        deadline_s = time.thread_time() + self.settings.max_solve_s
        seen = self._observe(features)
        step_covariance = self._predict(features.stamp_ns, imu)
        matches = self._match(seen, step_covariance)
        self._extend(features, seen, matches)
        solution = self._solve(matches, deadline_s)
        estimate = self._read_out(features, imu, matches, solution)
        self._learn_depth(estimate.landmarks)
        self._loosen(estimate, seen.drift[matches.rows])
        self._close_frame(features)
        self.shrink()
        return estimate

    def reset_pose(self, pose_reset: PoseReset) -> None:
        """Set the position and the heading, by making the newest pose the strapdown frame and moving that."""
        graph = self.graph
        if graph.origin != graph.newest:
            graph.move_origin(graph.newest)
        move = pose_reset.move_from(graph.values.T_world_frame)
        graph.values = graph.values.placed(move @ graph.values.T_world_frame)
        prior = graph.prior.forgetting(GAUGE)
        turn = np.eye(len(prior.keys))
        turn[GLOBAL_ATTITUDE, GLOBAL_ATTITUDE] = move.R
        turned = replace(prior, H=sandwich(turn, prior.H), g=turn @ prior.g)
        given = np.linalg.inv(pose_reset.gauge_covariance + CERTAIN**2 * np.eye(len(GAUGE)))
        graph.prior = turned.plus(GAUGE, given, np.zeros(len(GAUGE)))

    def hold_still(self) -> None:
        """The rig has stood still through the recent frames. That enters the prior, by the oldest one's velocity."""
        graph = self.graph
        oldest = np.flatnonzero(graph.frames["moving"])[0]
        keys = graph.keys()[columns_of(oldest, VELOCITY)]
        if np.isin(keys, graph.prior.keys).all():
            information = rotations.IDENTITY / STILL_SPEED_SIGMA**2
            graph.prior = graph.prior.plus(keys, information, information @ graph.values.frames[oldest, VELOCITY])

    def shift_reprojections(self, shift: Array) -> None:
        """Move every reprojection (n, 3), as a refined calibration does, and let the landmarks and poses follow."""
        self.graph.reprojections["measured"] += shift
        self.graph.solve(1, self.tolerance)

    def _on_imu_clock(self, frame_ns: int) -> int:
        return frame_ns + nanoseconds(self.graph.values.shared[TIME_OFFSET])

    def _observe(self, features: StereoFeatures) -> Observations:
        """The features as measurements. At keyframes their epipolar errors enter the prior."""
        graph = self.graph
        seen = Observations.of(features, rotations.IDENTITY, self.variance_share)
        if features.keyframe and self._given.stereo_rotation_sigma_rad.any():
            H, g = (part / graph.noise_scale for part in seen.epipolar_information())
            keys = STEREO_ROTATION.start + EPIPOLAR_AXES
            graph.prior = graph.prior.plus(keys, H, H @ graph.values.shared[keys] - g)
        if not self.scale_is_known:
            graph.noise_scale = max(graph.noise_scale, FIRST_NOISE_SCALE / (1 + self._frames / 5))
        return seen

    def _predict(self, frame_ns: int, imu: ImuSamples) -> Array:
        """Add the frame where the IMU has it. Returns the covariance (6, 6) of its step from the last one."""
        if not self._frames:
            return np.zeros((6, 6))
        graph = self.graph
        last = self._last
        increment = integrate(imu, last.stamp_ns, self._on_imu_clock(frame_ns), last.scale, last.bias, self._noise)
        self._excitation.observe(increment.mean_raw, increment.duration_s)
        self._elapsed_s = increment.duration_s
        motion = local_motion(last.T_world_imu.R, last.velocity, increment)
        before = graph.values.pose(graph.newest)
        pose = before @ motion.T_start_end
        self.make_room()
        states = frame_states(pose.t[None], (before.R @ motion.velocity)[None], last.bias[None])
        graph.add_frames(np.array([frame_ns]), states, pose.R[None])
        self._refresh_imu_factors(imu)
        graph.imu_factors = np.append(
            graph.imu_factors, self._imu_factor(imu, graph.newest - 1, graph.newest, self._excitation.brisk)
        )
        covariance = sandwich(motion.by_navigation, last.covariance) + increment.covariance
        return turn_covariance(before.R, covariance[POSE, POSE])

    def _refresh_imu_factors(self, imu: ImuSamples) -> None:
        """Integrate the IMU factors again whose linearisation has grown stale, if their samples are still at hand."""
        imu_factors = self.graph.imu_factors
        change = abs(preintegration.sensor_of(self.graph.values, imu_factors["frame"]) - imu_factors["at"])
        turned_rad = change[:, IMU_FACTOR_GYRO_BIAS].max(axis=1) * imu_factors["duration_s"]
        stale = (turned_rad > REINTEGRATE_RAD) | (change[:, IMU_FACTOR_TIME_OFFSET] > REINTEGRATE_S)
        at_hand = self.graph.frames["frame_ns"][imu_factors["frame"]] > imu.stamps_ns[0] - SECOND_NS // 4
        for k in np.flatnonzero(stale & at_hand):
            timed = bool(imu_factors["by_sensor"][k, :, IMU_FACTOR_TIME_OFFSET].any())
            fresh = self._imu_factor(imu, imu_factors["frame"][k], imu_factors["next"][k], timed)
            fresh["covariance"] = imu_factors["covariance"][k]
            fresh["root"] = imu_factors["root"][k]
            imu_factors[k] = fresh[0]

    def _imu_factor(self, imu: ImuSamples, first: int, second: int, timed: bool) -> Array:
        stamps = self.graph.frames["frame_ns"]
        ends = int(stamps[first]), int(stamps[second])
        return preintegration.imu_factor(imu, (first, second), ends, self.graph.values, self._noise, timed)

    def _match(self, seen: Observations, step_covariance: Array) -> Matches:
        """Gate the features of known landmarks by χ² against the IMU's prediction, and add their reprojections."""
        graph = self.graph
        covariances = self._landmark_covariances[self._solved_serials.searchsorted(graph.landmarks["serial"])]
        candidates = Candidates(graph, seen, covariances)
        followed = np.isin(seen.ids[candidates.rows], self._previous_ids)
        # A feature that was lost and recovered meets a landmark that older poses have placed.
        covariance = step_covariance + np.where(followed[:, None, None], 0.0, 2 * self.local_covariance)
        gates = feature_gate(seen.stereo[candidates.rows], self._gate_probability)
        passed = candidates.distances(covariance) < gates
        imu_in_doubt = self.scale_is_known and WINDOW_DOUBT.applies(passed, followed)
        if imu_in_doubt:
            missed = block_diag(WINDOW_DOUBT.covariance, diagonal_covariance(MISSED_SPEED_SIGMA))
            preintegration.widen(graph.imu_factors[-1:], missed)
            passed = followed & (candidates.distances(WINDOW_DOUBT.covariance + step_covariance) < gates)
        if not self.scale_is_known:
            passed[:] = True
        candidates.accept(passed)
        return Matches(
            landmarks=candidates.reprojections["landmark"][passed],
            rows=candidates.rows[passed],
            followed=int(np.count_nonzero(followed)),
            misfit=candidates.misfit(passed),
            imu_in_doubt=imu_in_doubt,
        )

    def _extend(self, features: StereoFeatures, seen: Observations, matches: Matches) -> None:
        graph = self.graph
        graph.frames["keyframe"][-1] = not self._frames or self.is_keyframe(features, seen, matches)
        if self.starts_landmarks():
            start_landmarks(graph, seen, graph.newest, self._usual_inverse_depth)

    def _solve(self, matches: Matches, deadline_s: float) -> Solution:
        """Optimise, and end the landmarks whose new reprojections do not fit. If that fails, the IMU's prediction
        stands.
        """
        graph = self.graph
        matched = (graph.reprojections["frame"] == graph.newest) & np.isin(
            graph.reprojections["landmark"], matches.landmarks
        )
        before = graph.values, graph.prior, graph.frames.copy()
        iterations = self.iterations
        try:
            if matches.misfit > FAR_OFF:
                graph.reprojection_scale = matches.misfit
                graph.solve(FAR_OFF_ITERATIONS, COST_TOLERANCE, deadline_s)
                iterations += 2
            graph.reprojection_scale = REPROJECTION_SCALE
            trial, system = graph.solve(iterations, self.tolerance, deadline_s)
        except (ArithmeticError, np.linalg.LinAlgError) as error:
            graph.values, graph.prior, graph.frames = before
            graph.reprojection_scale = REPROJECTION_SCALE
            graph.reprojections = graph.reprojections[~matched]
            return Solution(graph.standing(), matches.landmarks[:0], f"the solver {error}")
        chi2 = squared_norm(trial.seen.residuals) / graph.noise_scale
        stereo = graph.reprojections["root"][:, 2, 2] != 0
        gates = feature_gate(stereo, self._gate_probability)
        inliers = graph.reprojections["landmark"][matched & (chi2 <= gates)]
        if self.scale_is_known:
            wrong = matched & (chi2 > gates)
            graph.landmarks["id"][graph.reprojections["landmark"][wrong]] = ENDED
            graph.reprojections = graph.reprojections[~wrong]
        graph.noise_scale = adapted_noise(graph.noise_scale, chi2[matched] / VISIBLE_SHARE, stereo[matched])
        return Solution(system, inliers)

    def _read_out(self, features: StereoFeatures, imu: ImuSamples, matches: Matches, solution: Solution) -> Estimate:
        graph = self.graph
        readout = Readout(graph, solution.system, int(graph.frames["frame_ns"].searchsorted(self.since_ns)))
        self._last = readout.navigation(reading_at(imu, self._on_imu_clock(features.stamp_ns))[:3])
        self._solved_serials = graph.landmarks["serial"]
        self._landmark_covariances = solution.system.landmark_covariances()
        self.local_covariance = readout.local_covariance
        in_view = np.union1d(
            solution.inliers, graph.reprojections["landmark"][graph.reprojections["frame"] == graph.newest]
        )
        inliers = len(solution.inliers)
        tracking = inliers >= MIN_TRACKING_INLIERS
        self._has_tracked = self._has_tracked or tracking
        missed_motion_m = 0.0
        if matches.imu_in_doubt:
            errors = preintegration.Preintegration(graph.imu_factors[-1:], graph.values).errors
            missed_motion_m = float(np.linalg.norm(errors[:, POSITION]))
        return Estimate(
            frame_ns=features.stamp_ns,
            navigation=self._last,
            calibration=readout.calibration(),
            landmarks=readout.landmarks(in_view, self._landmark_covariances),
            relative_pose=readout.relative_pose(),
            status=Status.of(tracking, self._has_tracked),
            features=len(features),
            inliers=inliers,
            outliers=0 if solution.failure else max(matches.followed - inliers, 0),
            missed_motion_m=missed_motion_m,
            detail=solution.failure,
        )

    def _learn_depth(self, landmarks: Landmarks) -> None:
        if self.scale_is_known and len(landmarks.ids) >= MIN_CONSENSUS:
            squared_distances = squared_norm(landmarks.positions - self._last.T_world_imu.t)
            self._usual_inverse_depth = float(np.median(squared_distances)) ** -0.5

    def _loosen(self, estimate: Estimate, slides: Array) -> None:
        """Add process noise to the prior: the frame's drift to the global pose, and the time offset's walk."""
        if not self._frames:
            return
        relative_pose = estimate.relative_pose
        drift = float(slides.mean()) if estimate.status == Status.TRACKING else 0.0
        share_of_travel = self._elapsed_s * SECOND_NS / (estimate.frame_ns - relative_pose.since_ns)
        # The prior takes independent steps, so the relative pose's variances are averaged over the axes.
        isotropic = np.diag(relative_pose.covariance.diagonal().reshape(2, 3).mean(axis=1).repeat(3))
        share = self.settings.drift * drift * share_of_travel
        variances = drift_covariance(isotropic, share, estimate.missed_motion_m).diagonal()
        keys = np.arange(GLOBAL_POSE.start, GLOBAL_POSE.stop)
        if self._given.time_offset_sigma_s:
            offset_noise = self._excitation.offset_noise(
                self._given.time_offset_sigma_s**2, estimate.calibration.time_offset_sigma_s**2, self._elapsed_s
            )
            keys = np.append(keys, TIME_OFFSET)
            variances = np.append(variances, offset_noise)
        self.graph.prior = self.graph.prior.loosened(keys, np.sqrt(variances))

    def _close_frame(self, features: StereoFeatures) -> None:
        self._previous_ids = features.ids
        self._frames += 1
        if features.keyframe:
            self.since_ns = features.stamp_ns
