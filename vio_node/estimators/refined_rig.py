"""A rig with the calibration that an estimator has refined."""

from __future__ import annotations

from dataclasses import replace

from vio_node.estimators.interface import Estimate, OnlineCalibration
from vio_node.geometry.intrinsics import READOUT, with_intrinsics
from vio_node.geometry.pose import Pose
from vio_node.geometry.rig import Rig

KNOWN_READOUT_S = 0.003


def refined_rig(rig: Rig, estimate: Estimate) -> Rig:
    """The given rig with an estimate's calibration put in."""
    learnt = [camera.calibration for camera in estimate.other_cameras]
    others = tuple(map(_refined_camera, rig.others, learnt)) or rig.others
    return replace(_refined_camera(rig, estimate.calibration), imu_scale=estimate.navigation.scale, others=others)


def _refined_camera(rig: Rig, online: OnlineCalibration) -> Rig:
    T_rectified_imu = rig.T_imu_rectified.inverse()
    right = T_rectified_imu @ rig.T_imu_right
    refined = replace(
        rig,
        T_imu_left=online.T_imu_rectified @ T_rectified_imu @ rig.T_imu_left,
        T_imu_right=online.T_imu_rectified @ Pose(online.R_stereo @ right.R, right.t),
        time_offset_s=online.time_offset_s,
        imu_misalignment=online.misalignment,
    )
    refined = with_intrinsics(refined, online.intrinsics)
    # The next run would trust a readout time that this one has only guessed.
    if not 0 < online.intrinsics_sigma[READOUT] < KNOWN_READOUT_S:
        refined = replace(refined, readout_s=rig.readout_s)
    return refined if rig.is_stereo else refined.left_only()
