"""One frame of the EKF, whatever its landmark form and mechanisation."""

from __future__ import annotations

import numpy as np

from vio_node.estimators.ekf.admission import Admission
from vio_node.estimators.ekf.algebra import transform_rows
from vio_node.estimators.ekf.forms import Form
from vio_node.estimators.ekf.mechanisation import BY_NAME
from vio_node.estimators.ekf.motion import Predictor, add_drift
from vio_node.estimators.ekf.point_disparity import to_points
from vio_node.estimators.ekf.state import CALIBRATION, CORE_SIZE, FREE, TIME_OFFSET, FilterState, diagonal_blocks
from vio_node.estimators.ekf.update import LandmarkUpdate, epipolar_update
from vio_node.estimators.interface import MIN_INLIERS, Estimate, Landmarks, OnlineCalibration, Status, Travel
from vio_node.estimators.observations import EPIPOLAR_PERIOD, Observations
from vio_node.estimators.start import NOMINAL_BASELINE_M, Start
from vio_node.geometry.arrays import Array, sandwich
from vio_node.geometry.pose import Pose, level_move
from vio_node.geometry.rig import Rig
from vio_node.inertial.integration import RATE_SPAN_NS, ProcessNoise
from vio_node.inertial.navigation import ATTITUDE, BIAS, GAUGE, NAVIGATION_SIZE, POSITION, SCALE, NavigationState
from vio_node.inertial.samples import SECOND_NS, ImuSamples
from vio_node.settings import Settings
from vio_node.tracking.features import StereoFeatures

LONG_COAST_NS, SETTLING_NS = SECOND_NS, 3 * SECOND_NS // 2
_UNOBSERVABLE = np.ix_(GAUGE, GAUGE)


class Filter:
    """Starts at its first frame, at rest or in motion: stereo sees the velocity one frame later."""

    def __init__(
        self, form: Form, rig: Rig, settings: Settings, frame_ns: int, imu: ImuSamples, start: Start | None = None
    ) -> None:
        start = start or Start.level(rig, settings, frame_ns, imu)
        stamp_ns = start.navigation.stamp_ns
        self.state = state = FilterState(start, settings.filter.max_landmarks, form.size)
        self._model = model = BY_NAME[settings.filter.mechanisation](form, rig.baseline_m or NOMINAL_BASELINE_M)
        model.start(state)
        model.restart_travel(state)
        noise = ProcessNoise.of(rig.imu_noise, settings.imu)
        reading = imu.mean(stamp_ns - RATE_SPAN_NS, stamp_ns + RATE_SPAN_NS)
        self._predictor = Predictor(noise, reading, state.P[TIME_OFFSET, TIME_OFFSET], model.composes)
        self._update = LandmarkUpdate(model, settings.filter)
        self._admit = Admission(model, settings.filter, start.nearness)
        self._travelled = Pose.identity()
        self._refine_stereo = start.calibration.sigma[-1] > 0
        self._frame_ns = self._tracked_ns = self._keyframe_ns = frame_ns
        self._settle_ns: int | None = None
        self._frames = 0
        self._drift = settings.filter.drift
        self._has_tracked = False

    def imu_needed_until(self, frame_ns: int) -> int:
        return self._on_imu_clock(frame_ns) + RATE_SPAN_NS

    def step(self, features: StereoFeatures, imu: ImuSamples) -> Estimate:
        state, model = self.state, self._model
        if self._refine_stereo and self._frames % EPIPOLAR_PERIOD == 0:
            epipolar_update(state, Observations.of(features, state.R_stereo, self._update.noise_scale))
        R_stereo = state.R_stereo.copy()
        seen = Observations.of(features, R_stereo, self._update.noise_scale)
        rows, present = seen.find(state.ids)
        passed = present
        if self._frames:
            self._predictor.predict(state, imu, self._frame_ns, features.stamp_ns)
            if present.any():
                self._let_slide(seen.covariance[rows, :2, :2] * (seen.slide[rows] * present)[:, None, None])
                passed = self._update(state, seen, rows, present, self._predictor.excitation.hidden_states())
                self._predictor.doubt(self._update.jolt_m)
                if model.composes:
                    add_drift(state, self._drift * seen.slide[rows[present]].mean(), self._update.jolt_m)
            model.move_on(state)
            state.release(~passed)
        inliers = int(np.count_nonzero(passed))
        tracking = inliers >= MIN_INLIERS
        travel = Travel(self._keyframe_ns, *model.travel(state))
        motion, self._travelled = self._travelled.inverse() @ travel.T_then_now, travel.T_then_now
        self._admit(state, seen, R_stereo, motion if tracking else None)
        self._settle(features.stamp_ns, tracking)
        self._frame_ns, self._frames = features.stamp_ns, self._frames + 1
        self._has_tracked |= tracking
        if features.keyframe:
            self._keyframe_ns, self._travelled = features.stamp_ns, Pose.identity()
            model.restart_travel(state)
        navigation, calibration = self._navigation(), self._calibration()
        return Estimate(
            features.stamp_ns,
            navigation,
            calibration,
            self._landmarks(navigation.T_world_imu @ calibration.T_imu_rectified),
            travel,
            Status.of(tracking, self._has_tracked),
            features=len(features),
            inliers=inliers,
            outliers=int(np.count_nonzero(present)) - inliers,
            jolt_m=self._update.jolt_m if inliers else 0.0,
        )

    def place(self, T_world_imu: Pose, covariance: Array) -> None:
        """Moves the strapdown frame, and gives it the error that leaves the IMU with this covariance."""
        state = self.state
        before, _, by_state = self._model.navigation(state)
        move = level_move(before, T_world_imu)
        frame = move @ state.T_world_frame
        state.x[POSITION], state.R_world_frame[:] = frame.t, frame.R
        after = self._model.navigation(state)[2][:6]
        wanted = -after
        wanted[:, :6] = 0.0
        wanted[3:5] += move.R[:2] @ by_state[ATTITUDE]
        back, given = np.linalg.inv(after[:, :6]), np.zeros((6, 6))
        transform_rows(state.P, slice(0, 6), back @ wanted)
        given[_UNOBSERVABLE] = covariance[_UNOBSERVABLE]
        state.P[:6, :6] += sandwich(back, given)

    def _let_slide(self, covariances: Array) -> None:
        """Add noise (n, 2, 2) to where each landmark appears."""
        state, model = self.state, self._model
        if model.form.in_camera:
            state.landmark_blocks[:, :2, :2] += covariances
        elif (sliding := covariances.any(axis=(1, 2))).any():
            camera = model.camera(state)[0]
            measured = model.form.observe(state.landmarks[sliding], camera, model.baseline_m)[0]
            by_measured = model.form.create(measured, camera, model.baseline_m)[1]
            state.landmark_blocks[sliding] += sandwich(by_measured[..., :2], covariances[sliding])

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
            pose, _, by_state = self._model.navigation(self.state)
            self.place(pose, sandwich(by_state[:6], self.state.P[:CORE_SIZE, :CORE_SIZE]))

    def _on_imu_clock(self, frame_ns: int) -> int:
        return frame_ns + round(self.state.x[TIME_OFFSET] * SECOND_NS)

    def _navigation(self) -> NavigationState:
        state = self.state
        x, jacobian = state.x[:NAVIGATION_SIZE].copy(), np.eye(NAVIGATION_SIZE, CORE_SIZE)
        pose, velocity, jacobian[:9] = self._model.navigation(state)
        # The state is that of the image's true time, but its stamp is only as good as the time offset.
        rates = np.array([velocity, (self._predictor.reading * x[SCALE] - x[BIAS])[:3]])
        jacobian[:6, TIME_OFFSET] = -(rates @ pose.R.T).ravel()
        P = sandwich(jacobian, state.P[:CORE_SIZE, :CORE_SIZE])
        return NavigationState(self._on_imu_clock(self._frame_ns), pose, velocity, x[BIAS], x[SCALE], P)

    def _calibration(self) -> OnlineCalibration:
        state = self.state
        sigma = np.sqrt(state.P.diagonal()[CALIBRATION])
        return OnlineCalibration(float(state.x[TIME_OFFSET]), state.T_imu_camera, state.R_stereo.copy(), sigma)

    def _landmarks(self, T_world_camera: Pose) -> Landmarks:
        """Those whose disparity stands clear of zero; the others have a direction but no position."""
        state = self.state
        measured, blocks = state.landmarks, state.landmark_blocks
        if not self._model.form.in_camera:
            measured, H = self._model.expected(state)
            blocks = diagonal_blocks(H @ np.ascontiguousarray((H @ state.P).T))
        placed = (state.ids != FREE) & (measured[:, 2] > 3 * np.sqrt(abs(blocks[:, 2, 2])))
        points, jacobians = to_points(measured[placed], self._model.baseline_m)
        covariances = sandwich(T_world_camera.R @ jacobians, blocks[placed])
        return Landmarks(state.ids[placed], T_world_camera.apply(points), covariances)
