"""The one route into an estimator, live and offline: everything in stamp order, once the IMU has caught up with it."""

from __future__ import annotations

import time
from dataclasses import replace
from typing import Protocol

import numpy as np

from vio_node.estimators.choice import starter_of
from vio_node.estimators.frame_order import FrameOrder
from vio_node.estimators.interface import Estimate, Silence
from vio_node.estimators.pose_reset import PoseReset, unseen_motion
from vio_node.estimators.sensor_channels import Channel, fused_sensors
from vio_node.estimators.start import RATE_SAMPLES
from vio_node.estimators.supervisor import Supervisor
from vio_node.geometry.rig import ImuRig, Rig
from vio_node.inertial.buffer import ImuWindow
from vio_node.inertial.measurements import Measurement, OdometryPose
from vio_node.inertial.samples import SECOND_NS, ImuHistory, ImuSamples, jumped_back, nanoseconds
from vio_node.sensors.description import Stage
from vio_node.settings import Settings
from vio_node.tracking.features import StereoFeatures

# An image this much older than the first IMU sample cannot be the start.
START_SLACK_NS = SECOND_NS // 50
# When the data ends, the IMU's last reading is held for this long.
END_SLACK_NS = SECOND_NS // 20
JUMP_UNSEEN_NS = SECOND_NS // 5  # the time that is lost around a jump of the clock


class OutputModel(Protocol):
    """A sensor's model that works behind the estimator, on its estimates. Those tell it of any restart."""

    def correct(self, estimate: Estimate, imu: ImuSamples) -> Estimate:
        """The estimate as the measurements that are due correct it."""

    def reset_pose(self) -> None:
        """Position and heading have been set anew."""


class EstimatorDriver:
    """A frame whose estimated time lies past its window waits for the next one, so no time offset is too large."""

    def __init__(self, rig: ImuRig, settings: Settings) -> None:
        self._rig = rig
        self._settings = settings
        self._inertial = settings.topics.inertial
        self._given_offset_ns = nanoseconds(rig.time_offset_s)
        self.channels = {sensor.name: Channel(sensor, settings) for sensor in fused_sensors(settings)}
        self._start = starter_of(rig, settings, [each for each in self.channels.values() if each.stage != Stage.OUTPUT])
        self._next_sequence: int | None = None
        self._spent_s = 0.0
        self._tracker_ms = 0.0
        self.lost_windows = 0
        self.reset()

    def reset(self) -> None:
        """Forget everything, and start again at the next frame."""
        self._imu = ImuHistory()
        self._outputs: list[OutputModel] = [
            channel.new_model() for channel in self.channels.values() if channel.stage == Stage.OUTPUT
        ]
        self._estimator: Supervisor | None = None
        self._waiting = FrameOrder(len(self._rig.cameras) if isinstance(self._rig, Rig) else 1)
        for channel in self.channels.values():
            channel.clear()
        self._first_ns = 0
        self._latest_ns = -1
        self._last: Estimate | None = None
        self._pose_reset: PoseReset | None = None

    def reset_pose(self, pose_reset: PoseReset) -> None:
        """Set the position and heading at the next frame."""
        self._pose_reset = pose_reset

    def add_window(self, window: ImuWindow) -> list[Estimate]:
        """Take the IMU's next samples. Returns the estimates of the frames that waited for them."""
        if self._next_sequence is not None:
            self.lost_windows += max(window.sequence - self._next_sequence, 0)
        self._next_sequence = window.sequence + 1
        # The buffer has confirmed any jump of the IMU's stamps, but a frame's may be a stray.
        stamps_ns = window.samples.stamps_ns if self._inertial else np.array([window.stamp_ns])
        if len(stamps_ns):
            if jumped_back(int(stamps_ns[0]), self._latest_ns):
                self._follow_jump_back(int(stamps_ns[0]))
            self._first_ns = self._first_ns or int(stamps_ns[0])
            self._latest_ns = max(self._latest_ns, int(stamps_ns[-1]))
        self._imu.add(window.samples)
        if window.silent and self._estimator is not None:
            self._waiting.add(Silence(window.stamp_ns))
        elif not self._settings.topics.cameras:
            self._waiting.add(StereoFeatures.empty(window.stamp_ns))
        return self._drain()

    def add(self, measurement: StereoFeatures | Measurement) -> list[Estimate]:
        """Take a measurement of any sensor. Returns the estimates that are now complete.

        Features and odometry poses are frames, which give estimates; without cameras, each window is one. Any other
        measurement is fused at a later frame, if its sensor is in use.
        """
        if isinstance(measurement, StereoFeatures | OdometryPose):
            self._waiting.add(measurement)
            return self._drain()
        if measurement.sensor in self.channels:
            self.channels[measurement.sensor].add(measurement, self._imu.latest_ns)
        return []

    def finish(self) -> list[Estimate]:
        """The data has ended. Returns the estimates of the waiting frames that the IMU all but reaches."""
        return self._drain(END_SLACK_NS)

    def _follow_jump_back(self, stamp_ns: int) -> None:
        """A recording that loops starts afresh. After any other jump, the robot is still where it was."""
        last = self._last
        loops = abs(stamp_ns - self._first_ns) < SECOND_NS
        self.reset()
        if last is not None and not loops:
            state = last.navigation
            unseen = unseen_motion(JUMP_UNSEEN_NS, float(np.linalg.norm(state.velocity)))
            self._pose_reset = PoseReset(state.T_world_imu, state.pose_covariance + unseen)

    def _drain(self, slack_ns: int = 0) -> list[Estimate]:
        estimates = []
        samples = self._imu.samples
        while (frame := self._waiting.first(hurry=slack_ns > 0)) is not None and (len(samples) or not self._inertial):
            began = time.process_time()
            if self._estimator is None:
                if self._is_before_imu(frame.stamp_ns):
                    self._waiting.take()
                    continue
                if self._inertial and len(samples) < RATE_SAMPLES and not slack_ns:
                    break
                self._estimator = Supervisor(self._start, self._rig, self._settings, frame.stamp_ns, samples)
            if self._inertial and self._estimator.imu_needed_until(frame.stamp_ns) > self._imu.latest_ns + slack_ns:
                break
            estimate = self._step(self._estimator, self._waiting.take())
            self._spent_s += time.process_time() - began
            if isinstance(frame, StereoFeatures) and (estimate is not None or frame.camera):
                self._tracker_ms += frame.cpu_ms
            if estimate is not None:
                estimates.append(self._labelled(estimate, frame))
                self._spent_s = 0.0
                self._tracker_ms = 0.0
        return estimates

    def _is_before_imu(self, frame_ns: int) -> bool:
        if not self._inertial:
            return False
        return frame_ns + self._given_offset_ns < self._imu.samples.stamps_ns[0] - START_SLACK_NS

    def _step(self, estimator: Supervisor, frame: StereoFeatures | OdometryPose | Silence) -> Estimate | None:
        if self._pose_reset is not None:
            estimator.reset_pose(self._pose_reset)
            self._pose_reset = None
            for output in self._outputs:
                output.reset_pose()
        if isinstance(frame, Silence) and not self._settings.topics.odometry:
            # To an estimator with cameras, that is a frame in which they saw nothing.
            frame = StereoFeatures.empty(frame.stamp_ns)
        estimate = estimator.step(frame, self._imu.samples)
        if estimate is not None:
            self._last = estimate
            for output in self._outputs:
                estimate = output.correct(estimate, self._imu.samples)
        return estimate

    def _labelled(self, estimate: Estimate, frame: StereoFeatures | OdometryPose | Silence) -> Estimate:
        """The estimate with what only the driver knows: what kind of frame it is for, its cost, and the sensors'
        health.
        """
        estimator_ms = 1e3 * self._spent_s
        if self.channels:
            estimate = replace(estimate, health=tuple(channel.health.record for channel in self.channels.values()))
        if isinstance(frame, StereoFeatures):
            keyframe = frame.resets_relative_pose
            return replace(estimate, keyframe=keyframe, tracker_ms=self._tracker_ms, estimator_ms=estimator_ms)
        return replace(estimate, from_image=not isinstance(frame, Silence), estimator_ms=estimator_ms)
