"""The filter's mean and covariance: named blocks, then the landmarks."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from vio_node.estimators.ekf.algebra import diagonal_blocks
from vio_node.estimators.ekf.blocks import Block, BlockGroup, RotationBlock, lay_out
from vio_node.estimators.interface import OnlineCalibration
from vio_node.estimators.start import Start
from vio_node.geometry.arrays import Array, sandwich
from vio_node.geometry.intrinsics import BASELINE
from vio_node.geometry.pose import Pose
from vio_node.inertial.navigation import ACCEL_SCALE, GYRO_SCALE, NAVIGATION_SIZE
from vio_node.inertial.samples import nanoseconds

FREE_SLOT = -1  # in place of a landmark's id
WARM_UP_SIGMA = 5e-5  # rad/s²: the rate of the gyro's bias, as the gyro warms up or cools
# The correlation of two cameras' baseline errors. One target, or one production line, has given both their scale.
SHARED_BASELINE_ERROR = 0.9
CLOCK_DRIFT_SIGMA = 1e-4  # s/s: the rate of the time offset, where camera and IMU have a clock each


class CameraBlocks:
    """The calibration of one stereo pair or camera. Its `delay` is how much later its images are taken than those that
    the first camera stamps alike.
    """

    shared: BlockGroup  # all that one of its features depends on besides its own landmark

    def __init__(self, number: int, given: OnlineCalibration, first: OnlineCalibration) -> None:
        self.number = number
        mount = given.T_imu_rectified
        self.rotation = _calibration(RotationBlock, "camera rotation", mount.R, given.rotation_sigma_rad)
        self.translation = _calibration(Block, "camera translation", mount.t, given.translation_sigma_m)
        self.stereo_rotation = _calibration(
            RotationBlock, "stereo rotation", given.R_stereo, given.stereo_rotation_sigma_rad
        )
        self.intrinsics = _calibration(Block, "intrinsics", given.intrinsics, given.intrinsics_sigma)
        delay_sigma_s = given.time_offset_sigma_s if number else 0.0
        self.delay = _calibration(Block, "delay", given.time_offset_s - first.time_offset_s, delay_sigma_s)
        self.blocks = self.rotation, self.translation, self.stereo_rotation, self.intrinsics, self.delay

    @property
    def T_imu_camera(self) -> Pose:
        """The rectified left camera on the IMU."""
        return Pose(self.rotation.value, self.translation.value)


class FilterState:
    """`P` is the covariance of the errors of `core`, which is all the blocks, and then of the landmarks.

    Landmarks sit in fixed slots, so `P` is never resized. A free slot's rows are zero. Each landmark belongs to one
    of the `cameras`.
    """

    def __init__(self, start: Start, slots: int, landmark_size: int, sensor_blocks: Sequence[Block] = ()) -> None:
        self._make_blocks(start)
        navigation = self.position, self.attitude, self.velocity, self.bias, self.gyro_scale, self.accel_scale
        mounts = [block for camera in self.cameras for block in camera.blocks]
        local_pose = self.local_translation, self.local_rotation
        relative_pose = self.relative_translation, self.relative_rotation
        imu = *navigation, self.warm_up, self.misalignment, self.floor_speed
        blocks = *imu, self.time_offset, self.clock_drift, *mounts, *local_pose, *relative_pose, *sensor_blocks
        core_size = lay_out(blocks)
        self.core = BlockGroup(*blocks)
        self.navigation = BlockGroup(*navigation)  # in the order of a NavigationState
        self.frame_pose = BlockGroup(self.position, self.attitude)
        self.local_pose = BlockGroup(*local_pose)
        self.local_motion = BlockGroup(*local_pose, self.velocity)
        self.relative_pose = BlockGroup(*relative_pose)
        for camera in self.cameras:
            camera.shared = BlockGroup(*camera.blocks, *local_pose)
        self.lenses_and_rotations = BlockGroup(
            *(block for camera in self.cameras for block in (camera.rotation, camera.intrinsics))
        )
        # The Jacobian (21, core size) of the navigation blocks. It must not be changed.
        self.navigation_by_core = self.core.dense(self.navigation.split(np.eye(NAVIGATION_SIZE)))
        self.core_rows = slice(0, core_size)
        self.landmark_rows = slice(core_size, None)

        # These rows are held fixed in updates, but their uncertainty still counts (Schmidt, or consider, states).
        self.considered = np.empty(0, np.intp)
        self.ids = np.full(slots, FREE_SLOT, np.int64)
        self.owners = np.zeros(slots, int)  # the camera of each slot's landmark
        self.landmarks = np.zeros((slots, landmark_size))
        self.size = core_size + self.landmarks.size
        self.P = np.zeros((self.size, self.size))
        self._set_prior(start.navigation.covariance)
        self.landmark_covariances = diagonal_blocks(self.P[self.landmark_rows, self.landmark_rows], landmark_size)

    def _make_blocks(self, start: Start) -> None:
        known = start.navigation
        given = start.calibration
        sigma = np.sqrt(known.covariance.diagonal())
        # The strapdown frame in the world, and the IMU's velocity in that frame's axes.
        self.position = Block("position", known.T_world_imu.t)
        self.attitude = RotationBlock("attitude", known.T_world_imu.R)
        self.velocity = Block("velocity", known.velocity)
        self.bias = Block("bias", known.bias)
        self.floor_speed = Block("floor speed", 0.0)  # upward; zero but in a lift
        self.warm_up = Block("warm-up", np.zeros(3), WARM_UP_SIGMA)
        self.gyro_scale = _calibration(Block, "gyro scale", known.scale[:3], sigma[GYRO_SCALE])
        self.accel_scale = _calibration(Block, "accelerometer scale", known.scale[3:], sigma[ACCEL_SCALE])
        self.misalignment = _calibration(Block, "misalignment", given.misalignment, given.misalignment_sigma)
        self.time_offset = _calibration(Block, "time offset", given.time_offset_s, given.time_offset_sigma_s)
        self.clock_drift = Block("clock drift", 0.0, CLOCK_DRIFT_SIGMA, estimated=self.time_offset.estimated)
        self.cameras = [CameraBlocks(number, each, given) for number, each in enumerate((given, *start.other_cameras))]
        # The IMU in the strapdown frame.
        self.local_translation = Block("local translation", np.zeros(3))
        self.local_rotation = RotationBlock("local rotation", np.eye(3))
        # The landmarks' frame, seen from the camera at the last keyframe. No measurement depends on it.
        self.relative_translation = Block("relative translation", np.zeros(3))
        self.relative_rotation = RotationBlock("relative rotation", np.eye(3))

    def _set_prior(self, navigation_covariance: Array) -> None:
        for block in self.core.blocks:
            if block.estimated:
                self.P[block.rows, block.rows] = np.diag(block.prior_sigma**2)
        baselines = [camera.intrinsics.indices[BASELINE] for camera in self.cameras if camera.intrinsics.estimated]
        sigmas = np.sqrt(self.P[baselines, baselines])
        correlations = np.maximum(np.eye(len(sigmas)), SHARED_BASELINE_ERROR)
        self.P[np.ix_(baselines, baselines)] = np.outer(sigmas, sigmas) * correlations
        # Only the navigation state can come with correlations.
        selection = self.navigation.dense(self.navigation.split(np.eye(NAVIGATION_SIZE)))
        self.P[self.navigation.square] = sandwich(selection.T, navigation_covariance)

    def ids_of(self, camera: CameraBlocks) -> Array:
        """`ids`, but with FREE_SLOT for the landmarks of the other cameras."""
        return self.ids if len(self.cameras) == 1 else np.where(self.owners == camera.number, self.ids, FREE_SLOT)

    def reopen(self, block: Block, sigma: float) -> None:
        """Forget all that is known of a block's error, and give it this σ."""
        self.P[block.rows] = 0.0
        self.P[:, block.rows] = 0.0
        self.P[block.indices, block.indices] = sigma**2

    @property
    def T_world_frame(self) -> Pose:
        """The strapdown frame in the world."""
        return Pose(self.attitude.value, self.position.value)

    @T_world_frame.setter
    def T_world_frame(self, pose: Pose) -> None:
        self.attitude.value = pose.R
        self.position.value = pose.t

    @property
    def T_local(self) -> Pose:
        """The IMU in the strapdown frame."""
        return Pose(self.local_rotation.value, self.local_translation.value)

    @T_local.setter
    def T_local(self, pose: Pose) -> None:
        self.local_rotation.value = pose.R
        self.local_translation.value = pose.t

    @property
    def T_relative(self) -> Pose:
        """The landmarks' frame in the camera of the last keyframe."""
        return Pose(self.relative_rotation.value, self.relative_translation.value)

    @T_relative.setter
    def T_relative(self, pose: Pose) -> None:
        self.relative_rotation.value = pose.R
        self.relative_translation.value = pose.t

    @property
    def imu_scale(self) -> Array:
        """The factors (6,) on the raw gyro and accelerometer readings."""
        return np.concatenate([self.gyro_scale.value, self.accel_scale.value])

    @property
    def time_offset_ns(self) -> int:
        """What must be added to an image's stamp to get its time on the IMU's clock."""
        return nanoseconds(float(self.time_offset.value[0]))

    @property
    def time_offset_sigma_s(self) -> float:
        """The time offset's σ."""
        return float(self.sigma(self.time_offset)[0])

    def sigma(self, block: Block) -> Array:
        """The σ of each of a block's entries; zero if it is not estimated."""
        return np.sqrt(self.P.diagonal()[block.rows]) if block.estimated else np.zeros(block.size)

    def covariance_of(self, by_core: Array) -> Array:
        """The covariance of a function of the blocks, given its dense Jacobian by `core`."""
        return sandwich(by_core, self.P[self.core_rows, self.core_rows])

    def correct(self, error: Array) -> None:
        """Apply a correction (size,) to the mean. One that is not finite raises FloatingPointError."""
        if not math.isfinite(error.sum()):
            raise FloatingPointError("the filter's correction is not finite")
        self._shift(error)
        # Tilts about different axes add up to a turn. It counts when the start was in motion and badly tilted.
        x, y, z = range(self.attitude.rows.start, self.attitude.rows.stop)
        turned = self.P[z] + error[x] / 2 * self.P[y] - error[y] / 2 * self.P[x]
        turned[z] += error[x] / 2 * turned[y] - error[y] / 2 * turned[x]
        self.P[z] = self.P[:, z] = turned

    @contextmanager
    def shifted(self, error: Array) -> Iterator[None]:
        """Move the mean by an error inside a `with` block, to linearise there, and put it back afterwards."""
        values = [block.value for block in self.core.blocks]
        landmarks = self.landmarks
        self._shift(error)
        try:
            yield
        finally:
            self.landmarks = landmarks
            for block, value in zip(self.core.blocks, values, strict=True):
                block.value = value

    def _shift(self, error: Array) -> None:
        for block in self.core.blocks:
            if block.estimated:
                block.correct(error)
        self.landmarks = self.landmarks + error[self.landmark_rows].reshape(self.landmarks.shape)

    def release(self, leaving: Array) -> None:
        """Marginalise the landmarks whose slots a mask marks."""
        slots = np.flatnonzero(leaving)
        if len(slots):
            rows = self.rows_of(slots)
            self.ids[slots] = FREE_SLOT
            self.landmarks[slots] = 0.0
            self.P[rows] = 0.0
            self.P[:, rows] = 0.0

    def rows_of(self, slots: Array) -> Array:
        """The rows in `P` of the landmarks in these slots."""
        size = self.landmarks.shape[1]
        return (self.landmark_rows.start + size * slots[:, None] + np.arange(size)).ravel()


def _calibration(kind: type[Block], name: str, value: Array | float, sigma: Array | float) -> Block:
    """A part of the calibration, which is estimated only if it is uncertain."""
    return kind(name, value, sigma, estimated=bool(np.any(sigma)))
