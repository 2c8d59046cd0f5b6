"""Where the strapdown frame is, in which the IMU is integrated and the landmarks are held.

The state has that frame's pose in the world, the IMU's local pose in it, and the velocity in its axes.
Jacobians of a camera's pose are (6, 15), by the SHARED states.
"""

from __future__ import annotations

import numpy as np

from vio_node.estimators.ekf.algebra import LandmarkJacobian, transform_rows
from vio_node.estimators.ekf.forms import Form, Linearised
from vio_node.estimators.ekf.state import (
    CORE_SIZE,
    LANDMARKS,
    LOCAL_POSE,
    LOCAL_ROTATION,
    SHARED,
    TRAVEL,
    TRAVEL_TRANSLATION,
    FilterState,
)
from vio_node.geometry.arrays import Array, sandwich
from vio_node.geometry.pose import Pose, lever
from vio_node.geometry.rotations import IDENTITY, OPTICAL, skew
from vio_node.inertial import navigation
from vio_node.inertial.navigation import ATTITUDE, POSITION, VELOCITY
from vio_node.settings import MECHANISATIONS

MOVING = np.r_[LOCAL_POSE, VELOCITY]
_COMPOSED = np.r_[POSITION, ATTITUDE, VELOCITY, TRAVEL, LOCAL_POSE]
_UNMOVED, _AS_IT_IS = (Pose.identity(), np.zeros((6, 15))), np.eye(9, CORE_SIZE)


def camera_motion(T_local: Pose, T_imu_camera: Pose) -> tuple[Pose, Array]:
    """T_old_new of the camera when the IMU moves by T_local."""
    R_camera_imu, arm = T_imu_camera.R.T, T_local.R @ T_imu_camera.t
    shift, turned = arm + T_local.t - T_imu_camera.t, T_local.R - IDENTITY
    jacobian = np.zeros((2, 3, 15))
    jacobian[0, :, 0:3], jacobian[0, :, 12:15] = skew(shift), -skew(arm)
    jacobian[0, :, 3:6] = jacobian[1, :, 0:3] = turned
    jacobian[0, :, 9:12] = jacobian[1, :, 12:15] = IDENTITY
    T_old_new = Pose(R_camera_imu @ T_local.R @ T_imu_camera.R, R_camera_imu @ shift)
    return T_old_new, (R_camera_imu @ jacobian).reshape(6, 15)


def chained(linearised: Linearised, by_shared: Array) -> tuple[Array, LandmarkJacobian]:
    values, by_landmark, by_pose = linearised
    return values, LandmarkJacobian(by_landmark, (by_pose.reshape(-1, 6) @ by_shared).reshape(*by_pose.shape[:2], -1))


class SensorCentric:
    """The strapdown frame stays where the sensor started. The direction of gravity in it is estimated."""

    composes = False

    def __init__(self, form: Form, baseline_m: float) -> None:
        self.form, self.baseline_m = form, baseline_m

    def start(self, state: FilterState) -> None:
        """Rearrange a new state, whose strapdown frame is the IMU's."""
        _turn_frame(state, state.R_world_frame @ state.R_imu_camera)

    def camera(self, state: FilterState) -> tuple[Pose, Array]:
        """The camera in the frame of the landmarks."""
        jacobian = np.zeros((6, 15))
        jacobian[:3, 3:6] = jacobian[3:, :3] = state.R_local
        jacobian[:, 9:] = lever(state.R_local @ state.T_imu_camera.t)
        return state.T_local @ state.T_imu_camera, jacobian

    def expected(self, state: FilterState) -> tuple[Array, LandmarkJacobian]:
        """The landmarks' measurements."""
        pose, by_shared = self.camera(state)
        return chained(self.form.observe(state.landmarks, pose, self.baseline_m), by_shared)

    def move_on(self, state: FilterState) -> None:
        """End a frame's update. The methods below hold from then until the next prediction."""

    def settled_camera(self, state: FilterState) -> tuple[Pose, Array]:
        return self.camera(state)

    def navigation(self, state: FilterState) -> tuple[Pose, Array, Array]:
        """T_world_imu, the velocity in the IMU's axes, and their Jacobian (9, CORE_SIZE)."""
        pose, velocity, by_pose, by_local = navigation.compose(state.T_world_frame, state.T_local, state.x[VELOCITY])
        jacobian = np.zeros((9, CORE_SIZE))
        jacobian[:, :6], jacobian[:, MOVING] = by_pose, by_local
        return pose, velocity, jacobian

    def travel(self, state: FilterState) -> tuple[Pose, Array]:
        """The camera in that of the last keyframe, and its covariance."""
        pose, jacobian = _travelled(state, *self.camera(state))
        return pose, sandwich(jacobian, state.P[:CORE_SIZE, :CORE_SIZE])

    def restart_travel(self, state: FilterState) -> None:
        pose, by_shared = self.settled_camera(state)
        jacobian = np.zeros((6, CORE_SIZE))
        jacobian[:, SHARED] = (-pose.R.T @ (lever(-pose.t) @ by_shared).reshape(2, 3, -1)).reshape(6, -1)
        state.x[TRAVEL_TRANSLATION], state.R_travel[:] = pose.inverse().t, pose.R.T
        transform_rows(state.P, TRAVEL, jacobian)


class WorldCentric(SensorCentric):
    """The strapdown frame is level and exactly known, so the IMU's pose in it starts with the tilt's uncertainty."""

    def start(self, state: FilterState) -> None:
        _turn_frame(state, OPTICAL)
        jacobian = np.eye(CORE_SIZE)
        jacobian[ATTITUDE, ATTITUDE], jacobian[LOCAL_ROTATION, ATTITUDE] = 0.0, OPTICAL.T
        jacobian[VELOCITY, ATTITUDE] = -skew(state.x[VELOCITY]) @ OPTICAL.T
        transform_rows(state.P, slice(0, CORE_SIZE), jacobian)


class Composing(SensorCentric):
    """After every image the strapdown frame moves to the IMU, and the landmarks into the camera."""

    composes = True

    def start(self, state: FilterState) -> None:
        """It is there already."""

    def camera(self, state: FilterState) -> tuple[Pose, Array]:
        return camera_motion(state.T_local, state.T_imu_camera)

    def move_on(self, state: FilterState) -> None:
        P, (T_old_new, by_shared) = state.P, self.camera(state)
        state.landmarks[:], jacobian = chained(
            self.form.transfer(state.landmarks, T_old_new, self.baseline_m), by_shared
        )
        JP = jacobian @ P
        among = jacobian @ np.ascontiguousarray(JP.T)
        P[LANDMARKS, :CORE_SIZE], P[:CORE_SIZE, LANDMARKS] = JP[:, :CORE_SIZE], JP[:, :CORE_SIZE].T
        P[LANDMARKS, LANDMARKS] = 0.5 * (among + among.T)

        by_core = np.zeros((len(_COMPOSED), CORE_SIZE))
        pose, state.x[VELOCITY], by_core[:9] = super().navigation(state)
        travel, by_core[9:15] = _travelled(state, T_old_new, by_shared)
        state.x[POSITION], state.R_world_frame[:] = pose.t, pose.R
        state.x[TRAVEL_TRANSLATION], state.R_travel[:] = travel.t, travel.R
        state.x[LOCAL_POSE], state.R_local[:] = 0.0, IDENTITY
        transform_rows(P, _COMPOSED, by_core)
        core = P[:CORE_SIZE, :CORE_SIZE]
        core[:] = 0.5 * (core + core.T)

    def settled_camera(self, state: FilterState) -> tuple[Pose, Array]:
        return _UNMOVED

    def navigation(self, state: FilterState) -> tuple[Pose, Array, Array]:
        return state.T_world_frame, state.x[VELOCITY].copy(), _AS_IT_IS

    def travel(self, state: FilterState) -> tuple[Pose, Array]:
        return state.T_travel, state.P[TRAVEL, TRAVEL].copy()


Mechanisation = SensorCentric
BY_NAME = dict(zip(MECHANISATIONS, (Composing, SensorCentric, WorldCentric), strict=True))


def _turn_frame(state: FilterState, R_world_frame: Array) -> None:
    state.R_local[:] = R_world_frame.T @ state.R_world_frame
    state.R_world_frame[:], state.x[VELOCITY] = R_world_frame, state.R_local @ state.x[VELOCITY]
    transform_rows(state.P, VELOCITY, np.hstack([np.zeros((3, VELOCITY.start)), state.R_local]))


def _travelled(state: FilterState, camera: Pose, by_shared: Array) -> tuple[Pose, Array]:
    jacobian = np.zeros((6, CORE_SIZE))
    jacobian[:, TRAVEL] = lever(state.R_travel @ camera.t)
    jacobian[:, SHARED] = (state.R_travel @ by_shared.reshape(2, 3, -1)).reshape(6, -1)
    return state.T_travel @ camera, jacobian
