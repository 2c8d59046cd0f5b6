"""Between the nodes' own messages and the objects that they carry. What arrives is checked first."""

from __future__ import annotations

import math
from array import array
from dataclasses import astuple
from typing import Any

import numpy as np
from builtin_interfaces.msg import Time
from geometry_msgs.msg import Pose as PoseMessage
from std_msgs.msg import Header

import vio_node.msg as msg
from vio_node.errors import InputError
from vio_node.estimators.health import SensorHealth, Use
from vio_node.estimators.interface import (
    EarthFix,
    EarthPlace,
    Estimate,
    Keyframe,
    Landmarks,
    OnlineCalibration,
    OtherCamera,
    RelativePose,
    Restart,
    Status,
)
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array, determinant_2x2
from vio_node.geometry.geodesy import Datum
from vio_node.geometry.intrinsics import INTRINSICS_SIZE, RADIAL, Imaging, ShutterMotion
from vio_node.geometry.pose import Pose
from vio_node.inertial.buffer import ImuWindow
from vio_node.inertial.misalignment import MISALIGNMENT_SIZE
from vio_node.inertial.navigation import NAVIGATION_SIZE, NavigationState
from vio_node.inertial.samples import MAX_READING, SECOND_NS, ImuSamples
from vio_node.io.messages import fill_pose, pose_of, stamp_of
from vio_node.ros import graph
from vio_node.sensors.gnss.measurement import FixReport
from vio_node.sensors.wheels.measurement import Grip, WheelReport
from vio_node.tracking.features import StereoFeatures

MAX_FEATURES = 10_000


def header(stamp_ns: int, frame: str) -> Header:
    """A header with this stamp and frame id."""
    seconds, nanoseconds = divmod(int(stamp_ns), SECOND_NS)
    return Header(stamp=Time(sec=seconds, nanosec=nanoseconds), frame_id=frame)


def pose_message(pose: Pose) -> PoseMessage:
    """A geometry_msgs/Pose."""
    message = PoseMessage()
    fill_pose(message.position, message.orientation, pose)
    return message


def _packed(values: Array, code: str = "d") -> array[Any]:
    """Values for a message's array field. A list would be checked element by element."""
    return array(code, values.astype(code).tobytes())


def _unpacked(values: Any, shape: tuple[int, ...], topic: str, limit: float | None = 1e30) -> Array:
    result = np.array(values)
    if result.size != math.prod(shape):
        raise InputError(f"{topic}: an array has {result.size} values where {math.prod(shape)} belong")
    if limit is not None and not abs(result).max(initial=0) <= limit:
        raise InputError(f"{topic}: a value is not finite or is over {limit:g}")
    return result.reshape(shape)


def _rising(values: Any, topic: str, most: int) -> Array:
    result = np.array(values, np.int64)
    if len(result) > most or (len(result) and result[0] < 0) or (result[1:] <= result[:-1]).any():
        raise InputError(f"{topic}: ids and stamps must rise from zero or more, and be at most {most}")
    return result


def features_message(features: StereoFeatures, frame: str) -> msg.StereoFeatures:
    """The message of one frame's features."""
    return msg.StereoFeatures(
        header=header(features.stamp_ns, frame),
        ids=_packed(features.ids, "q"),
        left=_packed(features.left),
        right=_packed(features.right),
        left_covariance=_packed(features.left_covariance),
        disparity_variance=_packed(features.disparity_variance),
        slide=_packed(features.drift),
        cpu_ms=features.cpu_ms,
        keyframe=features.keyframe,
        from_right=features.from_right,
        head=features.camera,
    )


def features_of(message: msg.StereoFeatures) -> StereoFeatures:
    """The features in a message, or InputError if they are not sound."""
    topic = graph.FEATURES
    ids = _rising(message.ids, topic, MAX_FEATURES)
    right = _unpacked(message.right, (len(ids), 2), topic, None)
    right[~(abs(right) < 100).all(axis=1)] = np.nan
    covariance = _unpacked(message.left_covariance, (len(ids), 2, 2), topic)
    variance, drift = (_unpacked(values, (len(ids),), topic) for values in (message.disparity_variance, message.slide))
    if not ((determinant_2x2(covariance) > 0) & (covariance[:, 0, 0] > 0) & (variance > 0) & (drift >= 0)).all():
        raise InputError(f"{topic}: a variance is not positive")
    left = _unpacked(message.left, (len(ids), 2), topic, 100)
    return StereoFeatures(
        stamp_ns=stamp_of(message.header),
        ids=ids,
        left=left,
        right=right,
        left_covariance=covariance,
        disparity_variance=variance,
        drift=drift,
        cpu_ms=message.cpu_ms,
        keyframe=message.keyframe,
        from_right=message.from_right,
        camera=message.head,
    )


def fill_window(message: msg.ImuWindow, window: ImuWindow, imu_frame: str) -> None:
    """Put a window into a message, leaving the fields that every window repeats as they are."""
    message.header = header(window.stamp_ns, imu_frame)
    message.sequence = window.sequence
    message.silent = window.silent
    fill_samples(message, window.samples)


def fill_samples(message: msg.ImuWindow | msg.ImuBatch, samples: ImuSamples) -> None:
    """Put samples into a message."""
    message.stamps_ns = _packed(samples.stamps_ns, "q")
    message.readings = _packed(samples.readings)


def samples_of(message: msg.ImuWindow | msg.ImuBatch, topic: str) -> ImuSamples:
    """The samples in a message, or InputError if they are not sound."""
    stamps = _rising(message.stamps_ns, topic, 100_000)
    return ImuSamples(stamps, _unpacked(message.readings, (len(stamps), 6), topic, MAX_READING))


def pose_and_covariance_of(message: Any, source: str) -> tuple[Pose, Array]:
    """The pose and covariance of a PoseWithCovarianceStamped."""
    covariance = _unpacked(message.pose.covariance, (6, 6), source, 1e12)
    covariance = (covariance + covariance.T) / 2
    if np.linalg.eigvalsh(covariance)[0] < -1e-9 * (1 + covariance.trace()):
        raise InputError(f"{source}: the covariance has a negative eigenvalue")
    return pose_of(message.pose.pose.position, message.pose.pose.orientation, source), covariance


def window_of(message: msg.ImuWindow) -> ImuWindow:
    """The window in a message, or InputError if it is not sound."""
    return ImuWindow(message.sequence, stamp_of(message.header), samples_of(message, graph.IMU_WINDOW), message.silent)


def state_message(estimate: Estimate, frame: str) -> msg.EstimatorState:
    """The message of an estimate, whose world is `frame`."""
    state = estimate.navigation
    reports = estimate.reports
    return msg.EstimatorState(
        header=header(state.stamp_ns, frame),
        frame_ns=estimate.frame_ns,
        from_image=estimate.from_image,
        status=int(estimate.status),
        detail=estimate.detail,
        pose=pose_message(state.T_world_imu),
        velocity=state.velocity,
        bias=state.bias,
        scale=state.scale,
        covariance=state.covariance.ravel(),
        travel=_relative_pose_message(estimate.relative_pose),
        features=estimate.features,
        inliers=estimate.inliers,
        outliers=estimate.outliers,
        tracker_ms=estimate.tracker_ms,
        estimator_ms=estimate.estimator_ms,
        knock_rad=estimate.knock_rad,
        riding=estimate.riding,
        health=[msg.SensorHealth(**(vars(each) | {"use": int(each.use)})) for each in estimate.health],
        restart_frames_ns=[restart.frame_ns for restart in estimate.restarts],
        restart_causes=[restart.cause for restart in estimate.restarts],
        other_heads=[
            msg.Head(**_calibration_fields(camera.calibration), **_landmark_fields(camera.landmarks))
            for camera in estimate.other_cameras
        ],
        wheels=[_wheels_message(reports["wheels"])] if "wheels" in reports else [],
        fixes=[_fixes_message(reports["gnss"], estimate.earth)] if "gnss" in reports else [],
        **_calibration_fields(estimate.calibration),
        **_landmark_fields(estimate.landmarks),
    )


def navigation_of(message: msg.EstimatorState) -> NavigationState:
    """The navigation state in an estimator's message."""
    topic = graph.STATE
    return NavigationState(
        stamp_ns=stamp_of(message.header),
        T_world_imu=pose_of(message.pose.position, message.pose.orientation, topic),
        velocity=_unpacked(message.velocity, (3,), topic),
        bias=_unpacked(message.bias, (6,), topic),
        scale=_unpacked(message.scale, (6,), topic),
        covariance=_unpacked(message.covariance, (NAVIGATION_SIZE, NAVIGATION_SIZE), topic),
    )


def estimate_of(message: msg.EstimatorState) -> Estimate:
    """The whole estimate in an estimator's message."""
    topic = graph.STATE
    return Estimate(
        frame_ns=message.frame_ns,
        navigation=navigation_of(message),
        calibration=_calibration_of(message),
        landmarks=_landmarks_of(message, topic),
        relative_pose=_relative_pose_of(message.travel, topic),
        status=Status(message.status),
        features=message.features,
        inliers=message.inliers,
        outliers=message.outliers,
        from_image=message.from_image,
        tracker_ms=message.tracker_ms,
        estimator_ms=message.estimator_ms,
        detail=message.detail,
        knock_rad=message.knock_rad,
        riding=message.riding,
        health=tuple(map(_health_of, message.health)),
        restarts=tuple(map(Restart, message.restart_frames_ns, message.restart_causes)),
        other_cameras=tuple(
            OtherCamera(_calibration_of(camera), _landmarks_of(camera, topic)) for camera in message.other_heads
        ),
        earth=earth_of(message),
        reports=_reports_of(message),
    )


def earth_of(message: msg.EstimatorState) -> EarthPlace | None:
    """Where an estimator's message puts its world on the Earth, if it does."""
    if not (message.fixes and message.fixes[0].aligned):
        return None
    fixes = message.fixes[0]
    return EarthPlace(
        Datum(*_unpacked(fixes.datum, (3,), graph.STATE).tolist()),
        pose_of(fixes.world.position, fixes.world.orientation, graph.STATE),
        _unpacked(fixes.covariance, (3, 3), graph.STATE),
    )


def keyframe_message(keyframe: Keyframe, T_camera_body: Pose) -> msg.Keyframe:
    """The message of a keyframe, with where the robot's body is from its camera."""
    shutter = keyframe.imaging.shutter
    fix = keyframe.fix or EarthFix(np.zeros(3), 0.0)
    return msg.Keyframe(
        header=header(keyframe.frame_ns, ""),
        pose=pose_message(keyframe.T_world_camera),
        tilt_variance=keyframe.tilt_variance,
        travel=_relative_pose_message(keyframe.relative_pose),
        body=pose_message(T_camera_body),
        head=keyframe.camera,
        optics=keyframe.imaging.intrinsics[:RADIAL],
        distortion=float(keyframe.imaging.intrinsics[RADIAL]),
        stereo_rotation=rotations.log(keyframe.imaging.R_stereo),
        shutter=np.concatenate([shutter.velocity, shutter.turn_rate, shutter.turn_acceleration]),
        place=fix.place,
        place_sigma_m=fix.sigma_m,
        place_fused=fix.fused,
        **_landmark_fields(keyframe.landmarks),
    )


def keyframe_of(message: msg.Keyframe) -> Keyframe:
    """The keyframe in a message, or InputError if it is not sound."""
    topic = graph.KEYFRAME
    relative_pose = _relative_pose_of(message.travel, topic)
    landmarks = _landmarks_of(message, topic)
    variances = [
        np.linalg.eigvalsh(part).min(initial=0.0) for part in (relative_pose.covariance, landmarks.covariances)
    ]
    if not (min(variances) > -1e-11 and 0 <= message.tilt_variance < 100):
        raise InputError(f"{topic}: a variance is negative or not finite")
    if len(landmarks.ids) > MAX_FEATURES or (landmarks.positions[:, 2] <= 0).any():
        raise InputError(f"{topic}: there are over {MAX_FEATURES} landmarks, or one is behind the camera")
    pose = pose_of(message.pose.position, message.pose.orientation, topic)
    imaging = Imaging(
        intrinsics=_unpacked(np.append(message.optics, message.distortion), (INTRINSICS_SIZE,), topic, 0.5),
        R_stereo=rotations.exp(_unpacked(message.stereo_rotation, (3,), topic, 1.0)),
        shutter=ShutterMotion(*_unpacked(message.shutter, (3, 3), topic, 1e6)),
    )
    fix = None
    if 0 < message.place_sigma_m < math.inf:
        fix = EarthFix(_unpacked(message.place, (3,), topic, 1e6), message.place_sigma_m, message.place_fused)
    return Keyframe(
        stamp_of(message.header), pose, message.tilt_variance, relative_pose, landmarks, imaging, message.head, fix
    )


def _relative_pose_message(relative_pose: RelativePose) -> msg.Travel:
    pose = pose_message(relative_pose.T_then_now)
    return msg.Travel(since_ns=relative_pose.since_ns, pose=pose, covariance=relative_pose.covariance.ravel())


def _relative_pose_of(message: msg.Travel, topic: str) -> RelativePose:
    pose = pose_of(message.pose.position, message.pose.orientation, topic)
    return RelativePose(message.since_ns, pose, _unpacked(message.covariance, (6, 6), topic))


def _landmark_fields(landmarks: Landmarks) -> dict[str, Any]:
    return {
        "landmark_ids": _packed(landmarks.ids, "q"),
        "landmark_positions": _packed(landmarks.positions),
        "landmark_covariances": _packed(landmarks.covariances),
    }


def _landmarks_of(message: Any, topic: str) -> Landmarks:
    count = len(message.landmark_ids)
    return Landmarks(
        np.array(message.landmark_ids, np.int64),
        _unpacked(message.landmark_positions, (count, 3), topic),
        _unpacked(message.landmark_covariances, (count, 3, 3), topic),
    )


def _calibration_fields(calibration: OnlineCalibration) -> dict[str, Any]:
    return {
        "time_offset_s": calibration.time_offset_s,
        "camera": pose_message(calibration.T_imu_rectified),
        "stereo_rotation": rotations.log(calibration.R_stereo),
        "calibration_sigma": calibration.sigma,
        "optics": calibration.intrinsics[:RADIAL],
        "optics_sigma": calibration.intrinsics_sigma[:RADIAL],
        "distortion": float(calibration.intrinsics[RADIAL]),
        "distortion_sigma": float(calibration.intrinsics_sigma[RADIAL]),
        "misalignment": calibration.misalignment,
        "misalignment_sigma": calibration.misalignment_sigma,
    }


def _calibration_of(message: Any) -> OnlineCalibration:
    topic = graph.STATE
    return OnlineCalibration(
        time_offset_s=message.time_offset_s,
        T_imu_rectified=pose_of(message.camera.position, message.camera.orientation, topic),
        R_stereo=rotations.exp(_unpacked(message.stereo_rotation, (3,), topic)),
        sigma=_unpacked(message.calibration_sigma, (10,), topic),
        intrinsics=_unpacked(np.append(message.optics, message.distortion), (INTRINSICS_SIZE,), topic),
        intrinsics_sigma=_unpacked(
            np.append(message.optics_sigma, message.distortion_sigma), (INTRINSICS_SIZE,), topic
        ),
        misalignment=_unpacked(message.misalignment, (MISALIGNMENT_SIZE,), topic),
        misalignment_sigma=_unpacked(message.misalignment_sigma, (MISALIGNMENT_SIZE,), topic),
    )


def _health_of(message: msg.SensorHealth) -> SensorHealth:
    counts = message.used, message.rejected
    return SensorHealth(message.sensor, Use(message.use), message.since_ns, message.cause, message.test_ratio, *counts)


def _reports_of(message: msg.EstimatorState) -> dict[str, Any]:
    """The two sensors' reports that the released message has fields for."""
    reports: dict[str, Any] = {}
    if message.wheels:
        reports["wheels"] = _wheels_of(message.wheels[0])
    if message.fixes:
        reports["gnss"] = _fixes_of(message.fixes[0])
    return reports


def _wheels_message(report: WheelReport) -> msg.Wheels:
    return msg.Wheels(**(vars(report) | {"grip": int(report.grip)}))


def _wheels_of(message: msg.Wheels) -> WheelReport:
    return WheelReport(
        grip=Grip(message.grip),
        speed_scale=message.speed_scale,
        turn_scale=message.turn_scale,
        veer=message.veer,
        forward=np.array(message.forward),
        base=np.array(message.base),
        delay_s=message.delay_s,
    )


def _fixes_message(report: FixReport, earth: EarthPlace | None) -> msg.Fixes:
    message = msg.Fixes(points=_packed(report.points), used=report.used.tolist(), noise_ratio=report.noise_ratio)
    if earth is not None:
        message.aligned = True
        message.datum = np.array(astuple(earth.datum), float)
        message.world = pose_message(earth.T_enu_world)
        message.covariance = earth.covariance.ravel()
    return message


def _fixes_of(message: msg.Fixes) -> FixReport:
    return FixReport(
        _unpacked(message.points, (len(message.used), 3), graph.STATE),
        np.array(message.used, bool),
        message.noise_ratio,
    )
