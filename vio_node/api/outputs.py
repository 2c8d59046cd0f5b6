"""What the odometer returns. Every array is the caller's own copy."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from vio_node.estimators.interface import Estimate
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array, sandwich
from vio_node.geometry.pose import Pose
from vio_node.inertial.navigation import VELOCITY, NavigationState


def _zeros() -> NDArray[np.float64]:
    return np.zeros(3)


@dataclass(frozen=True, eq=False)
class PoseEstimate:
    """The IMU's pose at one image's time, in a world whose z axis is up and whose origin is the first pose."""

    stamp_ns: int
    """The image's time on the IMU's clock: its stamp plus the estimated time offset."""
    position: NDArray[np.float64]
    """x, y, z in metres."""
    quaternion: NDArray[np.float64]
    """x, y, z, w of the rotation that takes the IMU's axes into the world's."""
    covariance: NDArray[np.float64]
    """6x6, of position in metres and then rotation in radians, both in the world's axes."""
    status: str
    """"starting", "tracking", "coasting" or "lost"."""
    detail: str
    """When and why the estimator was restarted, or why it could not use this image. Usually empty."""
    velocity: NDArray[np.float64] = field(default_factory=_zeros)
    """The IMU's, in m/s and in the world's axes."""
    velocity_covariance: NDArray[np.float64] = field(default_factory=lambda: np.zeros((3, 3)))
    """3x3, in the same axes. The heading's error is not in it."""
    turn_rate: NDArray[np.float64] = field(default_factory=_zeros)
    """In rad/s about the IMU's axes, with the gyro's errors taken out."""
    gyro_bias: NDArray[np.float64] = field(default_factory=_zeros)
    accel_bias: NDArray[np.float64] = field(default_factory=_zeros)
    T_world_body: NDArray[np.float64] = field(default_factory=lambda: np.eye(4))
    """4x4: the pose of the robot's body, on which `output.imu_in_base` places the IMU. Without it, the IMU's."""
    T_map_body: NDArray[np.float64] | None = None
    """The same in the map, as the mapper had it then. None without the mapper, and until the robot is localised."""
    earth_position: NDArray[np.float64] | None = None
    """The IMU's latitude and longitude in degrees and height over the ellipsoid, once GNSS has shown the heading."""
    earth_covariance: NDArray[np.float64] | None = None
    """3x3, in m² east, north and up."""


@dataclass(frozen=True, eq=False)
class Landmarks:
    """Points that the cameras have placed."""

    ids: NDArray[np.int64]
    positions: NDArray[np.float64]
    """(n, 3), in metres."""
    covariances: NDArray[np.float64]
    """(n, 3, 3), in the same axes, relative to the camera that sees them. Its pose's error is not in them."""


@dataclass(frozen=True, eq=False)
class Trajectory:
    """The IMU's poses."""

    stamps_ns: NDArray[np.int64]
    positions: NDArray[np.float64]
    """(n, 3), in metres."""
    quaternions: NDArray[np.float64]
    """(n, 4): x, y, z, w."""


@dataclass(frozen=True, eq=False)
class FloorPlan:
    """An occupancy grid in the map's frame."""

    cells: NDArray[np.int8]
    """By row and column: 100 is occupied, 0 free and -1 unknown."""
    origin: NDArray[np.float64]
    """x, y of the lower left corner of cell 0, 0. Columns go along x, and rows along y."""
    resolution_m: float


def pose_estimate(
    estimate: Estimate, state: NavigationState, turn_rate: Array, T_imu_body: Pose, T_map_world: Pose | None
) -> PoseEstimate:
    """The pose of a state, which is the estimate's own or has been carried on from it."""
    T_world_imu = state.T_world_imu
    T_world_body = T_world_imu @ T_imu_body
    earth = estimate.earth
    return PoseEstimate(
        stamp_ns=state.stamp_ns,
        position=T_world_imu.t.copy(),
        quaternion=rotations.to_quaternion(T_world_imu.R),
        covariance=(state.pose_covariance + state.pose_covariance.T) / 2,
        status=estimate.status.name.lower(),
        detail=estimate.detail,
        velocity=T_world_imu.R @ state.velocity,
        velocity_covariance=sandwich(T_world_imu.R, state.covariance[VELOCITY, VELOCITY]),
        turn_rate=turn_rate.copy(),
        gyro_bias=state.bias[:3].copy(),
        accel_bias=state.bias[3:].copy(),
        T_world_body=T_world_body.matrix(),
        T_map_body=None if T_map_world is None else (T_map_world @ T_world_body).matrix(),
        earth_position=None if earth is None else earth.datum.from_enu(earth.T_enu_world.apply(T_world_imu.t)),
        earth_covariance=None if earth is None else earth.covariance.copy(),
    )
