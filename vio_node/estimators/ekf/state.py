"""The filter's mean and covariance."""

from __future__ import annotations

import copy

import numpy as np

from vio_node.estimators.start import Start
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array
from vio_node.geometry.pose import Pose
from vio_node.inertial.navigation import ATTITUDE, BIAS, POSITION, SCALE, VELOCITY

# The error state goes on from the navigation state, whose pose here is the strapdown frame's.
# Every rotation's error is on its left.
TIME_OFFSET = 21
CAMERA_ROTATION, CAMERA_TRANSLATION, STEREO_ROTATION = slice(22, 25), slice(25, 28), slice(28, 31)
LOCAL_TRANSLATION, LOCAL_ROTATION = slice(31, 34), slice(34, 37)
# The landmarks' frame, seen from the camera at the last keyframe. No measurement depends on it.
TRAVEL_TRANSLATION, TRAVEL_ROTATION, TRAVEL = slice(37, 40), slice(40, 43), slice(37, 43)
CORE_SIZE = 43
CALIBRATION, LOCAL_POSE, LANDMARKS = slice(21, 31), slice(31, 37), slice(CORE_SIZE, None)
# All that a measurement depends on besides its own landmark.
SHARED = slice(22, 37)
STEREO_COLUMNS, POSE_COLUMNS = slice(6, 9), slice(9, 15)  # among those
FREE = -1

_ROTATION_INDEX = np.r_[ATTITUDE, CAMERA_ROTATION, STEREO_ROTATION, LOCAL_ROTATION, TRAVEL_ROTATION].reshape(5, 3)


class FilterState:
    """Landmarks sit in fixed slots, so the covariance is never resized. A free slot's rows are zero."""

    def __init__(self, start: Start, slots: int, size: int = 3) -> None:
        known, camera, self._size = start.navigation, start.calibration, size
        turns = known.T_world_imu.R, camera.T_imu_rectified.R, camera.R_stereo, np.eye(3), np.eye(3)
        self._hold(np.zeros(CORE_SIZE + size * slots), np.array(turns))
        self.x[POSITION], self.x[VELOCITY] = known.T_world_imu.t, known.velocity
        self.x[BIAS], self.x[SCALE] = known.bias, known.scale
        self.x[TIME_OFFSET], self.x[CAMERA_TRANSLATION] = camera.time_offset_s, camera.T_imu_rectified.t
        self.ids = np.full(slots, FREE, np.int64)
        self.P = np.zeros((len(self.x), len(self.x)))
        self.P[:TIME_OFFSET, :TIME_OFFSET], self.P[CALIBRATION, CALIBRATION] = (
            known.covariance,
            np.diag(camera.sigma**2),
        )
        self.landmark_blocks = diagonal_blocks(self.P[LANDMARKS, LANDMARKS], size)

    @property
    def T_world_frame(self) -> Pose:
        return Pose(self.R_world_frame.copy(), self.x[POSITION].copy())

    @property
    def T_imu_camera(self) -> Pose:
        return Pose(self.R_imu_camera.copy(), self.x[CAMERA_TRANSLATION].copy())

    @property
    def T_local(self) -> Pose:
        """The IMU in the strapdown frame."""
        return Pose(self.R_local.copy(), self.x[LOCAL_TRANSLATION].copy())

    @property
    def T_travel(self) -> Pose:
        return Pose(self.R_travel.copy(), self.x[TRAVEL_TRANSLATION].copy())

    def mean_plus(self, error: Array) -> FilterState:
        """A moved copy of the mean that shares the covariance."""
        other = copy.copy(self)
        other._hold(self.x.copy(), self._rotations.copy())
        other._shift(error)
        return other

    def _hold(self, x: Array, all_rotations: Array) -> None:
        self.x, self._rotations = x, all_rotations  # the entries of x for the rotations are unused
        self.R_world_frame, self.R_imu_camera, self.R_stereo, self.R_local, self.R_travel = all_rotations
        self.landmarks = x[LANDMARKS].reshape(-1, self._size)

    def _shift(self, error: Array) -> None:
        self.x += error
        self._rotations[:] = rotations.exp(error[_ROTATION_INDEX]) @ self._rotations

    def correct(self, error: Array) -> None:
        self._shift(error)
        # Tilts about different axes add up to a turn. It counts when the start was in motion and badly tilted.
        (x, y, z), twist = range(ATTITUDE.start, ATTITUDE.stop), error[ATTITUDE] / 2
        self.P[z] += twist[0] * self.P[y] - twist[1] * self.P[x]
        self.P[:, z] += twist[0] * self.P[:, y] - twist[1] * self.P[:, x]

    def release(self, leaving: Array) -> None:
        """Marginalise the landmarks that a mask marks."""
        slots = np.flatnonzero(leaving)
        if len(slots):
            rows = self.rows_of(slots)
            self.ids[slots], self.landmarks[slots], self.P[rows], self.P[:, rows] = FREE, 0.0, 0.0, 0.0

    def rows_of(self, slots: Array) -> Array:
        return (CORE_SIZE + self._size * slots[:, None] + np.arange(self._size)).ravel()


def diagonal_blocks(matrix: Array, size: int = 3) -> Array:
    """A writable view (…, n, size, size) of the blocks on the diagonal of square matrices."""
    *leading, row, column = matrix.strides
    shape = (*matrix.shape[:-2], matrix.shape[-1] // size, size, size)
    return np.lib.stride_tricks.as_strided(matrix, shape, (*leading, size * (row + column), row, column))
