"""The state that an IMU can carry forward, and the step that does so."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from vio_node.geometry.arrays import Array, sandwich
from vio_node.geometry.pose import Pose
from vio_node.geometry.rotations import IDENTITY, exp, skew
from vio_node.inertial.integration import Increment, ProcessNoise, integrate
from vio_node.inertial.samples import GRAVITY, ImuSamples

# The error state. Position and attitude are in world axes, the attitude error on the left of R.
POSITION, ATTITUDE, VELOCITY, BIAS, SCALE = slice(0, 3), slice(3, 6), slice(6, 9), slice(9, 15), slice(15, 21)
NAVIGATION_SIZE = 21
# Position and heading, which neither camera nor IMU can see.
GAUGE = np.array([0, 1, 2, 5])
_GRAVITY_CROSS = skew(GRAVITY)


@dataclass(frozen=True)
class NavigationState:
    """The velocity is in the IMU's axes. Corrected readings are `scale * raw - bias`, gyro first."""

    stamp_ns: int
    T_world_imu: Pose
    velocity: Array
    bias: Array
    scale: Array
    covariance: Array


def local_motion(R_world_imu: Array, velocity: Array, increment: Increment) -> tuple[Array, Array, Array]:
    """Translation and end velocity over an increment, both in the IMU's axes at its start.

    The Jacobian (9, 21) is of (translation, rotation, velocity) by the navigation state.
    Heading and position never enter: their columns are zero.
    """
    T = increment.duration_s
    gravity = GRAVITY @ R_world_imu
    by_tilt = R_world_imu.T @ _GRAVITY_CROSS
    jacobian = np.zeros((9, NAVIGATION_SIZE))
    jacobian[0:3, ATTITUDE], jacobian[6:9, ATTITUDE] = T * T / 2 * by_tilt, T * by_tilt
    jacobian[0:3, VELOCITY], jacobian[6:9, VELOCITY] = T * IDENTITY, IDENTITY
    jacobian[:, BIAS], jacobian[:, SCALE] = -increment.by_reading, increment.by_reading * increment.mean_raw
    translation = velocity * T + gravity * (T * T / 2) + increment.position
    return translation, velocity + gravity * T + increment.velocity, jacobian


def compose(T_world_old: Pose, T_old_new: Pose, velocity: Array) -> tuple[Pose, Array, Array, Array]:
    """The new pose, the velocity in its axes, and the Jacobians of (position, attitude, velocity).

    They are by the old position and attitude (9, 6), and by the local (translation, rotation, velocity) (9, 9).
    """
    by_pose, by_local = np.eye(9, 6), np.zeros((9, 9))
    by_pose[0:3, 3:6] = -skew(T_world_old.R @ T_old_new.t)
    by_local[0:3, 0:3] = by_local[3:6, 3:6] = T_world_old.R
    by_local[6:9, 3:6], by_local[6:9, 6:9] = T_old_new.R.T @ skew(velocity), T_old_new.R.T
    return T_world_old @ T_old_new, velocity @ T_old_new.R, by_pose, by_local


def advance(state: NavigationState, samples: ImuSamples, stamp_ns: int, noise: ProcessNoise) -> NavigationState:
    """Dead reckoning to a later time."""
    moved, F, Q = transition(state, samples, stamp_ns, noise)
    return replace(moved, covariance=sandwich(F, state.covariance) + Q)


def transition(
    state: NavigationState, samples: ImuSamples, stamp_ns: int, noise: ProcessNoise
) -> tuple[NavigationState, Array, Array]:
    """The mean of `advance`, its Jacobian, and the noise that it adds."""
    increment = integrate(samples, state.stamp_ns, stamp_ns, state.scale, state.bias, noise)
    translation, velocity, by_state = local_motion(state.T_world_imu.R, state.velocity, increment)
    pose, velocity, by_pose, by_local = compose(state.T_world_imu, Pose(increment.R, translation), velocity)
    F = np.eye(NAVIGATION_SIZE)
    F[:9] = by_local @ by_state
    F[:9, :6] += by_pose
    Q = np.zeros_like(F)
    Q[:9, :9], Q[BIAS, BIAS] = sandwich(by_local, increment.covariance), np.diag(noise.walk**2 * increment.duration_s)
    return replace(state, stamp_ns=stamp_ns, T_world_imu=pose, velocity=velocity), F, Q


def step_mean(state: NavigationState, ends: Array, stamp_ns: int) -> NavigationState:
    """`advance` from one sample to the next, given their raw readings (2, 6), leaving the covariance as it is."""
    dt, corrected = (stamp_ns - state.stamp_ns) * 1e-9, ends * state.scale - state.bias
    old = state.T_world_imu.R
    new = old @ exp((corrected[0, :3] + corrected[1, :3]) * (dt / 2))
    kick = ((old @ corrected[0, 3:] + new @ corrected[1, 3:]) / 2 + GRAVITY) * dt
    velocity = old @ state.velocity
    pose = Pose(new, state.T_world_imu.t + (velocity + kick / 2) * dt)
    return NavigationState(stamp_ns, pose, (velocity + kick) @ new, state.bias, state.scale, state.covariance)
