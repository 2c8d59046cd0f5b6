"""What every estimator takes and gives."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any, Protocol, TypeVar

import numpy as np

from vio_node.estimators.health import SensorHealth
from vio_node.estimators.pose_reset import PoseReset
from vio_node.geometry.arrays import Array, sandwich
from vio_node.geometry.geodesy import Datum
from vio_node.geometry.intrinsics import INTRINSICS_SIZE, STILL_SHUTTER, Imaging, ShutterMotion
from vio_node.geometry.pose import Pose
from vio_node.inertial.misalignment import MISALIGNMENT_SIZE
from vio_node.inertial.navigation import NavigationState
from vio_node.inertial.samples import SECOND_NS, ImuSamples

# It takes this many landmarks to overrule the IMU.
MIN_CONSENSUS = 12
# With fewer inliers than this, an estimator coasts.
MIN_TRACKING_INLIERS = 5


class Status(IntEnum):
    """What an estimate rests on. msg/Status.msg explains each value."""

    STARTING = 0
    TRACKING = 1
    COASTING = 2
    LOST = 3

    @staticmethod
    def of(tracking: bool, has_tracked: bool) -> Status:
        """From whether this frame, and whether any so far, has confirmed the pose."""
        if tracking:
            return Status.TRACKING
        return Status.COASTING if has_tracked else Status.STARTING


@dataclass(frozen=True)
class OnlineCalibration:
    """The calibration as an estimator has refined it. `R_stereo` corrects the right camera's rectified rays.

    `sigma` (10,) is published as it is; the properties name its parts. A σ of zero means that a part is not refined.
    """

    time_offset_s: float
    T_imu_rectified: Pose
    R_stereo: Array
    sigma: Array
    intrinsics: Array = field(default_factory=lambda: np.zeros(INTRINSICS_SIZE))  # as in geometry/intrinsics.py
    intrinsics_sigma: Array = field(default_factory=lambda: np.zeros(INTRINSICS_SIZE))
    misalignment: Array = field(default_factory=lambda: np.zeros(MISALIGNMENT_SIZE))  # as in inertial/misalignment.py
    misalignment_sigma: Array = field(default_factory=lambda: np.zeros(MISALIGNMENT_SIZE))

    def fixed(self) -> OnlineCalibration:
        """The same values, for an estimator that refines none of them."""
        return replace(
            self,
            sigma=np.zeros_like(self.sigma),
            intrinsics_sigma=np.zeros(INTRINSICS_SIZE),
            misalignment_sigma=np.zeros(MISALIGNMENT_SIZE),
        )

    @property
    def time_offset_sigma_s(self) -> float:
        """The time offset's σ."""
        return float(self.sigma[0])

    @property
    def rotation_sigma_rad(self) -> Array:
        """The σ (3,) of the camera's rotation, about the IMU's axes."""
        return self.sigma[1:4]

    @property
    def translation_sigma_m(self) -> Array:
        """The σ (3,) of the camera's position, along the IMU's axes."""
        return self.sigma[4:7]

    @property
    def stereo_rotation_sigma_rad(self) -> Array:
        """The σ (3,) of `R_stereo`, about the rectified camera's axes."""
        return self.sigma[7:10]


@dataclass(frozen=True)
class Landmarks:
    """World positions (n, 3), and their covariances relative to the camera in world axes (n, 3, 3)."""

    ids: Array
    positions: Array
    covariances: Array

    @staticmethod
    def empty() -> Landmarks:
        """No landmarks."""
        return Landmarks(np.zeros(0, np.int64), np.zeros((0, 3)), np.zeros((0, 3, 3)))

    def moved(self, T_new_old: Pose) -> Landmarks:
        """The same landmarks in another frame."""
        return Landmarks(self.ids, T_new_old.apply(self.positions), sandwich(T_new_old.R, self.covariances))


@dataclass(frozen=True)
class RelativePose:
    """The camera's pose in the camera of the frame `since_ns`: the last keyframe, or the estimator's start.

    Unlike a difference of two estimates, it holds no correction of earlier errors. The covariance is of
    (position, rotation) in the earlier camera's axes.
    """

    since_ns: int
    T_then_now: Pose
    covariance: Array


@dataclass(frozen=True)
class EarthFix:
    """Latitude, longitude and height (3,), with the horizontal σ. One that is not `fused` is a receiver's own."""

    place: Array
    sigma_m: float
    fused: bool = False


@dataclass(frozen=True)
class Keyframe:
    """What the mapper takes of one camera's frame. The camera is that camera's rectified left one.

    `landmarks` are in that camera, and the world is the estimator's. `relative_pose` starts from the first camera's
    camera at its last keyframe.
    """

    frame_ns: int
    T_world_camera: Pose
    tilt_variance: float
    relative_pose: RelativePose
    landmarks: Landmarks
    imaging: Imaging = field(default_factory=Imaging)
    camera: int = 0
    fix: EarthFix | None = None  # of the camera


@dataclass(frozen=True)
class Restart:
    """The estimator was started again at the frame with this stamp."""

    frame_ns: int
    cause: str

    def __str__(self) -> str:
        return f"restarted at {self.frame_ns / SECOND_NS:.3f} s: {self.cause}"


@dataclass(frozen=True)
class EarthPlace:
    """Where the estimator's world lies in east-north-up, with the covariance (3, 3) of the IMU's position there."""

    datum: Datum
    T_enu_world: Pose
    covariance: Array


@dataclass(frozen=True)
class OtherCamera:
    """A further camera's calibration and landmarks."""

    calibration: OnlineCalibration
    landmarks: Landmarks


@dataclass(frozen=True)
class Estimate:
    """All that an estimator knows at one frame."""

    frame_ns: int  # the image's own stamp
    navigation: NavigationState
    calibration: OnlineCalibration
    landmarks: Landmarks
    relative_pose: RelativePose
    status: Status
    features: int = 0
    inliers: int = 0
    outliers: int = 0
    from_image: bool = True  # false while the cameras are silent
    tracker_ms: float = 0.0
    estimator_ms: float = 0.0
    missed_motion_m: float = 0.0  # how far the motion that vision saw lay from any that the IMU allows
    knock_rad: float = 0.0  # how far a camera was seen to turn on the IMU, since the estimate before this one
    riding: bool = False  # whether the floor itself moves, as a lift's does
    keyframe: bool = False  # whether this is a keyframe of the first camera
    shutter: ShutterMotion = STILL_SHUTTER  # the first camera's
    further_keyframes: tuple[Keyframe, ...] = ()  # the other cameras', since the estimate before this one
    detail: str = ""  # why the estimator is lost, or fell back on the IMU although it had features
    restarts: tuple[Restart, ...] = ()  # since the estimate before this one
    other_cameras: tuple[OtherCamera, ...] = ()
    earth: EarthPlace | None = None  # once a sensor has shown it
    last_fix: EarthFix | None = None  # which comes before that, since it needs no heading
    health: tuple[SensorHealth, ...] = ()  # of each further sensor that is in use
    reports: Mapping[str, Any] = field(default_factory=dict)  # what the sensors' models have to tell, by their names


@dataclass(frozen=True)
class Silence:
    """A moment at which the cameras, or the odometry in their place, should have sent something and did not."""

    stamp_ns: int


FrameType = TypeVar("FrameType", contravariant=True)


class Estimator(Protocol[FrameType]):
    """Gives an estimate for each frame: a pair's features, or a pose from another odometer."""

    def imu_needed_until(self, frame_ns: int) -> int:
        """The IMU time that the samples must reach before `step` is called for this frame."""

    def step(self, frame: FrameType, imu: ImuSamples, /) -> Estimate | None:
        """Take in a frame, later than the last. None means that it cannot start yet."""

    def reset_pose(self, pose_reset: PoseReset) -> None:
        """Set the position and the heading. The tilt stays as estimated."""
