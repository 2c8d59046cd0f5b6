"""Turns a solved graph into what every estimator gives."""

from __future__ import annotations

import numpy as np

from vio_node.estimators.interface import Landmarks, OnlineCalibration, RelativePose
from vio_node.estimators.smoothing.factors.values import (
    FRAME_POSE,
    FRAME_SIZE,
    GLOBAL_POSE,
    IMU_SCALE,
    SHARED_SIZE,
    STEREO_ROTATION,
    TIME_OFFSET,
    columns_of,
)
from vio_node.estimators.smoothing.graph import FactorGraph
from vio_node.estimators.smoothing.solver import System
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array, sandwich, traces
from vio_node.geometry.pose import lever_arm_jacobian, turn_covariance
from vio_node.inertial import navigation
from vio_node.inertial.navigation import (
    ATTITUDE,
    BIAS,
    GYRO_BIAS,
    NAVIGATION_SIZE,
    POSE_AND_VELOCITY,
    POSITION,
    SCALE,
    VELOCITY,
    NavigationState,
)
from vio_node.inertial.samples import nanoseconds

# The covariance that is read holds the shared unknowns, then these.
_NEWEST = slice(SHARED_SIZE, SHARED_SIZE + FRAME_SIZE)
_SINCE = slice(_NEWEST.stop, _NEWEST.stop + 6)


class Readout:
    """Reads the newest frame off a graph and its factorised system. The relative pose counts from the frame `since`."""

    def __init__(self, graph: FactorGraph, system: System, since: int) -> None:
        self._graph = graph
        self._since = since
        columns = np.r_[:SHARED_SIZE, columns_of(np.array(graph.newest)), columns_of(np.array(since), FRAME_POSE)]
        self._P = system.covariance(columns)
        self.local_covariance = self._P[_NEWEST, _NEWEST][FRAME_POSE, FRAME_POSE]

    def navigation(self, rate: Array) -> NavigationState:
        """The newest frame in the world, given the gyro's raw reading there."""
        values = self._graph.values
        state = values.frames[-1]
        scale = values.shared[IMU_SCALE]
        composed = navigation.compose(values.T_world_frame, values.pose(-1), state[VELOCITY])
        J = np.zeros((NAVIGATION_SIZE, len(self._P)))
        J[POSE_AND_VELOCITY, GLOBAL_POSE] = composed.by_pose
        J[SCALE, IMU_SCALE] = np.eye(6)
        by_newest = J[:, _NEWEST]
        by_newest[POSE_AND_VELOCITY, POSE_AND_VELOCITY] = composed.by_local
        by_newest[BIAS, BIAS] = np.eye(6)
        # The state is that of the image's true time, but its stamp is only as good as the time offset.
        R = composed.T_world_new.R
        J[POSITION, TIME_OFFSET] = -R @ composed.velocity
        J[ATTITUDE, TIME_OFFSET] = -R @ (rate * scale[:3] - state[GYRO_BIAS])
        return NavigationState(
            stamp_ns=int(self._graph.frames["frame_ns"][-1]) + nanoseconds(values.shared[TIME_OFFSET]),
            T_world_imu=composed.T_world_new,
            velocity=composed.velocity,
            bias=state[BIAS],
            scale=scale,
            covariance=sandwich(J, self._P),
        )

    def calibration(self) -> OnlineCalibration:
        """The calibration as it now stands."""
        values = self._graph.values
        sigma = np.sqrt(self._P.diagonal()[TIME_OFFSET : STEREO_ROTATION.stop])
        R_stereo = rotations.exp(values.shared[STEREO_ROTATION])
        return OnlineCalibration(float(values.shared[TIME_OFFSET]), values.T_imu_camera, R_stereo, sigma)

    def relative_pose(self) -> RelativePose:
        """The newest camera in that of the frame `since`."""
        values = self._graph.values
        imu_then = values.pose(self._since)
        imu_now = values.pose(-1)
        then = imu_then @ values.T_imu_camera
        now = imu_now @ values.T_imu_camera
        J = np.zeros((6, len(self._P)))
        J[:, _NEWEST][:, FRAME_POSE] = lever_arm_jacobian(now.t - imu_now.t)
        J[:, _SINCE] = -lever_arm_jacobian(now.t - imu_then.t)
        covariance = turn_covariance(then.R.T, sandwich(J, self._P))
        return RelativePose(int(self._graph.frames["frame_ns"][self._since]), then.inverse() @ now, covariance)

    def landmarks(self, chosen: Array, covariances: Array) -> Landmarks:
        """Those of the chosen landmarks whose depth is known to a third. `covariances` are those of all of them."""
        graph = self._graph
        T_world_frame = graph.values.T_world_frame
        points, tangents = (part[chosen] for part in graph.form.in_frame(graph.values, graph.landmarks["anchor"]))
        w = np.maximum(points[:, 3:], 1e-9)
        positions = points[:, :3] / w
        J = (tangents[:, :3] - positions[..., None] * tangents[:, 3:]) / w[..., None]
        in_world_axes = sandwich(T_world_frame.R @ J, covariances[chosen])
        camera = graph.values.pose(-1) @ graph.values.T_imu_camera
        depths = np.maximum((positions - camera.t) @ camera.R[:, 2], 0)
        ids = graph.landmarks["id"][chosen]
        placed = np.flatnonzero(3**2 * traces(in_world_axes) < depths**2)
        placed = placed[np.argsort(ids[placed])]
        return Landmarks(ids[placed], T_world_frame.apply(positions[placed]), in_world_axes[placed])
