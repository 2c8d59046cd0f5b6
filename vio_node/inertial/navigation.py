"""The state that an IMU can carry forward, and the step that does so."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from vio_node.geometry.arrays import Array, sandwich
from vio_node.geometry.pose import Pose
from vio_node.geometry.rotations import IDENTITY, skew
from vio_node.inertial.integration import Increment, ProcessNoise, integrate
from vio_node.inertial.samples import GRAVITY, ImuSamples

# The error state. Position and attitude are in world axes, the attitude error on the left of R.
POSITION = slice(0, 3)
ATTITUDE = slice(3, 6)
VELOCITY = slice(6, 9)
BIAS = slice(9, 15)
SCALE = slice(15, 21)
NAVIGATION_SIZE = 21
# Parts of it under other names.
POSE = slice(0, 6)
TILT = slice(3, 5)
HEADING = 5
POSE_AND_VELOCITY = slice(0, 9)
GYRO_BIAS = slice(9, 12)
GYRO_SCALE = slice(15, 18)
ACCEL_SCALE = slice(18, 21)
# Position and heading, which neither camera nor IMU can see.
GAUGE = np.r_[POSITION, HEADING]
_GRAVITY_CROSS = skew(GRAVITY)
LEVEL_RAD = np.radians(3.0)


@dataclass(frozen=True)
class NavigationState:
    """The IMU's pose, its velocity in its own axes, and its errors, with their covariance (21, 21).

    Corrected readings are `scale * raw - bias`, gyro first.
    """

    stamp_ns: int
    T_world_imu: Pose
    velocity: Array
    bias: Array
    scale: Array
    covariance: Array

    @property
    def pose_covariance(self) -> Array:
        """The covariance (6, 6) of position and attitude, in world axes."""
        return self.covariance[POSE, POSE]

    def plus(self, error: Array) -> NavigationState:
        """With the mean corrected by the first 21 entries of an error."""
        return replace(
            self,
            T_world_imu=self.T_world_imu.plus(error[POSE]),
            velocity=self.velocity + error[VELOCITY],
            bias=self.bias + error[BIAS],
            scale=self.scale + error[SCALE],
        )


@dataclass(frozen=True)
class LocalMotion:
    """The IMU's motion over an increment, with gravity, in its axes at the start."""

    T_start_end: Pose
    velocity: Array  # at the end
    # (9, 21): of translation, rotation and velocity. Its columns for position and heading are zero.
    by_navigation: Array


@dataclass(frozen=True)
class Composition:
    """A local motion put onto a pose. Each Jacobian has rows for position, attitude and velocity."""

    T_world_new: Pose
    velocity: Array  # in the new axes
    by_pose: Array  # (9, 6): by the old position and attitude
    by_local: Array  # (9, 9): by the local translation, rotation and velocity


@dataclass(frozen=True)
class Transition:
    """A dead-reckoned state that still has its old covariance, and what carries that forward."""

    mean: NavigationState
    jacobian: Array  # (21, 21)
    noise: Array  # (21, 21)


def local_motion(R_world_imu: Array, velocity: Array, increment: Increment) -> LocalMotion:
    """Add gravity and the starting velocity, which is in the IMU's axes, to an increment."""
    T = increment.duration_s
    gravity = GRAVITY @ R_world_imu
    by_tilt = R_world_imu.T @ _GRAVITY_CROSS
    jacobian = np.zeros((9, NAVIGATION_SIZE))
    jacobian[POSITION, ATTITUDE] = T * T / 2 * by_tilt
    jacobian[POSITION, VELOCITY] = T * IDENTITY
    jacobian[VELOCITY, ATTITUDE] = T * by_tilt
    jacobian[VELOCITY, VELOCITY] = IDENTITY
    jacobian[:, BIAS] = -increment.by_reading
    jacobian[:, SCALE] = increment.by_reading * increment.mean_raw
    translation = velocity * T + gravity * (T * T / 2) + increment.position
    return LocalMotion(Pose(increment.R, translation), velocity + gravity * T + increment.velocity, jacobian)


def compose(T_world_old: Pose, T_old_new: Pose, velocity: Array) -> Composition:
    """Put a local pose, and a velocity in the old frame's axes, onto a pose in the world."""
    by_pose = np.eye(9, 6)
    by_pose[POSITION, ATTITUDE] = -skew(T_world_old.R @ T_old_new.t)
    by_local = np.zeros((9, 9))
    by_local[POSITION, POSITION] = T_world_old.R
    by_local[ATTITUDE, ATTITUDE] = T_world_old.R
    by_local[VELOCITY, ATTITUDE] = T_old_new.R.T @ skew(velocity)
    by_local[VELOCITY, VELOCITY] = T_old_new.R.T
    return Composition(T_world_old @ T_old_new, velocity @ T_old_new.R, by_pose, by_local)


def advance(state: NavigationState, samples: ImuSamples, stamp_ns: int, noise: ProcessNoise) -> NavigationState:
    """Dead reckoning to a later time."""
    step = transition(state, samples, stamp_ns, noise)
    return replace(step.mean, covariance=sandwich(step.jacobian, state.covariance) + step.noise)


def transition(state: NavigationState, samples: ImuSamples, stamp_ns: int, noise: ProcessNoise) -> Transition:
    """The parts of `advance`, for a filter that holds more than the navigation state."""
    increment = integrate(samples, state.stamp_ns, stamp_ns, state.scale, state.bias, noise)
    motion = local_motion(state.T_world_imu.R, state.velocity, increment)
    composed = compose(state.T_world_imu, motion.T_start_end, motion.velocity)
    F = np.eye(NAVIGATION_SIZE)
    F[POSE_AND_VELOCITY] = composed.by_local @ motion.by_navigation
    F[POSE_AND_VELOCITY, POSE] += composed.by_pose
    Q = np.zeros_like(F)
    Q[POSE_AND_VELOCITY, POSE_AND_VELOCITY] = sandwich(composed.by_local, increment.covariance)
    Q[BIAS, BIAS] = np.diag(noise.walk**2 * increment.duration_s)
    mean = replace(state, stamp_ns=stamp_ns, T_world_imu=composed.T_world_new, velocity=composed.velocity)
    return Transition(mean, F, Q)


def is_level(state: NavigationState) -> bool:
    """Whether the tilt is known well enough to take the field's dip for a reference, and its bearing as linear."""
    return bool(state.covariance[TILT, TILT].trace() < LEVEL_RAD**2)


def vertical_bias_variance(state: NavigationState) -> float:
    """The variance of the gyro's bias about the vertical, in (rad/s)². It is never quite zero."""
    up = state.T_world_imu.R[2]
    return float(up @ state.covariance[GYRO_BIAS, GYRO_BIAS] @ up) + 1e-20
