"""One frame of the point-disparity EKF."""

from __future__ import annotations

import numpy as np

from vio_node.estimators.ekf.admission import Admission
from vio_node.estimators.ekf.algebra import transform_rows
from vio_node.estimators.ekf.motion import RATE_SPAN_NS, Predictor, add_drift, move_on
from vio_node.estimators.ekf.observations import Observations
from vio_node.estimators.ekf.point_disparity import to_points
from vio_node.estimators.ekf.state import CALIBRATION, FREE, TIME_OFFSET, TRAVEL, FilterState
from vio_node.estimators.ekf.update import LandmarkUpdate, epipolar_update
from vio_node.estimators.interface import Estimate, Landmarks, OnlineCalibration, Status, Travel
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array, sandwich
from vio_node.geometry.pose import Pose
from vio_node.geometry.rig import Rig
from vio_node.inertial.integration import ProcessNoise
from vio_node.inertial.navigation import BIAS, NAVIGATION_SIZE, POSITION, SCALE, VELOCITY, NavigationState
from vio_node.inertial.samples import SECOND_NS, ImuSamples
from vio_node.settings import Settings
from vio_node.tracking.features import StereoFeatures

# The readings that give the first guess of gravity go back this far.
START_SPAN_NS = SECOND_NS // 10
MIN_INLIERS = 5
LONG_COAST_NS, SETTLING_NS = SECOND_NS, 3 * SECOND_NS // 2
_UNOBSERVABLE = np.ix_([0, 1, 2, 5], [0, 1, 2, 5])  # position and heading
EPIPOLAR_PERIOD = 10  # frames


class PointDisparityFilter:
    """Starts at its first frame, at rest or in motion: stereo sees the velocity one frame later."""

    def __init__(self, rig: Rig, settings: Settings, frame_ns: int, imu: ImuSamples) -> None:
        stamp_ns = frame_ns + round(rig.time_offset_s * SECOND_NS)
        force = imu.mean(stamp_ns - START_SPAN_NS, stamp_ns + RATE_SPAN_NS)[3:]
        self.state = FilterState(rig, rotations.level(force if force.any() else np.array([0, 0, 1.0])), settings)
        noise = ProcessNoise.of(rig.imu_noise, settings.imu)
        self._baseline_m = rig.baseline_m
        reading = imu.mean(stamp_ns - RATE_SPAN_NS, stamp_ns + RATE_SPAN_NS)
        self._predictor = Predictor(noise, reading, self.state.P[TIME_OFFSET, TIME_OFFSET])
        self._update = LandmarkUpdate(rig.baseline_m, settings.filter.gate_probability)
        self._admit = Admission(rig.baseline_m)
        self._refine_stereo = settings.calibrate.stereo_rotation
        self._frame_ns = self._tracked_ns = self._keyframe_ns = frame_ns
        self._settle_ns: int | None = None
        self._frames = 0
        self._drift = settings.filter.drift
        self._has_tracked = False

    def imu_needed_until(self, frame_ns: int) -> int:
        return self._on_imu_clock(frame_ns) + RATE_SPAN_NS

    def step(self, features: StereoFeatures, imu: ImuSamples) -> Estimate:
        state = self.state
        if self._refine_stereo and self._frames % EPIPOLAR_PERIOD == 0:
            epipolar_update(state, Observations.of(features, state.R_stereo, self._update.noise_scale))
        R_stereo = state.R_stereo.copy()
        seen = Observations.of(features, R_stereo, self._update.noise_scale)
        rows, present = seen.find(state.ids)
        passed, motion = present, None
        if self._frames:
            self._predictor.predict(state, imu, self._frame_ns, features.stamp_ns)
            if present.any():
                slide = seen.covariance[rows, :2, :2] * (seen.slide[rows] * present)[:, None, None]
                state.landmark_blocks[:, :2, :2] += slide
                passed = self._update(state, seen, rows, present, self._predictor.excitation.hidden_states())
                self._predictor.doubt(self._update.jolt_m)
                add_drift(state, self._drift * seen.slide[rows[present]].mean(), self._update.jolt_m)
            motion = move_on(state, self._baseline_m)
            state.release(~passed)
        inliers = int(np.count_nonzero(passed))
        tracking = inliers >= MIN_INLIERS
        self._admit(state, seen, R_stereo, motion if tracking else None)
        self._settle(features.stamp_ns, tracking)
        self._frame_ns, self._frames = features.stamp_ns, self._frames + 1
        self._has_tracked |= tracking
        travel = Travel(self._keyframe_ns, state.T_travel, state.P[TRAVEL, TRAVEL].copy())
        if features.keyframe:
            self._keyframe_ns = features.stamp_ns
            state.restart_travel()
        return Estimate(
            features.stamp_ns,
            self._navigation(),
            self._calibration(),
            self._landmarks(),
            travel,
            Status.TRACKING if tracking else Status.COASTING if self._has_tracked else Status.STARTING,
            features=len(features),
            inliers=inliers,
            outliers=int(np.count_nonzero(present)) - inliers,
            jolt_m=self._update.jolt_m if inliers else 0.0,
        )

    def place(self, T_world_imu: Pose, covariance: Array) -> None:
        state = self.state
        turn = rotations.heading_part(T_world_imu.R @ state.R_world_imu.T)
        state.x[POSITION], state.R_world_imu[:] = T_world_imu.t, turn @ state.R_world_imu
        keep_tilt = np.zeros((6, 6))
        keep_tilt[3:5, 3:] = turn[:2]
        transform_rows(state.P, slice(0, 6), keep_tilt)
        state.P[_UNOBSERVABLE] = covariance[_UNOBSERVABLE]

    def _settle(self, frame_ns: int, tracking: bool) -> None:
        """Some time after a long coast, cut position and heading loose from the other states.

        Otherwise each refinement of tilt or bias, multiplied by the coast, would keep shaking the pose.
        """
        if not tracking:
            return
        if frame_ns - self._tracked_ns > LONG_COAST_NS:
            self._settle_ns = frame_ns + SETTLING_NS
        self._tracked_ns = frame_ns
        if self._settle_ns is not None and frame_ns >= self._settle_ns:
            self._settle_ns = None
            self.place(self.state.T_world_imu, self.state.P[:6, :6].copy())

    def _on_imu_clock(self, frame_ns: int) -> int:
        return frame_ns + round(self.state.x[TIME_OFFSET] * SECOND_NS)

    def _navigation(self) -> NavigationState:
        state = self.state
        x = state.x[:NAVIGATION_SIZE].copy()
        # The state is that of the image's true time, but its stamp is only as good as the time offset.
        rates = np.array([x[VELOCITY], (self._predictor.reading * x[SCALE] - x[BIAS])[:3]])
        jacobian = np.eye(NAVIGATION_SIZE, TIME_OFFSET + 1)
        jacobian[:6, TIME_OFFSET] = -(rates @ state.R_world_imu.T).ravel()
        P = sandwich(jacobian, state.P[: TIME_OFFSET + 1, : TIME_OFFSET + 1])
        return NavigationState(self._on_imu_clock(self._frame_ns), state.T_world_imu, x[VELOCITY], x[BIAS], x[SCALE], P)

    def _calibration(self) -> OnlineCalibration:
        state = self.state
        sigma = np.sqrt(state.P.diagonal()[CALIBRATION])
        return OnlineCalibration(float(state.x[TIME_OFFSET]), state.T_imu_camera, state.R_stereo.copy(), sigma)

    def _landmarks(self) -> Landmarks:
        """Those whose disparity stands clear of zero; the others have a direction but no position."""
        state = self.state
        placed = (state.ids != FREE) & (state.landmarks[:, 2] > 3 * np.sqrt(state.landmark_blocks[:, 2, 2]))
        points, jacobians = to_points(state.landmarks[placed], self._baseline_m)
        T_world_camera = state.T_world_imu @ state.T_imu_camera
        covariances = sandwich(T_world_camera.R @ jacobians, state.landmark_blocks[placed])
        return Landmarks(state.ids[placed], T_world_camera.apply(points), covariances)
