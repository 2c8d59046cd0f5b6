"""Feeds an estimator its frames in order, each once the IMU has caught up with it."""

from __future__ import annotations

import pkgutil
import time
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from vio_node.errors import InputError
from vio_node.estimators.interface import Estimate, Estimator
from vio_node.estimators.supervisor import Supervisor
from vio_node.geometry.arrays import Array
from vio_node.geometry.pose import Pose
from vio_node.geometry.rig import Rig
from vio_node.inertial.buffer import MAGNETIC_LAG_NS, ImuWindow
from vio_node.inertial.compass import Compass
from vio_node.inertial.magnetic import NO_IRON, Iron
from vio_node.inertial.samples import JUMP_NS, SECOND_NS, ImuHistory, ImuSamples
from vio_node.settings import MECHANISATIONS, Settings
from vio_node.tracking.features import StereoFeatures

Factory = Callable[[Rig, Settings, int, ImuSamples], Estimator]
# Named, not imported: only the node that runs one should wait for SciPy to load.
ESTIMATORS = {
    "ekf": "family:point_disparity",
    "ekf-inverse-depth": "family:inverse_depth",
    "ekf-euclidean": "family:euclidean",
    "ekf-mono": "family:inverse_depth",
    "keyframe": "smoothing.keyframe:KeyframeWindow",
    "submap": "smoothing.submap:Submaps",
    "vo": "cloning.loose:VisionOnly",
    "cloning": "cloning.loose:Cloning",
    "substitution": "cloning.loose:Substitution",
}
MAX_WAITING_FRAMES = 60
# An image this much older than the first IMU sample cannot be the start.
START_SLACK_NS = SECOND_NS // 50


def check_estimator(settings: Settings) -> None:
    if settings.estimator not in ESTIMATORS:
        raise InputError(f"unknown estimator {settings.estimator!r}; choose from {', '.join(ESTIMATORS)}")
    if (mechanisation := settings.filter.mechanisation) not in MECHANISATIONS:
        raise InputError(f"unknown filter.mechanisation {mechanisation!r}; choose from {', '.join(MECHANISATIONS)}")
    if mechanisation != "composed" and settings.estimator == "ekf":
        raise InputError(
            f"filter.mechanisation {mechanisation} needs ekf-inverse-depth or ekf-euclidean: the landmarks of ekf "
            "exist only in the latest camera"
        )
    if settings.topics.mono and settings.estimator not in ("ekf-mono", "submap"):
        raise InputError(f"topics.mono leaves {settings.estimator} without its second camera; use ekf-mono")
    if settings.topics.odometry and (settings.estimator != "cloning" or settings.map.wanted()):
        raise InputError("topics.odometry needs the estimator cloning, and gives the mapper no images")
    if not settings.topics.inertial and (settings.estimator != "vo" or settings.magnetometer.use):
        raise InputError("without the IMU only the estimator vo runs, and it can use no magnetometer")


def factory_of(settings: Settings) -> Factory:
    check_estimator(settings)
    return pkgutil.resolve_name(f"vio_node.estimators.{ESTIMATORS[settings.estimator]}")


class EstimatorDriver:
    """A frame whose estimated time lies past its window waits for the next one, so no time offset is too large."""

    def __init__(self, rig: Rig, settings: Settings, iron: Iron = NO_IRON) -> None:
        self._settings, self._iron, self._inertial = settings, iron, settings.topics.inertial
        self._rig, self._start = rig, partial(factory_of(settings), rig, settings)
        self.lost_windows, self._spent_s = 0, 0.0
        self._next_sequence: int | None = None
        self.reset()

    def reset(self) -> None:
        self._imu = ImuHistory()
        magnetometer = self._settings.magnetometer
        self._compass = (
            Compass(magnetometer.declination_deg, self._iron, self._settings.estimator == "substitution")
            if magnetometer.use
            else None
        )
        self._estimator: Supervisor | None = None
        self._waiting: deque[tuple[StereoFeatures, bool]] = deque(maxlen=MAX_WAITING_FRAMES)
        self._last_frame_ns = self._last_window_ns = -1
        self._placement: tuple[Pose, Array] | None = None

    def place(self, T_world_imu: Pose, covariance: Array) -> None:
        """Set the position and heading now, or at the start if that is still to come."""
        self._placement = T_world_imu, covariance

    def add_window(self, window: ImuWindow) -> list[Estimate]:
        if self._next_sequence is not None:
            self.lost_windows += max(window.sequence - self._next_sequence, 0)
        self._next_sequence = window.sequence + 1
        if window.stamp_ns < self._last_window_ns - JUMP_NS:
            self.reset()  # time has jumped back
        self._last_window_ns = window.stamp_ns
        self._imu.add(window.samples)
        if self._compass and window.samples.magnetic:
            self._compass.add(window.samples.magnetic)
        if window.silent and self._estimator is not None:
            self._queue(StereoFeatures.empty(window.stamp_ns), from_image=False)
        return self._drain()

    def add_features(self, features: StereoFeatures) -> list[Estimate]:
        self._queue(features, from_image=True)
        return self._drain()

    def _queue(self, features: StereoFeatures, from_image: bool) -> None:
        if features.stamp_ns > self._last_frame_ns:
            self._last_frame_ns = features.stamp_ns
            self._waiting.append((features, from_image))

    def _drain(self) -> list[Estimate]:
        estimates, samples = [], self._imu.samples
        while self._waiting and (len(samples) or not self._inertial):
            features, from_image = self._waiting[0]
            began = time.process_time()
            if self._estimator is None:
                now_ns = features.stamp_ns + self._rig.time_offset_s * SECOND_NS
                if self._inertial and now_ns < samples.stamps_ns[0] - START_SLACK_NS:
                    self._waiting.popleft()
                    continue
                self._estimator = Supervisor(self._start, features.stamp_ns, samples)
            if self._inertial and self._estimator.imu_needed_until(features.stamp_ns) > self._imu.latest_ns:
                break
            self._waiting.popleft()
            if self._placement is not None:
                self._estimator.place(*self._placement)
                self._placement = None
                if self._compass:
                    self._compass.restart()
            estimate = self._estimator.step(features, samples)
            if self._compass and estimate:
                estimate = self._aligned(estimate, self._compass)
            self._spent_s += time.process_time() - began
            if estimate is None:
                continue
            cpu_ms, self._spent_s = 1e3 * self._spent_s, 0.0
            estimate = replace(estimate, from_image=from_image, keyframe=features.keyframe)
            estimates.append(replace(estimate, tracker_ms=features.cpu_ms, estimator_ms=cpu_ms))
        return estimates

    def _aligned(self, estimate: Estimate, compass: Compass) -> Estimate:
        until_ns = estimate.frame_ns + round(self._rig.time_offset_s * SECOND_NS) - MAGNETIC_LAG_NS
        state = compass.align(estimate.navigation, self._imu.samples, until_ns)
        if not compass.aligned:
            return estimate
        return replace(estimate, navigation=state, landmarks=estimate.landmarks.moved(compass.T_enu_world))
