"""Turns a solved graph into what every estimator gives."""

from __future__ import annotations

import numpy as np

from vio_node.estimators.interface import Landmarks, OnlineCalibration, Travel
from vio_node.estimators.smoothing.graph import Graph
from vio_node.estimators.smoothing.solver import System
from vio_node.estimators.smoothing.values import POSE, SCALE, SHARED_SIZE, STEREO_ROTATION, TIME_OFFSET, columns_of
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array, sandwich
from vio_node.geometry.pose import lever, turn_covariance
from vio_node.inertial import navigation
from vio_node.inertial.navigation import NavigationState
from vio_node.inertial.samples import SECOND_NS

_NEWEST, _SINCE = SHARED_SIZE, SHARED_SIZE + 15


class Readout:
    """`since` is the frame from which the travel counts."""

    def __init__(self, graph: Graph, system: System, since: int) -> None:
        self._graph, self._since = graph, since
        newest = columns_of(np.array(len(graph.frames) - 1))
        self._P = system.covariance(np.r_[:SHARED_SIZE, newest, columns_of(np.array(since), POSE)])
        self.local_covariance = self._P[_NEWEST : _NEWEST + 6, _NEWEST : _NEWEST + 6]

    def navigation(self, rate: Array) -> NavigationState:
        """`rate` is the gyro's raw reading."""
        values, J = self._graph.values, np.zeros((navigation.NAVIGATION_SIZE, len(self._P)))
        state, scale = values.frames[-1], values.shared[SCALE]
        pose, velocity, J[:9, :6], J[:9, _NEWEST : _NEWEST + 9] = navigation.compose(
            values.T_world_frame, values.pose(-1), state[6:9]
        )
        J[navigation.BIAS, _NEWEST + 9 : _SINCE] = J[navigation.SCALE, SCALE] = np.eye(6)
        # The state is that of the image's true time, but its stamp is only as good as the time offset.
        J[:6, TIME_OFFSET] = -(np.array([velocity, rate * scale[:3] - state[9:12]]) @ pose.R.T).ravel()
        stamp_ns = int(self._graph.frames["frame_ns"][-1]) + round(values.shared[TIME_OFFSET] * SECOND_NS)
        return NavigationState(stamp_ns, pose, velocity, state[9:], scale, sandwich(J, self._P))

    def calibration(self) -> OnlineCalibration:
        values, sigma = self._graph.values, np.sqrt(self._P.diagonal()[TIME_OFFSET:SHARED_SIZE])
        R_stereo = rotations.exp(values.shared[STEREO_ROTATION])
        return OnlineCalibration(float(values.shared[TIME_OFFSET]), values.T_imu_camera, R_stereo, sigma)

    def travel(self) -> Travel:
        values, J = self._graph.values, np.zeros((6, len(self._P)))
        start, end = values.pose(self._since), values.pose(-1)
        then, now = start @ values.T_imu_camera, end @ values.T_imu_camera
        J[:, _NEWEST : _NEWEST + 6], J[:, _SINCE:] = lever(now.t - end.t), -lever(now.t - start.t)
        covariance = turn_covariance(then.R.T, sandwich(J, self._P))
        return Travel(int(self._graph.frames["frame_ns"][self._since]), then.inverse() @ now, covariance)

    def landmarks(self, chosen: Array, covariances: Array) -> Landmarks:
        """Those of the chosen ones whose inverse depth stands clear of zero."""
        graph, T_world_frame = self._graph, self._graph.values.T_world_frame
        points, tangents = (part[chosen] for part in graph.form.in_frame(graph.values, graph.landmarks["anchor"]))
        w = np.maximum(points[:, 3:], 1e-9)
        positions = points[:, :3] / w
        J = (tangents[:, :3] - positions[..., None] * tangents[:, 3:]) / w[..., None]
        spread = sandwich(T_world_frame.R @ J, covariances[chosen])
        camera = graph.values.pose(-1) @ graph.values.T_imu_camera
        placed = 9 * np.einsum("nii->n", spread) < np.maximum((positions - camera.t) @ camera.R[:, 2], 0) ** 2
        placed = np.flatnonzero(placed)[np.argsort(graph.landmarks["id"][chosen][placed])]
        return Landmarks(graph.landmarks["id"][chosen][placed], T_world_frame.apply(positions[placed]), spread[placed])
