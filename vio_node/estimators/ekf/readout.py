"""Turns the filter's state into what every estimator gives."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from vio_node.estimators.ekf.algebra import diagonal_blocks, transform_rows
from vio_node.estimators.ekf.landmarks.point_disparity import has_position, to_points
from vio_node.estimators.ekf.mechanisation import Mechanisation
from vio_node.estimators.ekf.state import FREE_SLOT, CameraBlocks, FilterState
from vio_node.estimators.ekf.update import ImuMotion
from vio_node.estimators.interface import Landmarks, OnlineCalibration
from vio_node.geometry.arrays import Array, sandwich
from vio_node.geometry.pose import Pose
from vio_node.inertial.navigation import ATTITUDE, POSE_AND_VELOCITY, POSITION, NavigationState


def at_stamp(state: FilterState, motion: ImuMotion, reading: Array) -> ImuMotion:
    """The motion with the time offset's error counted in, given the raw reading (6,) at that time.

    The state is that of the image's true time, but the stamp that it gets is only as good as the time offset.
    """
    if not state.time_offset.estimated:
        return motion
    turn_rate = reading[:3] * state.gyro_scale.value - state.bias.value[:3]
    R = motion.T_world_imu.R
    by_core = motion.by_core.copy()
    by_core[POSITION, state.time_offset.rows] = -(R @ motion.velocity)[:, None]
    by_core[ATTITUDE, state.time_offset.rows] = -(R @ turn_rate)[:, None]
    return replace(motion, by_core=by_core)


def pin_heading_at_stamp(state: FilterState, reading: Array) -> None:
    """Make a new state's heading certain at its stamp, which defines the world, and not at the image's true time."""
    if state.time_offset.estimated:
        heading = state.attitude.indices[2:]
        jacobian = np.eye(state.core.size)[heading]
        jacobian[0, state.time_offset.rows] = state.attitude.value[2] @ (reading[:3] - state.bias.value[:3])
        transform_rows(state.P, heading, jacobian)
        state.P[heading, heading] += 1e-15  # or rounding could leave the heading's variance below zero


def navigation_jacobian(state: FilterState, motion: ImuMotion) -> Array:
    """The Jacobian (21, core size) of a navigation state."""
    by_core = state.navigation_by_core.copy()
    by_core[POSE_AND_VELOCITY] = motion.by_core
    return by_core


def navigation_state(state: FilterState, motion: ImuMotion, frame_ns: int) -> NavigationState:
    """The IMU's motion, biases and scales at a frame, stamped on the IMU's clock."""
    return NavigationState(
        stamp_ns=frame_ns + state.time_offset_ns,
        T_world_imu=motion.T_world_imu,
        velocity=motion.velocity,
        bias=state.bias.value,
        scale=state.imu_scale,
        covariance=state.covariance_of(navigation_jacobian(state, motion)),
    )


def online_calibration(state: FilterState, camera: CameraBlocks) -> OnlineCalibration:
    """A camera's calibration, as it now stands."""
    blocks = (
        camera.delay if camera.number else state.time_offset,
        camera.rotation,
        camera.translation,
        camera.stereo_rotation,
    )
    sigma = np.concatenate([state.sigma(block) for block in blocks])
    return OnlineCalibration(
        time_offset_s=float(state.time_offset.value[0] + camera.delay.value[0]),
        T_imu_rectified=camera.T_imu_camera,
        R_stereo=camera.stereo_rotation.value,
        sigma=sigma,
        intrinsics=camera.intrinsics.value,
        intrinsics_sigma=state.sigma(camera.intrinsics),
        misalignment=state.misalignment.value,
        misalignment_sigma=state.sigma(state.misalignment),
    )


def placed_landmarks(state: FilterState, model: Mechanisation, T_world_camera: Pose) -> Landmarks:
    """The landmarks whose disparity stands clear of zero. The others have a direction but no position."""
    if model.form.in_camera:
        measured = state.landmarks
        covariances = state.landmark_covariances
    else:
        measured, H = model.expected(state)
        covariances = diagonal_blocks(H.completed(H @ state.P))
    placed = (state.ids_of(model.blocks) != FREE_SLOT) & has_position(measured, covariances)
    points, jacobians = to_points(measured[placed], model.baseline_m)
    in_world_axes = sandwich(T_world_camera.R @ jacobians, covariances[placed])
    return Landmarks(state.ids[placed], T_world_camera.apply(points), in_world_axes)
