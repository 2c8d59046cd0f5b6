"""What an estimator knows before its first frame."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from vio_node.estimators.interface import Estimate, OnlineCalibration
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array
from vio_node.geometry.intrinsics import BASELINE, CENTRE, DISPARITY_OFFSET, FOCAL, INTRINSICS_SIZE, RADIAL, READOUT
from vio_node.geometry.pose import Pose
from vio_node.geometry.rig import ImuRig, Rig
from vio_node.inertial.integration import GAP_S, RATE_SPAN_NS
from vio_node.inertial.misalignment import MISALIGNMENT_SIZE
from vio_node.inertial.navigation import (
    ACCEL_SCALE,
    BIAS,
    GYRO_SCALE,
    NAVIGATION_SIZE,
    SCALE,
    TILT,
    VELOCITY,
    NavigationState,
)
from vio_node.inertial.samples import SECOND_NS, ImuSamples, nanoseconds
from vio_node.settings import CalibrateSettings, Settings

# The readings that give the first guess of gravity go back this far.
START_SPAN_NS = SECOND_NS // 10
# A greater force, in m/s², is a knock's and says nothing of gravity. A restart often follows one.
MAX_START_FORCE = 120.0
# With one camera, a disparity is only an inverse depth in other units.
NOMINAL_BASELINE_M = 0.1
# A calibration's own readout time has this share of the σ of an unknown one.
GIVEN_READOUT_SHARE = 0.2
# It takes this many samples to tell whether the IMU is slow.
RATE_SAMPLES = 6
# With a slow IMU, the camera's rotation on it has this share of its usual σ.
SLOW_IMU_PRIOR_SHARE = 0.1
# A restart adds this share of its prior's σ to that of all that it keeps.
RESTART_PRIOR_SHARE = 0.2


@dataclass(frozen=True)
class Start:
    """A first state and calibration. A σ of zero holds a value for good.

    `inverse_depths` has those of features that an earlier estimator had placed, in 1/m by their ids.
    """

    navigation: NavigationState
    calibration: OnlineCalibration
    inverse_depths: dict[int, float] = field(default_factory=dict)
    other_cameras: tuple[OnlineCalibration, ...] = ()

    @staticmethod
    def level(rig: ImuRig, settings: Settings, frame_ns: int, imu: ImuSamples) -> Start:
        """From the accelerometer and the settings. Position and heading define the world, so they are certain."""
        stamp_ns = frame_ns + nanoseconds(rig.time_offset_s)
        forces = imu.around(stamp_ns - START_SPAN_NS, stamp_ns + RATE_SPAN_NS).readings[:, 3:]
        force = forces[np.linalg.norm(forces, axis=1) < MAX_START_FORCE].sum(axis=0)
        up = force if force.any() else rotations.IDENTITY[2]
        state = NavigationState(
            stamp_ns=stamp_ns,
            T_world_imu=Pose(rotations.level(up), np.zeros(3)),
            velocity=np.zeros(3),
            bias=np.zeros(6),
            scale=rig.imu_scale,
            covariance=np.diag(_navigation_sigma(settings) ** 2),
        )
        refine = settings.calibrate
        if _is_slow(imu, stamp_ns):
            refine = _for_slow_imu(refine)
        others = tuple(_given_calibration(camera, refine) for camera in rig.others) if isinstance(rig, Rig) else ()
        return Start(state, _given_calibration(rig, refine), other_cameras=others)

    def keeping(self, good: Estimate) -> Start:
        """This start, but with the biases, the calibration and the velocity of the last good estimate.

        Whatever went wrong may have begun earlier, so nothing is taken to be as sure as it was.
        """
        fresh = self.navigation
        known = good.navigation
        sigma = np.sqrt(fresh.covariance.diagonal())
        known_sigma = np.sqrt(known.covariance.diagonal())
        # The velocity stays as unsure as at any start: its value is only a better place to linearise at.
        for part in (BIAS, SCALE):
            sigma[part] = _loosened(known_sigma[part], sigma[part])
        stamp_ns = fresh.stamp_ns + nanoseconds(good.calibration.time_offset_s - self.calibration.time_offset_s)
        state = NavigationState(stamp_ns, fresh.T_world_imu, known.velocity, known.bias, known.scale, np.diag(sigma**2))
        others = (
            _kept(camera.calibration, given)
            for camera, given in zip(good.other_cameras, self.other_cameras, strict=True)
        )
        return Start(state, _kept(good.calibration, self.calibration), other_cameras=tuple(others))

    @staticmethod
    def after(estimate: Estimate, given: OnlineCalibration | None = None) -> Start:
        """Where another estimator has left off, but with the intrinsics and the misalignment that are `given`."""
        calibration = estimate.calibration
        if given is not None:
            # That estimator took the intrinsics for exact, so it is too sure of the rest.
            calibration = replace(
                given,
                time_offset_s=calibration.time_offset_s,
                T_imu_rectified=calibration.T_imu_rectified,
                sigma=_loosened(calibration.sigma, given.sigma),
            )
        T_world_camera = estimate.navigation.T_world_imu @ estimate.calibration.T_imu_rectified
        depths = T_world_camera.inverse().apply(estimate.landmarks.positions)[:, 2]
        inverse_depths = dict(zip(estimate.landmarks.ids.tolist(), (1 / depths).tolist(), strict=True))
        return Start(estimate.navigation, calibration, inverse_depths)


def _kept(learnt: OnlineCalibration, given: OnlineCalibration) -> OnlineCalibration:
    return replace(
        learnt,
        sigma=_loosened(learnt.sigma, given.sigma),
        intrinsics_sigma=_loosened(learnt.intrinsics_sigma, given.intrinsics_sigma),
        misalignment_sigma=_loosened(learnt.misalignment_sigma, given.misalignment_sigma),
    )


def _loosened(learnt_sigma: Array, prior_sigma: Array) -> Array:
    return np.minimum(learnt_sigma + RESTART_PRIOR_SHARE * prior_sigma, prior_sigma)


def _is_slow(imu: ImuSamples, stamp_ns: int) -> bool:
    """By the last second's samples, or the very first ones."""
    first, end = imu.stamps_ns.searchsorted((stamp_ns - SECOND_NS, stamp_ns))
    stamps = imu.stamps_ns[first : max(end, first + RATE_SAMPLES)]
    return len(stamps) > 1 and bool(np.median(np.diff(stamps)) > GAP_S * SECOND_NS)


def _for_slow_imu(refine: CalibrateSettings) -> CalibrateSettings:
    """A slow IMU cannot check the cameras. Refined against it, they would only get worse than they were given."""
    return replace(
        refine,
        lens=False,
        readout=False,
        misalignment=False,
        disparity_sigma_px=0.0,
        rotation_sigma_deg=SLOW_IMU_PRIOR_SHARE * refine.rotation_sigma_deg,
    )


def _navigation_sigma(settings: Settings) -> Array:
    priors = settings.filter
    refine = settings.calibrate
    sigma = np.zeros(NAVIGATION_SIZE)
    sigma[TILT] = np.radians(priors.tilt_sigma_deg)
    sigma[VELOCITY] = priors.speed_sigma
    sigma[BIAS] = np.repeat([priors.gyro_bias_sigma, priors.accel_bias_sigma], 3)
    sigma[GYRO_SCALE] = refine.scale_sigma if refine.gyro_scale else 0.0
    sigma[ACCEL_SCALE] = refine.scale_sigma if refine.accel_scale else 0.0
    return sigma


def _given_calibration(rig: ImuRig, refine: CalibrateSettings) -> OnlineCalibration:
    if not isinstance(rig, Rig):
        return OnlineCalibration(rig.time_offset_s, Pose.identity(), np.eye(3), np.zeros(10))
    offset_s = refine.time_offset_sigma_s if refine.time_offset else 0.0
    rotation_rad = np.radians(refine.rotation_sigma_deg) if refine.rotation else 0.0
    translation_m = refine.translation_sigma_m if refine.translation else 0.0
    has_pair = rig.is_stereo and not rig.has_depth
    stereo_rad = np.radians(refine.stereo_rotation_sigma_deg) if refine.stereo_rotation and has_pair else 0.0
    sigma = np.append(offset_s, np.repeat([rotation_rad, translation_m, stereo_rad], 3))
    intrinsics = np.zeros(INTRINSICS_SIZE)
    intrinsics[READOUT] = refine.readout_s if rig.readout_s is None else rig.readout_s
    return OnlineCalibration(
        time_offset_s=rig.time_offset_s,
        T_imu_rectified=rig.T_imu_rectified,
        R_stereo=np.eye(3),
        sigma=sigma,
        intrinsics=intrinsics,
        intrinsics_sigma=_intrinsics_sigma(rig, refine),
        misalignment=rig.imu_misalignment,
        misalignment_sigma=np.full(MISALIGNMENT_SIZE, refine.misalignment_sigma if refine.misalignment else 0.0),
    )


def _intrinsics_sigma(rig: Rig, refine: CalibrateSettings) -> Array:
    sigma = np.zeros(INTRINSICS_SIZE)
    if refine.lens:
        sigma[FOCAL] = refine.focal_sigma
        sigma[CENTRE] = refine.centre_sigma
        sigma[RADIAL] = refine.distortion_sigma if rig.left.can_distort else 0.0
    if refine.baseline and rig.is_stereo:
        sigma[DISPARITY_OFFSET] = refine.disparity_sigma_px / rig.left.fx
        sigma[BASELINE] = refine.baseline_sigma
    if refine.readout:
        sigma[READOUT] = refine.readout_sigma_s * (1.0 if rig.readout_s is None else GIVEN_READOUT_SHARE)
    return sigma
