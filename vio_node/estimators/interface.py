"""What every estimator takes and gives."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum
from typing import Protocol

from vio_node.geometry.arrays import Array, sandwich
from vio_node.geometry.pose import Pose
from vio_node.inertial.navigation import NavigationState
from vio_node.inertial.samples import ImuSamples
from vio_node.tracking.features import StereoFeatures

# It takes this many landmarks to overrule the IMU.
MIN_WITNESSES = 12
# With fewer than this, an estimator coasts.
MIN_INLIERS = 5


class Status(IntEnum):
    STARTING = 0
    TRACKING = 1
    COASTING = 2
    LOST = 3

    @staticmethod
    def of(tracking: bool, has_tracked: bool) -> Status:
        return Status.TRACKING if tracking else Status.COASTING if has_tracked else Status.STARTING


@dataclass(frozen=True)
class OnlineCalibration:
    """`R_stereo` corrects the right camera's rectified rays. `sigma` has ten entries: the time offset in
    seconds, the camera's rotation (rad) and translation (m) in the IMU's axes, and the stereo rotation (rad)."""

    time_offset_s: float
    T_imu_rectified: Pose
    R_stereo: Array
    sigma: Array


@dataclass(frozen=True)
class Landmarks:
    """World positions (n, 3), and their covariances relative to the camera in world axes (n, 3, 3)."""

    ids: Array
    positions: Array
    covariances: Array

    def moved(self, T_new_old: Pose) -> Landmarks:
        return Landmarks(self.ids, T_new_old.apply(self.positions), sandwich(T_new_old.R, self.covariances))


@dataclass(frozen=True)
class Travel:
    """The camera's pose in the camera of the frame `since_ns`: the last keyframe, or the estimator's start.

    Unlike a difference of two estimates, it holds no correction of earlier errors. The covariance is of
    (position, rotation) in the earlier camera's axes.
    """

    since_ns: int
    T_then_now: Pose
    covariance: Array


@dataclass(frozen=True)
class Estimate:
    """`frame_ns` is the image's own stamp. Without `from_image`, the cameras were silent.

    `jolt_m` is how far the motion that vision saw lay from any that the IMU allows. It is not published.
    `detail` says why an estimator fell back on the IMU although it had features.
    """

    frame_ns: int
    navigation: NavigationState
    calibration: OnlineCalibration
    landmarks: Landmarks
    travel: Travel
    status: Status
    features: int
    inliers: int
    outliers: int
    from_image: bool = True
    tracker_ms: float = 0.0
    estimator_ms: float = 0.0
    jolt_m: float = 0.0
    keyframe: bool = False
    detail: str = ""

    def is_restart(self, last: Estimate | None) -> bool:
        return self.status == Status.LOST and (last is None or last.status != Status.LOST)


class Estimator(Protocol):
    def imu_needed_until(self, frame_ns: int) -> int:
        """The IMU time that the samples must reach before `step` is called for this frame."""

    def step(self, features: StereoFeatures, imu: ImuSamples) -> Estimate | None:
        """Take in a frame, later than the last. None means that it cannot start yet."""

    def place(self, T_world_imu: Pose, covariance: Array) -> None:
        """Set the position and the heading, with their part of a 6x6 covariance. The tilt stays as estimated."""
