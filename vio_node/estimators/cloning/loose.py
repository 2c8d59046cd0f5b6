"""Three ways from pose increments to a pose: alone, with the inertial attitude put in, and by stochastic cloning."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from vio_node.estimators.cloning.attitude import AttitudeFilter
from vio_node.estimators.cloning.inertial import InertialFilter, PoseIncrement
from vio_node.estimators.pose_reset import PoseReset, unseen_motion
from vio_node.geometry import rotations
from vio_node.geometry.arrays import sandwich
from vio_node.geometry.pose import Pose, lever_arm_jacobian, turn_covariance
from vio_node.inertial.integration import ProcessNoise
from vio_node.inertial.navigation import (
    ATTITUDE,
    HEADING,
    POSE,
    POSITION,
    VELOCITY,
    NavigationState,
    vertical_bias_variance,
)
from vio_node.inertial.samples import SECOND_NS, ImuSamples


class CloningModel(Protocol):
    """A further sensor's model inside the cloning filter. Each restart makes a new one."""

    def update(self, ekf: InertialFilter, imu: ImuSamples) -> None:
        """Update with the measurements that are due."""

    def reset_pose(self) -> None:
        """Position and heading have been set anew."""


class Fusion(ABC):
    """Holds the navigation `state`, and brings it forward by increments."""

    def __init__(self, start: NavigationState, noise: ProcessNoise) -> None:
        self.state = start

    @abstractmethod
    def advance(self, increment: PoseIncrement | None, imu: ImuSamples, stamp_ns: int) -> float:
        """Bring `state` to a later time, with an increment if there is one. Returns the motion the IMU missed, in m."""

    def reset_pose(self, pose_reset: PoseReset) -> None:
        """Set the position and the heading."""
        self.state = pose_reset.applied_to(self.state)


class DeadReckoning(Fusion):
    """Chains the increments. Without one, it goes straight on at the last speed."""

    def __init__(self, start: NavigationState, noise: ProcessNoise) -> None:
        super().__init__(start, noise)
        self._blind_ns = 0
        self._chain_has_begun = False

    def advance(self, increment: PoseIncrement | None, imu: ImuSamples, stamp_ns: int) -> float:
        """Bring `state` to a later time. It reads no IMU, so the IMU has missed nothing."""
        state = self.state
        elapsed_ns = stamp_ns - state.stamp_ns
        if increment is None:
            increment = self._guess(elapsed_ns)
        else:
            self._blind_ns = 0
        R = state.T_world_imu.R
        motion = increment.T_old_new
        P = state.covariance.copy()
        P[POSE, POSE] = sandwich(lever_arm_jacobian(R @ motion.t), P[POSE, POSE]) + turn_covariance(R, increment.drift)
        if not self._chain_has_begun:
            # The jitter of the two ends of a chain of increments counts once.
            P[POSE, POSE] += turn_covariance(R, 2 * increment.jitter)
        self._chain_has_begun = not self._blind_ns
        whole_error = increment.drift + 2 * increment.jitter
        P[VELOCITY, VELOCITY] = whole_error[POSITION, POSITION] * (SECOND_NS / elapsed_ns) ** 2
        velocity = motion.t @ motion.R * SECOND_NS / elapsed_ns
        pose = state.T_world_imu @ motion
        self.state = replace(state, stamp_ns=stamp_ns, T_world_imu=pose, velocity=velocity, covariance=P)
        return 0.0

    def _guess(self, elapsed_ns: int) -> PoseIncrement:
        drift = unseen_motion(self._blind_ns + elapsed_ns) - unseen_motion(self._blind_ns)
        self._blind_ns += elapsed_ns
        straight_on = Pose(rotations.IDENTITY, self.state.velocity * elapsed_ns / SECOND_NS)
        return PoseIncrement(straight_on, drift, jitter=np.zeros((6, 6)))


class Substitution(DeadReckoning):
    """The increments' translations, along an attitude that has never seen an image."""

    def __init__(self, start: NavigationState, noise: ProcessNoise) -> None:
        super().__init__(start, noise)
        self._attitude = AttitudeFilter(start, noise)
        self._sigma_from_attitude = np.zeros(3)  # of the position

    def advance(self, increment: PoseIncrement | None, imu: ImuSamples, stamp_ns: int) -> float:
        """Bring `state` to a later time. The IMU gives only the attitude, so it has missed nothing."""
        last = self.state
        elapsed_s = (stamp_ns - last.stamp_ns) / SECOND_NS
        heading_sigma = np.sqrt(last.covariance[HEADING, HEADING]) + np.sqrt(vertical_bias_variance(last)) * elapsed_s
        super().advance(increment, imu, stamp_ns)
        chained = self.state
        inertial = self._attitude.advance(imu, stamp_ns)
        P = inertial.covariance
        for part in (POSITION, VELOCITY):
            P[part] = 0.0
            P[:, part] = 0.0
            P[part, part] = chained.covariance[part, part]
        P[HEADING, HEADING] = heading_sigma**2
        # The attitude's errors last, so what they do to the steps adds up in σ, not in variance.
        step = rotations.skew(chained.T_world_imu.t - last.T_world_imu.t)
        sigma = self._sigma_from_attitude + np.sqrt(sandwich(step, P[ATTITUDE, ATTITUDE]).diagonal())
        P[POSITION, POSITION] += np.diag(sigma**2 - self._sigma_from_attitude**2)
        self._sigma_from_attitude = sigma
        pose = Pose(inertial.T_world_imu.R, chained.T_world_imu.t)
        self.state = replace(inertial, T_world_imu=pose, velocity=chained.velocity, covariance=P)
        return 0.0

    def reset_pose(self, pose_reset: PoseReset) -> None:
        """Set the position and the heading."""
        super().reset_pose(pose_reset)
        self._attitude.reset_pose(pose_reset)


class Cloning(Fusion):
    """An inertial filter takes the increments. Where the two are too far apart, they `overrule` it or give way."""

    def __init__(self, start: NavigationState, noise: ProcessNoise, overrule: bool = True) -> None:
        super().__init__(start, noise)
        self._filter = InertialFilter(start, noise)
        self._overrule = overrule
        self.sensors: Sequence[CloningModel] = ()

    def advance(self, increment: PoseIncrement | None, imu: ImuSamples, stamp_ns: int) -> float:
        """Bring `state` to a later time, with an increment if there is one. Returns the motion the IMU missed, in m."""
        self._filter.predict(imu, stamp_ns)
        missed_motion_m = 0.0
        if increment is None:
            self._filter.clone()
        else:
            missed_motion_m = self._filter.follow(increment, self._overrule)
        for sensor in self.sensors:
            sensor.update(self._filter, imu)
        self.state = self._filter.state
        return missed_motion_m

    def reset_pose(self, pose_reset: PoseReset) -> None:
        """Set the position and the heading."""
        self._filter.reset_pose(pose_reset)
        for sensor in self.sensors:
            sensor.reset_pose()
        self.state = self._filter.state
