"""The orientation filter of Romanovas et al., with their noise values, as a baseline.

Its state is the attitude, the gyro's bias and a clone of the attitude. It takes the accelerometer for gravity. Unlike
theirs it is an error-state filter, which needs no measurement of a quaternion's norm. It takes a step's samples at
once.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from vio_node.estimators.cloning.inertial import PoseIncrement
from vio_node.estimators.cloning.loose import DeadReckoning
from vio_node.estimators.ekf.algebra import cholesky, kalman_update
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array, apply, sandwich
from vio_node.geometry.pose import Pose
from vio_node.inertial.integration import ProcessNoise, turns_to
from vio_node.inertial.navigation import ATTITUDE, NavigationState
from vio_node.inertial.samples import GRAVITY, SECOND_NS, ImuSamples
from vio_node.sensors.magnetometer.attitude import last_half_turns
from vio_node.sensors.magnetometer.cloning_update import passes_gate
from vio_node.sensors.magnetometer.measurement import MagneticSamples

# The paper's variances are for each sample at this rate. It gives no unit for gravity; g does far better than m/s².
PAPER_HZ = 400.0
RATE_VARIANCE = 1e-4
BIAS_STEP_VARIANCE = 1e-8
GRAVITY_VARIANCE = 0.25 * GRAVITY[2] ** 2
FIELD_VARIANCE = 0.1  # of a field of norm 1
INCREMENT_VARIANCE = 1e-6
FIRST_VARIANCES = np.repeat([0.1, 1e-4, 0.0], 3)
# The field of this time at the start is the undisturbed one.
START_UP_NS = SECOND_NS // 2
PERIOD_NS = SECOND_NS // 20
_ATTITUDE = slice(0, 3)
_BIAS = slice(3, 6)
_CLONE = slice(6, 9)


class VectorFilter:
    """`field` is "none", "always", or "gate" for the samples whose norm is as it was at the start."""

    def __init__(self, R_world_imu: Array, stamp_ns: int, fields: MagneticSamples, field: str) -> None:
        self.R = R_world_imu
        self.stamp_ns = stamp_ns
        self.bias = np.zeros(3)
        self.P = np.diag(FIRST_VARIANCES)
        self._fields = fields
        self._field = field
        self._earth: Array | None = None  # the undisturbed field, in the world
        self.clone()

    def clone(self) -> None:
        """Copy the attitude. The next increment starts here."""
        self._clone = self.R
        self.P[_CLONE] = self.P[_ATTITUDE]
        self.P[:, _CLONE] = self.P[:, _ATTITUDE]

    def turns(self, imu: ImuSamples, stamps_ns: Array) -> Array:
        """The attitudes (n, 3, 3) at other times, by the gyro alone."""
        return self.R @ turns_to(imu, stamps_ns, self.stamp_ns, np.ones(6), self.bias)

    def advance(self, imu: ImuSamples, stamp_ns: int) -> None:
        """Go on to a later time, and update with gravity and the field."""
        last_ns = self.stamp_ns
        elapsed_s = (stamp_ns - last_ns) / SECOND_NS
        samples = PAPER_HZ * elapsed_s
        new = imu.between(last_ns, stamp_ns)
        attitudes = self.turns(imu, np.append(new.stamps_ns, stamp_ns))
        self.R = attitudes[-1]
        self.stamp_ns = stamp_ns
        F = np.eye(9)
        F[_ATTITUDE, _BIAS] = -attitudes.mean(axis=0) * elapsed_s
        noise = np.repeat([RATE_VARIANCE / PAPER_HZ**2, BIAS_STEP_VARIANCE, 0.0], 3) * samples
        self.P = sandwich(F, self.P) + np.diag(noise)
        if len(new):
            self._measure(apply(attitudes[:-1], new.readings[:, 3:]).mean(axis=0), -GRAVITY, GRAVITY_VARIANCE / samples)
        if self._field != "none":
            self._measure_field(imu, last_ns, samples)

    def follow(self, R_old_new: Array) -> None:
        """Update with the turn that vision has seen since the clone."""
        H = np.zeros((3, 9))
        H[:, _ATTITUDE] = rotations.IDENTITY
        H[:, _CLONE] = -rotations.IDENTITY
        self._update(H, rotations.log(self._clone @ R_old_new @ self.R.T), INCREMENT_VARIANCE)

    def _measure_field(self, imu: ImuSamples, last_ns: int, samples: float) -> None:
        if self._earth is None:
            first = self._fields.between(last_ns, last_ns + START_UP_NS)
            x, y, z = apply(self.turns(imu, first.stamps_ns), first.readings).mean(axis=0)
            self._earth = np.array([0.0, np.hypot(x, y), z])
            self.R = rotations.exp(np.arctan2(x, y) * rotations.IDENTITY[2]) @ self.R
            self.clone()
        norm = float(np.linalg.norm(self._earth))
        new = self._fields.between(last_ns, self.stamp_ns)
        taken = new[passes_gate(new.readings, norm)] if self._field == "gate" else new
        if len(taken):
            field = apply(self.turns(imu, taken.stamps_ns), taken.readings).mean(axis=0)
            self._measure(field / norm, self._earth / norm, FIELD_VARIANCE * len(new) / (len(taken) * samples))

    def _measure(self, measured: Array, known: Array, variance: float) -> None:
        """Update with a vector that is known in the world, and has been turned into it by the present attitude."""
        H = np.zeros((3, 9))
        H[:, _ATTITUDE] = rotations.skew(known)
        self._update(H, measured - known, variance)

    def _update(self, H: Array, residual: Array, variance: float) -> None:
        HP = H @ self.P
        error = kalman_update(self.P, HP, cholesky(HP @ H.T + variance * rotations.IDENTITY), residual)
        self.P = (self.P + self.P.T) / 2
        self.R = rotations.exp(error[_ATTITUDE]) @ self.R
        self.bias = self.bias + error[_BIAS]
        self._clone = rotations.exp(error[_CLONE]) @ self._clone


class PaperFusion(DeadReckoning):
    """The increments' translations, along that filter's attitude. If it `clones`, it takes their turns too."""

    def __init__(
        self, start: NavigationState, noise: ProcessNoise, fields: MagneticSamples, clones: bool, field: str
    ) -> None:
        super().__init__(start, noise)
        self._filter = VectorFilter(start.T_world_imu.R, start.stamp_ns, fields, field)
        self._clones = clones

    def advance(self, increment: PoseIncrement | None, imu: ImuSamples, stamp_ns: int) -> float:
        """Bring `state` to a later time. The IMU gives only the attitude, so it has missed nothing."""
        super().advance(increment, imu, stamp_ns)
        self._filter.advance(imu, stamp_ns)
        if self._clones and increment is not None:
            self._filter.follow(increment.T_old_new.R)
        self._filter.clone()
        P = self.state.covariance.copy()
        P[ATTITUDE] = 0.0
        P[:, ATTITUDE] = 0.0
        P[ATTITUDE, ATTITUDE] = self._filter.P[_ATTITUDE, _ATTITUDE]
        self.state = replace(self.state, T_world_imu=Pose(self._filter.R, self.state.T_world_imu.t), covariance=P)
        return 0.0


def attitudes(imu: ImuSamples, fields: MagneticSamples, field: str) -> Array:
    """R_enu_imu (n, 3, 3) at every sample."""
    first = imu.mean(int(imu.stamps_ns[0]), int(imu.stamps_ns[0]) + PERIOD_NS)
    ekf = VectorFilter(rotations.level(first[3:]), int(imu.stamps_ns[0]), fields, field)
    parts = [ekf.R[None]]
    while len(new := imu.between(ekf.stamp_ns, ekf.stamp_ns + PERIOD_NS)):
        parts.append(ekf.turns(imu, new.stamps_ns))
        ekf.advance(imu, int(new.stamps_ns[-1]))
    return np.concatenate(parts) @ last_half_turns(imu, len(imu))
