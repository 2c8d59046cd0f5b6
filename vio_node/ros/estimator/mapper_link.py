"""The estimator's side of the mapper: keyframes and hints out, and the covariance in a loaded map back."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass

import numpy as np

import vio_node.msg as msg
from vio_node.errors import InputError
from vio_node.estimators.interface import Estimate
from vio_node.estimators.keyframes import keyframes_of
from vio_node.estimators.pose_reset import Hint
from vio_node.geometry.arrays import Array, diagonal_covariance, sandwich
from vio_node.geometry.pose import Pose, lever_arm_jacobian, turn_covariance
from vio_node.io.messages import stamp_of
from vio_node.ros import graph
from vio_node.ros.common import convert
from vio_node.ros.common.qos import INTERNAL_DEPTH, KEYFRAMES, LATEST
from vio_node.ros.managed.map_frame import MapFrame
from vio_node.ros.managed.node import VioNode

_NOT_LOCALISED = diagonal_covariance(100.0, np.pi)


@dataclass(frozen=True)
class _Error:
    """The covariance (6, 6) of a pose at a position and a time, in the estimator's world."""

    frame_ns: int
    position: Array
    covariance: Array

    def at(self, position: Array) -> Array:
        return sandwich(lever_arm_jacobian(position - self.position), self.covariance)


class MapperLink:
    """Sends every camera's keyframes, and remembers the travels that the mapper has not yet answered for."""

    def __init__(self, node: VioNode, map_frame: MapFrame) -> None:
        self._map = map_frame
        self._node = node
        self._keyframes = node.create_publisher(msg.Keyframe, graph.KEYFRAME, KEYFRAMES)
        self._hint: Hint | None = None
        self._fit: _Error | None = None
        self._relative_poses: deque[_Error] = deque(maxlen=INTERNAL_DEPTH)
        node.listen(msg.MapFit, graph.MAP_FIT, self._on_fit, LATEST)

    def hint(self, T_map_world: Pose, covariance: Array) -> None:
        """The pose has been set, with this covariance (6, 6), under this correction. The next keyframe says so."""
        self._hint = Hint.of(T_map_world, covariance)

    def send(self, estimate: Estimate, T_imu_body: Pose, T_world_origin: Pose) -> None:
        """Publish an estimate's keyframes."""
        if not (estimate.keyframe or estimate.further_keyframes) or not self._node.feeds_mapper(self._keyframes):
            return
        T_world_body = estimate.navigation.T_world_imu @ T_imu_body
        for keyframe in keyframes_of(estimate):
            message = convert.keyframe_message(keyframe, keyframe.T_world_camera.inverse() @ T_world_body)
            message.origin = convert.pose_message(T_world_origin)
            if self._hint is not None and keyframe.frame_ns == estimate.frame_ns:
                message.hint = convert.pose_message(self._hint.T_map_world)
                message.hint_sigma_m = self._hint.sigma_m
                self._hint = None
            self._keyframes.publish(message)
        if estimate.keyframe:
            self._relative_poses.append(_relative_pose_error(estimate))

    def covariance(self, estimate: Estimate) -> Array | None:
        """That of the IMU's place in a loaded map, in the world's axes, before `send`. None if no map is loaded."""
        if not self._map.is_known:
            return _NOT_LOCALISED
        if self._fit is None:
            return None
        while self._relative_poses and self._relative_poses[0].frame_ns <= self._fit.frame_ns:
            self._relative_poses.popleft()
        position = estimate.navigation.T_world_imu.t
        return np.sum(
            [error.at(position) for error in (self._fit, *self._relative_poses, _relative_pose_error(estimate))], axis=0
        )

    def _on_fit(self, message: msg.MapFit) -> None:
        position = np.array([message.position.x, message.position.y, message.position.z])
        covariance = np.reshape(message.covariance, (6, 6))
        if not (np.isfinite(position).all() and np.isfinite(covariance).all()):
            raise InputError(f"{graph.MAP_FIT}: a value is not finite")
        self._fit = _Error(stamp_of(message.header), position, covariance)


def _relative_pose_error(estimate: Estimate) -> _Error:
    T_world_camera = estimate.navigation.T_world_imu @ estimate.calibration.T_imu_rectified
    R_world_then = T_world_camera.R @ estimate.relative_pose.T_then_now.R.T
    return _Error(estimate.frame_ns, T_world_camera.t, turn_covariance(R_world_then, estimate.relative_pose.covariance))
