"""One run of the pipeline for the odometer: events in; poses, findings and the map out."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from vio_node.api.mapping import MapRun
from vio_node.api.outputs import PoseEstimate, pose_estimate
from vio_node.diagnosis.doctor import Doctor
from vio_node.diagnosis.finding import Finding, distinct
from vio_node.diagnosis.outcome import OutcomeChecks
from vio_node.estimators.interface import Estimate
from vio_node.estimators.pose_reset import Hint, PoseReset
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array
from vio_node.geometry.pose import Pose, turn_covariance
from vio_node.geometry.rig import ImuRig, Rig
from vio_node.inertial.intake import batches
from vio_node.inertial.integration import ProcessNoise
from vio_node.inertial.measurements import OdometryPose
from vio_node.inertial.misalignment import aligned
from vio_node.inertial.navigation import NavigationState, advance
from vio_node.inertial.odometry import MAX_PREDICTION_NS
from vio_node.inertial.samples import SECOND_NS, ImuSamples, jumped_back, nanoseconds
from vio_node.io.export.rerun_file import RerunFile
from vio_node.io.images import read_masks
from vio_node.io.mounting import mounting_of
from vio_node.io.recording import Event
from vio_node.pipeline import Pipeline
from vio_node.settings import Settings
from vio_node.tracking.drawing import TrackedImage
from vio_node.tracking.frames import Frame

# The doctor's cost is by the batch, and a caller that polls after each sample makes batches of one.
DOCTOR_BATCH = 20
MAX_RECENT_SAMPLES = 10_000


class Run:
    """`poses` are those that the caller has not fetched yet."""

    def __init__(self, rig: ImuRig, settings: Settings, refine: bool, rerun: Path | None) -> None:
        masks = read_masks(settings.tracker, rig)
        self._settings = settings
        self._T_base_imu = mounting_of(settings.output)
        self._T_imu_body = (self._T_base_imu or Pose.identity()).inverse()
        self._noise = ProcessNoise.of(rig.imu_noise, settings.imu)
        self.map = MapRun(rig, settings, masks, refine) if settings.map.wanted() and isinstance(rig, Rig) else None
        mapper, refiner = (self.map.mapper, self.map.refiner) if self.map else (None, None)
        onlookers: list[Callable[[TrackedImage], None]] = []
        self.pipeline = Pipeline(rig, settings, masks, mapper, refiner, onlookers)
        self._rerun = RerunFile(rerun) if rerun else None
        if self._rerun:
            onlookers.append(self._rerun.see)
        self._doctor = Doctor(rig, settings, masks)
        self._outcome = OutcomeChecks(rig, settings)
        self._unchecked: list[tuple[int, Array]] = []
        self.recent_samples: deque[tuple[int, Array]] = deque(maxlen=MAX_RECENT_SAMPLES)
        self.poses: list[PoseEstimate] = []
        self.last: Estimate | None = None
        self._turn_rate = np.zeros(3)
        self._pose_ns = -1
        self._pose_count = 0

    def add(self, event: Event) -> None:
        """Give an event to the doctor and the pipeline."""
        if isinstance(event, OdometryPose) and self._T_base_imu is not None:
            event = replace(event, T_imu_body=self._T_imu_body)
        if isinstance(event, ImuSamples):
            self._unchecked += event.rows()
        if len(self._unchecked) >= DOCTOR_BATCH or isinstance(event, Frame | OdometryPose):
            self._check_samples()
        if not isinstance(event, ImuSamples):
            self._doctor.add(event)
        self._collect(self.pipeline.add(event))

    def finish(self) -> None:
        """The data has ended."""
        self._collect(self.pipeline.finish())
        try:
            if self.map:
                self.map.finish()
        finally:
            if self._rerun:
                self._rerun.close()

    def findings(self) -> list[Finding]:
        """What the doctor has found in the sensors' data, and in the estimates."""
        self._check_samples()
        return distinct([*self._doctor.findings(), *self._outcome.findings(self._doctor.frames, self._pose_count)])

    def reset(self) -> None:
        """Start the estimator afresh."""
        self.pipeline.driver.reset()
        self.last = None

    def set_pose(self, T_map_body: Pose, covariance: Array) -> None:
        """Set the body's position and heading, in the map if there is one and else in the world."""
        T_map_world = self.map.mapper.T_map_world if self.map else Pose.identity()
        back = T_map_world.inverse()
        last = None if self.last is None else self.last.navigation
        pose_reset = PoseReset.of_body(back @ T_map_body, turn_covariance(back.R, covariance), self._T_imu_body, last)
        self.pipeline.reset_pose(pose_reset, Hint.of(T_map_world, covariance))

    def prediction(self) -> PoseEstimate | None:
        """The last estimate, carried on to the newest of the `recent_samples`."""
        if self.last is None:
            return None
        state = self.last.navigation
        newest_ns = self.recent_samples[-1][0] if self.recent_samples else state.stamp_ns
        age_ns = newest_ns - state.stamp_ns
        if age_ns > MAX_PREDICTION_NS or jumped_back(newest_ns, state.stamp_ns):
            return None
        if age_ns <= 0:
            return self._pose_of(self.last, state, self._turn_rate)
        rows = []
        for row in reversed(self.recent_samples):
            rows.append(row)
            if row[0] <= state.stamp_ns:
                break
        raw = batches(rows[::-1], ImuSamples)[-1]
        samples = ImuSamples(raw.stamps_ns, aligned(raw.readings, self.last.calibration.misalignment))
        state = advance(state, samples, newest_ns, self._noise)
        pose = self._pose_of(self.last, state, _corrected_rate(state, samples.readings[-1]))
        is_stale = pose.status == "tracking" and age_ns > nanoseconds(self._settings.imu.camera_timeout_s)
        return replace(pose, status="coasting") if is_stale else pose

    def _check_samples(self) -> None:
        for samples in batches(self._unchecked, ImuSamples):
            self._doctor.add(samples)
        self._unchecked = []

    def _collect(self, estimates: list[Estimate]) -> None:
        for estimate in estimates:
            if self._rerun:
                self._rerun.add(estimate)
            self._outcome.add(estimate)
            self._turn_rate = self._turn_rate_at(estimate)
            self.last = estimate
            state = estimate.navigation
            if estimate.from_image and (state.stamp_ns > self._pose_ns or jumped_back(state.stamp_ns, self._pose_ns)):
                self._pose_ns = state.stamp_ns
                self._pose_count += 1
                self.poses.append(self._pose_of(estimate, state, self._turn_rate))
                if self.map:
                    self.map.add(estimate)

    def _turn_rate_at(self, estimate: Estimate) -> Array:
        """The gyro's at the estimate's time; without an IMU, the mean since the estimate before."""
        state = estimate.navigation
        samples = self.pipeline.buffer.history.samples
        if len(samples):
            reading = aligned(samples.mean(state.stamp_ns, state.stamp_ns), estimate.calibration.misalignment)
            return _corrected_rate(state, reading)
        before = state if self.last is None else self.last.navigation
        turn = rotations.log(before.T_world_imu.R.T @ state.T_world_imu.R)
        return turn * SECOND_NS / max(state.stamp_ns - before.stamp_ns, 1)

    def _pose_of(self, estimate: Estimate, state: NavigationState, turn_rate: Array) -> PoseEstimate:
        return pose_estimate(estimate, state, turn_rate, self._T_imu_body, self.map.T_map_world if self.map else None)


def _corrected_rate(state: NavigationState, reading: Array) -> Array:
    return (state.scale * reading - state.bias)[:3]
