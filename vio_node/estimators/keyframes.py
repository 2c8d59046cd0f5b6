"""What an estimator tells the mapper."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from vio_node.estimators.interface import EarthFix, Estimate, Keyframe, OtherCamera, RelativePose
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array, sandwich
from vio_node.geometry.intrinsics import Imaging, ShutterMotion
from vio_node.geometry.pose import Pose, lever_arm_jacobian
from vio_node.inertial.navigation import TILT


def keyframes_of(estimate: Estimate) -> list[Keyframe]:
    """The keyframes of all cameras that an estimate brings, in order."""
    keyframes = list(estimate.further_keyframes)
    if estimate.keyframe:
        first = OtherCamera(estimate.calibration, estimate.landmarks)
        keyframes.append(_keyframe(estimate, first, Pose.identity(), estimate.shutter))
    return keyframes


def further_keyframe(estimate: Estimate, number: int, shutter: ShutterMotion) -> Keyframe:
    """The keyframe of a further camera, from the estimate at its frame. It stands where the camera was when exposed."""
    camera = estimate.other_cameras[number - 1]
    T_frame_exposure = Pose.identity()
    if shutter.earlier_turn is not None:
        delay_s = camera.calibration.time_offset_s - estimate.calibration.time_offset_s
        T_frame_exposure = Pose(rotations.exp(shutter.earlier_turn), delay_s * shutter.velocity)
    keyframe = _keyframe(estimate, camera, T_frame_exposure, replace(shutter, earlier_turn=None))

    T_world_first = estimate.navigation.T_world_imu @ estimate.calibration.T_imu_rectified
    T_first_camera = T_world_first.inverse() @ keyframe.T_world_camera
    T_then_first = estimate.relative_pose.T_then_now
    covariance = sandwich(lever_arm_jacobian(T_then_first.R @ T_first_camera.t), estimate.relative_pose.covariance)
    relative_pose = RelativePose(estimate.relative_pose.since_ns, T_then_first @ T_first_camera, covariance)
    return replace(keyframe, relative_pose=relative_pose, camera=number)


def _keyframe(estimate: Estimate, camera: OtherCamera, T_frame_exposure: Pose, shutter: ShutterMotion) -> Keyframe:
    state = estimate.navigation
    calibration = camera.calibration
    T_world_camera = state.T_world_imu @ calibration.T_imu_rectified @ T_frame_exposure
    tilt_variance = state.covariance[TILT, TILT].diagonal().mean() + (calibration.rotation_sigma_rad**2).mean()
    return Keyframe(
        frame_ns=estimate.frame_ns,
        T_world_camera=T_world_camera,
        tilt_variance=float(tilt_variance),
        relative_pose=estimate.relative_pose,
        landmarks=camera.landmarks.moved(T_world_camera.inverse()),
        imaging=Imaging(calibration.intrinsics, calibration.R_stereo, shutter),
        fix=_fix_of(T_world_camera.t, estimate),
    )


def _fix_of(position: Array, estimate: Estimate) -> EarthFix | None:
    earth = estimate.earth
    if earth is None:
        return estimate.last_fix
    sigma_m = float(np.sqrt(earth.covariance[:2, :2].trace() / 2))
    return EarthFix(earth.datum.from_enu(earth.T_enu_world.apply(position)), sigma_m, fused=True)
