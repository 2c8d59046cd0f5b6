"""Three ways from increments to a pose: alone, with the inertial attitude put in, and by stochastic cloning."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from vio_node.estimators.cloning.attitude import AttitudeFilter
from vio_node.estimators.cloning.inertial import InertialFilter, Step
from vio_node.estimators.cloning.visual import VisualOdometry
from vio_node.estimators.interface import Estimate, Status, Travel
from vio_node.estimators.start import Start
from vio_node.estimators.supervisor import unseen_motion
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array, sandwich
from vio_node.geometry.pose import Pose, level_move, lever, turn_covariance
from vio_node.geometry.rig import Rig
from vio_node.inertial.compass import vertical_bias_variance
from vio_node.inertial.integration import RATE_SPAN_NS, ProcessNoise
from vio_node.inertial.navigation import NavigationState
from vio_node.inertial.samples import GRAVITY, SECOND_NS, ImuSamples
from vio_node.settings import Settings
from vio_node.tracking.features import StereoFeatures
from vio_node.tracking.frames import Outside

# The least error of a step from outside, in m and rad: wheels that stand still are not quite certain either.
_OUTSIDE_FLOOR = np.diag(np.repeat([1e-4, 1e-4], 3) ** 2)


class Loose(ABC):
    def __init__(
        self, rig: Rig, settings: Settings, frame_ns: int, imu: ImuSamples, start: Start | None = None
    ) -> None:
        start = start or Start.level(rig, settings, frame_ns, imu if len(imu) else _as_if_level(rig, frame_ns))
        self.state, self._calibration = start.navigation, replace(start.calibration, sigma=np.zeros(10))
        self._offset_ns, self._step_error = start.navigation.stamp_ns - frame_ns, settings.cloning.step_error
        self._odometry, self._has_tracked = VisualOdometry(rig), False
        self._outside: Outside | None = None
        self._travelled, self._unseen_ns = Travel(frame_ns, Pose.identity(), np.zeros((6, 6))), 0
        self.begin(ProcessNoise.of(rig.imu_noise, settings.imu))

    @abstractmethod
    def begin(self, noise: ProcessNoise) -> None: ...

    @abstractmethod
    def advance(self, step: Step | None, imu: ImuSamples, stamp_ns: int) -> float:
        """Bring `state` to this time. Returns the jolt."""

    def imu_needed_until(self, frame_ns: int) -> int:
        return frame_ns + self._offset_ns + RATE_SPAN_NS

    def place(self, T_world_imu: Pose, covariance: Array) -> None:
        move, P = level_move(self.state.T_world_imu, T_world_imu), self.state.covariance.copy()
        P[:6], P[:, :6], P[:6, :6] = 0.0, 0.0, covariance
        self.state = replace(self.state, T_world_imu=move @ self.state.T_world_imu, covariance=P)

    def step(self, features: StereoFeatures, imu: ImuSamples) -> Estimate:
        stamp_ns, jolt_m, odometry = features.stamp_ns + self._offset_ns, 0.0, self._odometry
        before, elapsed_ns = self.state, stamp_ns - self.state.stamp_ns
        step = self._step_from_outside(features.outside, elapsed_ns) if features.outside else odometry.step(features)
        self._outside = features.outside
        if step is not None:
            sizes = np.linalg.norm([step.T_old_new.t, rotations.log(step.T_old_new.R)], axis=1)
            step = replace(step, drift=step.drift + np.diag(np.repeat(self._step_error * sizes, 3) ** 2))
        if elapsed_ns > 0:
            jolt_m = self.advance(step, imu, stamp_ns)
        self._has_tracked |= step is not None
        return Estimate(
            features.stamp_ns, self.state, self._calibration, odometry.landmarks(self.state.T_world_imu),
            self._travel(features, step, before), Status.of(step is not None, self._has_tracked), len(features),
            odometry.inliers, odometry.outliers, jolt_m=0.0 if features.outside else jolt_m,
        )  # fmt: skip

    def _step_from_outside(self, now: Outside, elapsed_ns: int) -> Step | None:
        if self._outside is None:
            return None
        motion, mount = self._outside.T_odom_body.inverse() @ now.T_odom_body, now.T_imu_body
        variances = now.twist_variances * (elapsed_ns / SECOND_NS) ** 2
        # Planar odometers mark what they do not measure with huge variances, but a robot does not leap sideways.
        variances[:3] = np.minimum(variances[:3], motion.t @ motion.t)
        drift = sandwich(lever(motion.R @ mount.inverse().t), np.diag(np.minimum(variances, 0.01))) + _OUTSIDE_FLOOR
        return Step(mount @ motion @ mount.inverse(), turn_covariance(mount.R, drift), np.zeros((6, 6)))

    def _travel(self, features: StereoFeatures, step: Step | None, before: NavigationState) -> Travel:
        """By the steps themselves, which hold no correction of earlier errors."""
        since, mount = self._travelled, self._calibration.T_imu_rectified
        motion = step.T_old_new if step else before.T_world_imu.inverse() @ self.state.T_world_imu
        self._unseen_ns += (self.state.stamp_ns - before.stamp_ns) * (step is None)
        drift = since.covariance + (turn_covariance(mount.R.T, step.drift) if step else 0.0)
        self._travelled = travel = Travel(since.since_ns, since.T_then_now @ mount.inverse() @ motion @ mount, drift)
        passing = turn_covariance(mount.R.T, 2 * step.jitter) if step else 0.0
        travel = replace(travel, covariance=drift + passing + unseen_motion(self._unseen_ns))
        if features.keyframe:
            self._travelled, self._unseen_ns = Travel(features.stamp_ns, Pose.identity(), np.zeros((6, 6))), 0
        return travel


class VisionOnly(Loose):
    """Without a step, it goes straight on at the last speed."""

    def begin(self, noise: ProcessNoise) -> None:
        self._blind_ns = self._steps = 0

    def advance(self, step: Step | None, imu: ImuSamples, stamp_ns: int) -> float:
        state, elapsed_ns = self.state, stamp_ns - self.state.stamp_ns
        before, self._blind_ns = self._blind_ns, (self._blind_ns + elapsed_ns) * (step is None)
        guess = Pose(rotations.IDENTITY, state.velocity * elapsed_ns / SECOND_NS)
        step = step or Step(guess, unseen_motion(self._blind_ns) - unseen_motion(before), np.zeros((6, 6)))
        R, motion, P = state.T_world_imu.R, step.T_old_new, state.covariance.copy()
        lasting = sandwich(lever(R @ motion.t), P[:6, :6]) + turn_covariance(R, step.drift)
        # The jitter of the two ends of a chain of steps counts once.
        P[:6, :6] = lasting + turn_covariance(R, 2 * step.jitter) * (self._steps == 0)
        self._steps = (self._steps + 1) * (not self._blind_ns)
        P[6:9, 6:9] = (step.drift + 2 * step.jitter)[:3, :3] * (SECOND_NS / elapsed_ns) ** 2
        velocity = motion.t @ motion.R * SECOND_NS / elapsed_ns
        self.state = NavigationState(stamp_ns, state.T_world_imu @ motion, velocity, state.bias, state.scale, P)
        return 0.0


class Substitution(VisionOnly):
    """The odometry's translations, along an attitude that has never seen an image."""

    def begin(self, noise: ProcessNoise) -> None:
        super().begin(noise)
        self._attitude, self._swung = AttitudeFilter(self.state, noise), np.zeros(3)

    def advance(self, step: Step | None, imu: ImuSamples, stamp_ns: int) -> float:
        last, elapsed_s = self.state.T_world_imu.t, (stamp_ns - self.state.stamp_ns) / SECOND_NS
        heading_sigma = np.sqrt(self.state.covariance[5, 5]) + np.sqrt(vertical_bias_variance(self.state)) * elapsed_s
        super().advance(step, imu, stamp_ns)
        seen, inertial = self.state, self._attitude.advance(imu, stamp_ns)
        P, moving = inertial.covariance, np.r_[:3, 6:9]
        P[moving], P[:, moving] = 0.0, 0.0
        P[5, 5] = heading_sigma**2
        # The attitude's errors last, so what they do to the steps adds up in σ, not in variance.
        swing = np.sqrt(sandwich(rotations.skew(seen.T_world_imu.t - last), P[3:6, 3:6]).diagonal())
        P[:3, :3] = seen.covariance[:3, :3] + np.diag((self._swung + swing) ** 2 - self._swung**2)
        P[6:9, 6:9], self._swung = seen.covariance[6:9, 6:9], self._swung + swing
        pose = Pose(inertial.T_world_imu.R, seen.T_world_imu.t)
        self.state = replace(inertial, T_world_imu=pose, velocity=seen.velocity, covariance=P)
        return 0.0

    def place(self, T_world_imu: Pose, covariance: Array) -> None:
        super().place(T_world_imu, covariance)
        self._attitude.place(T_world_imu, covariance)


class Cloning(Loose):
    def begin(self, noise: ProcessNoise) -> None:
        self._filter = InertialFilter(self.state, noise)

    def advance(self, step: Step | None, imu: ImuSamples, stamp_ns: int) -> float:
        self._filter.predict(imu, stamp_ns)
        # Wheels slip, but a consensus of features does not.
        jolt_m = self._filter.follow(step, overrules=self._outside is None) if step else 0.0
        if step is None:
            self._filter.clone()
        self.state = self._filter.state
        return jolt_m

    def place(self, T_world_imu: Pose, covariance: Array) -> None:
        super().place(T_world_imu, covariance)
        self._filter.place(T_world_imu, covariance)
        self.state = self._filter.state


def _as_if_level(rig: Rig, frame_ns: int) -> ImuSamples:
    """Without an IMU, the top of the first image is taken for up."""
    return ImuSamples(np.array([frame_ns]), np.append(np.zeros(3), GRAVITY[2] * rig.T_imu_rectified.R[:, 1])[None])
