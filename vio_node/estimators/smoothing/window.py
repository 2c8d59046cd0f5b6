"""One frame of an optimising estimator, whichever frames it keeps."""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from vio_node.estimators.ekf.excitation import Excitation
from vio_node.estimators.interface import MIN_INLIERS, MIN_WITNESSES, Estimate, Landmarks, Status
from vio_node.estimators.observations import EPIPOLAR_PERIOD, Observations, adapted_noise
from vio_node.estimators.smoothing import preintegration
from vio_node.estimators.smoothing.association import ENDED, Candidates, start_landmarks
from vio_node.estimators.smoothing.beginning import CERTAIN, first_graph
from vio_node.estimators.smoothing.graph import VIEW_SCALE
from vio_node.estimators.smoothing.landmarks import Form
from vio_node.estimators.smoothing.readout import Readout
from vio_node.estimators.smoothing.solver import System
from vio_node.estimators.smoothing.values import STEREO_ROTATION, TIME_OFFSET
from vio_node.estimators.start import NOMINAL_BASELINE_M, Start
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array, sandwich, squared_norm
from vio_node.geometry.pose import Pose, level_move, turn_covariance
from vio_node.geometry.rig import Rig
from vio_node.inertial.integration import RATE_SPAN_NS, ProcessNoise, integrate
from vio_node.inertial.navigation import GAUGE, local_motion
from vio_node.inertial.samples import SECOND_NS, ImuSamples
from vio_node.settings import Settings
from vio_node.tracking.features import StereoFeatures

GATE = 16.3  # χ² with three degrees of freedom
# When the gate passes less than this share, the IMU is in doubt, not the features.
MAJORITY = 0.5
_ANY_JOLT = np.diag(np.repeat([0.05, 0.01, 0.1], 3) ** 2)  # m, rad, m/s
TOLERANCE = 3.0
# A prediction that misses by this much is first put right under a loss that is as wide.
FAR_OFF, FAR_ITERATIONS = 50.0, 6
# A link is integrated again when its correction for the gyro's bias, or the time offset, has changed this much.
STALE_RAD, STALE_S = 1e-3, 5e-4
# The tracker's variances allow for errors that last through many frames, most of which are dropped here.
NOISE = 0.4
# A residual after the solve shows only this share of its noise's variance.
VISIBLE_SHARE = 2 / 3
# Until one camera has found its scale, nothing is rejected, and views count for less: fitted closely, the first few
# would lead into a wrong minimum.
FIRST_NOISE_SCALE = 30.0


class Window(ABC):
    """The graph's newest frame is the present one."""

    def __init__(
        self, form: Form, first_estimates: bool, rig: Rig, settings: Settings, frame_ns: int, start: Start
    ) -> None:
        self.graph = first_graph(start, frame_ns, form, rig.baseline_m or NOMINAL_BASELINE_M, first_estimates)
        self.settings, self._noise = settings.smoothing, ProcessNoise.of(rig.imu_noise, settings.imu)
        self.since_ns, self.usual_nearness = frame_ns, 1 / settings.filter.first_depth_m
        self.iterations, self.tolerance = self.settings.iterations, TOLERANCE
        self._start, self._last, self._offset_variance = start, start.navigation, start.calibration.sigma[0] ** 2
        self.local_covariance, self.scaled = np.zeros((6, 6)), True
        self._covariances = (np.zeros(0, np.int64), np.zeros((0, 3, 3)))
        self._excitation, self._frames, self._has_tracked = Excitation(), 0, False
        self._previous_ids = np.zeros(0, np.int64)

    @abstractmethod
    def is_keyframe(self, features: StereoFeatures, seen: Observations, matches: Array, rows: Array) -> bool:
        """`matches` are the landmarks that these rows of the features show."""

    @abstractmethod
    def make_room(self) -> None:
        """Called before a frame is added."""

    @abstractmethod
    def starts_landmarks(self) -> bool: ...

    @abstractmethod
    def shrink(self) -> None:
        """Called after a frame is solved."""

    def imu_needed_until(self, frame_ns: int) -> int:
        return frame_ns + round(self.graph.values.shared[TIME_OFFSET] * SECOND_NS) + RATE_SPAN_NS

    def step(self, features: StereoFeatures, imu: ImuSamples) -> Estimate | None:
        graph, deadline_s = self.graph, time.thread_time() + self.settings.max_solve_s
        seen = Observations.of(features, rotations.IDENTITY, NOISE)
        if self._frames % EPIPOLAR_PERIOD == 0 and self._start.calibration.sigma[-1]:
            H, g = (part / graph.noise_scale for part in seen.epipolar_information())
            keys = STEREO_ROTATION.start + np.array([0, 2])
            graph.prior = graph.prior.plus(keys, H, H @ graph.values.shared[keys] - g)
        if not self.scaled:
            graph.noise_scale = max(graph.noise_scale, FIRST_NOISE_SCALE / (1 + self._frames / 5))
        step_covariance = self._predict(features.stamp_ns, imu) if self._frames else np.zeros((6, 6))
        candidates, passed, jolted = self._match(seen, step_covariance)
        followed = int(np.isin(seen.ids[candidates.rows], self._previous_ids).sum())
        matches, rows = candidates.views["landmark"][passed], candidates.rows[passed]
        graph.frames["keyframe"][-1] = not self._frames or self.is_keyframe(features, seen, matches, rows)
        if self.starts_landmarks():
            start_landmarks(graph, seen, len(graph.frames) - 1, self.usual_nearness)
        system, inliers, detail = self._solve(candidates.misfit(passed), matches, deadline_s)

        readout = Readout(graph, system, int(graph.frames["frame_ns"].searchsorted(self.since_ns)))
        now_ns = self.imu_needed_until(features.stamp_ns)
        self._last = readout.navigation(imu.mean(now_ns - 2 * RATE_SPAN_NS, now_ns)[:3])
        self._covariances = graph.landmarks["serial"], system.landmark_covariances()
        self.local_covariance, calibration = readout.local_covariance, readout.calibration()
        shown = np.union1d(inliers, graph.views["landmark"][graph.views["frame"] == len(graph.frames) - 1])
        landmarks, tracking = readout.landmarks(shown, self._covariances[1]), len(inliers) >= MIN_INLIERS
        self._has_tracked |= tracking
        jolt = preintegration.Preintegration(graph.links[-1:], graph.values).errors[:, :3] if jolted else np.zeros(1)
        estimate = Estimate(
            features.stamp_ns, self._last, calibration, landmarks, readout.travel(),
            Status.of(tracking, self._has_tracked), len(features), len(inliers),
            0 if detail else max(followed - len(inliers), 0), jolt_m=float(np.linalg.norm(jolt)), detail=detail,
        )  # fmt: skip
        if self.scaled:
            self._learn_depth(landmarks)
        self._offset_variance, self._previous_ids, self._frames = calibration.sigma[0] ** 2, seen.ids, self._frames + 1
        self._loosen(estimate, float(seen.slide[rows].mean()) if tracking else 0.0)
        if features.keyframe:
            self.since_ns = features.stamp_ns
        self.shrink()
        return estimate

    def place(self, T_world_imu: Pose, covariance: Array) -> None:
        graph = self.graph
        if graph.origin != len(graph.frames) - 1:
            graph.move_origin(len(graph.frames) - 1)
        move = level_move(graph.values.T_world_frame, T_world_imu)
        graph.values, prior = graph.values.placed(move @ graph.values.T_world_frame), graph.prior.forgetting(GAUGE)
        turn = np.eye(len(prior.keys))
        turn[3:6, 3:6] = move.R
        given = np.linalg.inv(covariance[np.ix_(GAUGE, GAUGE)] + CERTAIN**2 * np.eye(4))
        graph.prior = replace(prior, H=sandwich(turn, prior.H), g=turn @ prior.g).plus(GAUGE, given, np.zeros(4))

    def _predict(self, frame_ns: int, imu: ImuSamples) -> Array:
        """Add the frame. Returns the covariance of its step from the last one."""
        graph, last = self.graph, self._last
        end_ns = self.imu_needed_until(frame_ns) - RATE_SPAN_NS
        increment = integrate(imu, last.stamp_ns, end_ns, last.scale, last.bias, self._noise)
        self._excitation.observe(increment.mean_raw, increment.duration_s)
        self._elapsed_s = increment.duration_s
        shift, velocity, J = local_motion(last.T_world_imu.R, last.velocity, increment)
        before = graph.values.pose(-1)
        pose = before @ Pose(increment.R, shift)
        self.make_room()
        graph.add_frames(
            np.array([frame_ns]), np.r_[pose.t, 0, 0, 0, before.R @ velocity, last.bias][None], pose.R[None]
        )
        links, stamps = graph.links, graph.frames["frame_ns"]
        change = abs(preintegration.sensor_of(graph.values, links["frame"]) - links["at"])
        stale = (change[:, :3].max(axis=1) * links["duration_s"] > STALE_RAD) | (change[:, 12] > STALE_S)
        for k in np.flatnonzero(stale & (stamps[links["frame"]] - SECOND_NS // 4 > imu.stamps_ns[0] - SECOND_NS // 2)):
            fresh = self._link(imu, links["frame"][k], links["next"][k], bool(links["by_sensor"][k, :, 12].any()))
            fresh["covariance"], fresh["root"] = links["covariance"][k], links["root"][k]
            links[k] = fresh[0]
        newest = len(stamps) - 1
        graph.links = np.append(links, self._link(imu, newest - 1, newest, self._excitation.brisk))
        return turn_covariance(before.R, (sandwich(J, last.covariance) + increment.covariance)[:6, :6])

    def _link(self, imu: ImuSamples, first: int, second: int, timed: bool) -> Array:
        stamps = self.graph.frames["frame_ns"]
        ends = int(stamps[first]), int(stamps[second])
        return preintegration.link(imu, (first, second), ends, self.graph.values, self._noise, timed)

    def _match(self, seen: Observations, step_covariance: Array) -> tuple[Candidates, Array, bool]:
        """Gate by χ² against the IMU's prediction. Returns which candidates passed, and whether there was a jolt."""
        graph, (serials, covariances) = self.graph, self._covariances
        candidates = Candidates(graph, seen, covariances[serials.searchsorted(graph.landmarks["serial"])])
        # A feature that was lost meets a landmark that older poses have placed.
        recovered = ~np.isin(seen.ids[candidates.rows], self._previous_ids)
        covariance = step_covariance + recovered[:, None, None] * 2 * self.local_covariance
        passed = candidates.distances(covariance) < GATE
        followed = passed[~recovered]
        if jolted := bool(self.scaled and len(followed) >= MIN_WITNESSES and followed.mean() < MAJORITY):
            preintegration.widen(graph.links[-1:], _ANY_JOLT)
            passed = np.where(recovered, False, candidates.distances(_ANY_JOLT[:6, :6] + step_covariance) < GATE)
        passed |= not self.scaled
        candidates.accept(passed)
        return candidates, passed, jolted

    def _solve(self, misfit: float, matches: Array, deadline_s: float) -> tuple[System, Array, str]:
        """The last system, the matched landmarks that fit, and why the frame fell back on the IMU if it did."""
        graph, newest = self.graph, len(self.graph.frames) - 1
        before = graph.values, graph.prior, graph.frames.copy()
        try:
            if misfit > FAR_OFF:
                graph.view_scale = misfit
                graph.solve(FAR_ITERATIONS, TOLERANCE, deadline_s)
            graph.view_scale = VIEW_SCALE
            trial, system = graph.solve(self.iterations + 2 * (misfit > FAR_OFF), self.tolerance, deadline_s)
        except (ArithmeticError, np.linalg.LinAlgError) as error:
            graph.values, graph.prior, graph.frames = before
            graph.view_scale = VIEW_SCALE
            graph.views = graph.views[(graph.views["frame"] != newest) | ~np.isin(graph.views["landmark"], matches)]
            return graph.standing(), matches[:0], f"the solver {error}"
        chi2 = squared_norm(trial.seen.residuals) / graph.noise_scale
        matched = (graph.views["frame"] == newest) & np.isin(graph.views["landmark"], matches)
        wrong, inliers = matched & (chi2 > GATE), graph.views["landmark"][matched & (chi2 <= GATE)]
        wrong &= self.scaled
        graph.landmarks["id"][graph.views["landmark"][wrong]] = ENDED
        graph.views, graph.noise_scale = (
            graph.views[~wrong],
            adapted_noise(graph.noise_scale, chi2[matched] / VISIBLE_SHARE),
        )
        return system, inliers, ""

    def _learn_depth(self, landmarks: Landmarks) -> None:
        if len(landmarks.ids) >= MIN_WITNESSES:
            distances = squared_norm(landmarks.positions - self._last.T_world_imu.t)
            self.usual_nearness = float(np.median(distances)) ** -0.5

    def _loosen(self, estimate: Estimate, slide: float) -> None:
        """Process noise on the time offset, and on the global pose as in the filter's `add_drift`."""
        if self._frames < 2:
            return
        travel = estimate.travel
        share = self.settings.drift * slide * self._elapsed_s * SECOND_NS / (estimate.frame_ns - travel.since_ns)
        variances = share * travel.covariance.diagonal().reshape(2, 3).mean(axis=1).repeat(3)
        variances[:3] += (estimate.jolt_m / 2) ** 2
        keys, first = np.arange(6), self._start.calibration.sigma[0] ** 2
        if first:
            offset = self._excitation.offset_noise(first, self._offset_variance, self._elapsed_s)
            keys, variances = np.append(keys, TIME_OFFSET), np.append(variances, offset)
        self.graph.prior = self.graph.prior.loosened(keys, np.sqrt(variances))
