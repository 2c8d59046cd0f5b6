"""A wheeled base goes where its wheels say: at their speed, neither sideways nor off the ground, however that slopes.

With v and ω the IMU's velocity and turn rate in its own axes, and s the speed that the wheels report,

    v + ω x base = s · forward        turn rate reported = axis · ω + veer · s

The vectors `forward` and `axis` hold the mounting in their directions and the scales in their lengths. Both equations
are linear in them, so they can be learnt from no guess at all.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from vio_node.estimators.ekf.blocks import Block
from vio_node.estimators.ekf.pose_history import PoseHistory
from vio_node.estimators.ekf.sensor_models import SensorModel
from vio_node.estimators.ekf.state import FilterState
from vio_node.estimators.ekf.update import ImuMotion, Residual, gated_update
from vio_node.estimators.sensor_channels import Channel
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array
from vio_node.geometry.chi2 import chi2_gate
from vio_node.geometry.pose import Pose
from vio_node.geometry.rotations import IDENTITY, skew
from vio_node.inertial.samples import GRAVITY, SECOND_NS
from vio_node.sensors.wheels.measurement import Grip, WheelReport, WheelSpeed

# Slower than this, in m/s and rad/s, the base stands.
STILL = 0.002
# The priors of `forward`, `base` and `axis`: where the mounting is given, and where it is not.
GIVEN_SIGMAS = (0.04, 0.05, 0.1)
OPEN_SIGMAS = (1.0, 1.0, 0.15)
VEER_SIGMA = 0.02  # rad/m
# How well `forward` and the tilt, and the gyro's and the accelerometer's biases, are known after a rough start.
ROUGH_SIGMA = 0.4
ROUGH_BIAS_SIGMAS = (0.05, 0.1)
# The noise of speed, sideways and upward velocity, in m/s, and of the turn rate in rad/s, as it is at first, at the
# least and at the most. Drivers' own figures are too often zero or made up.
FIRST_NOISE = 0.05
LEAST_NOISE = 0.005
MOST_NOISE = 0.5
NOISE_PER_SPEED = 0.002
# The noise adapts until the residuals' χ² has this mean. It is under 1, since tyres and springs err for a while.
USUAL_CHI2 = 0.4
ADAPTATION = 0.04
SLIP_GATE = chi2_gate(1, 0.997)
# After a slip the wheels must agree for this long before they are believed again.
REGAIN_NS = 4 * SECOND_NS // 10
# Once `forward` is known this well, a scale or a direction further off than these is a wrong unit, sign or frame.
KNOWN_SIGMA = 0.08
MAX_SCALE_RATIO = 1.35
MAX_TURN_DEG = 25.0
_SPEED = 0
_TURN = 3


class WheelModel(SensorModel):
    """The wheels' mean over a tenth of a second makes one update."""

    lag_ns = 60_000_000
    span_ns = 90_000_000

    def __init__(self, channel: Channel) -> None:
        super().__init__(channel)
        self._forward = Block("wheels' forward", np.zeros(3), walk=1e-4)
        self._base = Block("wheels' base", np.zeros(3))
        self._axis = Block("wheels' axis", np.zeros(3), walk=1e-4)
        self._veer = Block("wheels' veer", 0.0)
        self.blocks = (self._forward, self._base, self._axis, self._veer)
        self._given: Pose | None = None
        self._has_rolled = False
        self._is_rough = False
        self._slipped_ns = 0
        self._heard_ns = 0
        self._variances = np.full(4, FIRST_NOISE**2)
        self._is_known = False
        self.grip = Grip.SILENT
        self.rolling = False

    def update(
        self, state: FilterState, imu: ImuMotion, history: PoseHistory, speeds: Sequence[WheelSpeed], tracking: bool
    ) -> int:
        """Use what the wheels have said up to a moment ago."""
        used = self.grip != Grip.LEFT_OUT and self._fuse(state, imu, history, speeds, tracking)
        self.confirms_velocity = self.grip == Grip.GRIPPING and (self._is_known or not self.rolling)
        self.tracks = self.confirms_velocity
        self.shows_motion = self.confirms_velocity and self.rolling
        return len(speeds) if used else 0

    def reset_pose(self) -> None:
        """Does nothing: all that is known of the wheels is in the IMU's own axes."""

    def _fuse(
        self, state: FilterState, imu: ImuMotion, history: PoseHistory, speeds: Sequence[WheelSpeed], tracking: bool
    ) -> bool:
        start_ns = max(self.taken_ns, history.first_ns)
        end_ns = history.now_ns - self.lag_ns
        if not speeds:
            if end_ns - self._heard_ns > REGAIN_NS:
                self.grip = Grip.SILENT
            return False
        self._heard_ns = end_ns
        twist = np.mean([(speed.forward, speed.sideways, speed.turn_rate) for speed in speeds], axis=0)
        self.rolling = bool(abs(twist).max() > STILL)
        if self.rolling and not self._has_rolled:
            self._begin(state, imu, speeds[-1].T_imu_base, tracking)
        # The span over which the IMU is compared is centred on the messages.
        middle_ns = start_ns + sum(speed.stamp_ns - start_ns for speed in speeds) // len(speeds)
        length_ns = max(end_ns - start_ns, speeds[-1].stamp_ns - speeds[0].stamp_ns)
        half_ns = min(length_ns // 2, history.now_ns - middle_ns, max(middle_ns - history.first_ns, 10**6))
        residual = self.linearise(state, imu, history, (middle_ns - half_ns, middle_ns + half_ns), twist)
        believed = self._believed(state, residual, end_ns)
        if believed.any():
            gated_update(state, residual.part(believed))
            self._begin_again(state, imu)
            self._check_mounting(state)
        return bool(believed.any())

    def linearise(
        self, state: FilterState, imu: ImuMotion, history: PoseHistory, span_ns: tuple[int, int], twist: Array
    ) -> Residual:
        """Of the mean twist over a span: the velocity along, across and above the way, then the turn rate."""
        speed, sideways, turn_rate = twist
        first, last = (history.pose_at(stamp_ns, imu.velocity) for stamp_ns in span_ns)
        duration_s = (span_ns[1] - span_ns[0]) / SECOND_NS
        turn = rotations.log(first.R.T @ last.R)
        R_then_now = (first.R @ rotations.exp(turn / 2)).T
        rate = turn / duration_s
        velocity = R_then_now @ (last.t - first.t) / duration_s
        axes = self._axes(imu)
        forward = self._forward.value
        by_forward = speed * IDENTITY + sideways * skew(axes[2])
        expected = np.append(
            axes @ (velocity + skew(rate) @ self._base.value - by_forward @ forward),
            self._axis.value @ rate + self._veer.value * speed,
        )

        # The velocity then is the present one, less what gravity and the accelerometer have added since.
        age_s = (history.now_ns - sum(span_ns) / 2) / SECOND_NS
        by_velocity = np.vstack([axes @ R_then_now, np.zeros(3)])
        by_rate = np.vstack([-axes @ skew(self._base.value), self._axis.value])
        by_attitude = -age_s * by_velocity @ imu.T_world_imu.R.T @ skew(GRAVITY)
        jacobians = imu.jacobians(by_attitude=by_attitude, by_velocity=by_velocity)
        jacobians[state.bias] = np.hstack([-by_rate, age_s * by_velocity])
        jacobians[state.gyro_scale] = by_rate * rate
        jacobians[self._forward] = np.vstack([-axes @ by_forward, np.zeros(3)])
        jacobians[self._base] = np.vstack([axes @ skew(rate), np.zeros(3)])
        jacobians[self._axis] = np.vstack([np.zeros((3, 3)), rate])
        jacobians[self._veer] = np.array([[0.0], [0.0], [0.0], [speed]])
        variances = self._variances + (NOISE_PER_SPEED * speed) ** 2 if self.rolling else np.full(4, LEAST_NOISE**2)
        return Residual(np.array([0.0, 0.0, 0.0, turn_rate]) - expected, jacobians, np.diag(variances), None)

    def report(self) -> WheelReport:
        """What has been learnt so far."""
        length = float(np.linalg.norm(self._forward.value))
        return WheelReport(
            grip=self.grip,
            speed_scale=1 / length if self._is_known else 0.0,
            turn_scale=float(np.linalg.norm(self._axis.value)),
            veer=float(self._veer.value[0]) / max(length, 1e-9),
            forward=self._forward.value / max(length, 1e-9),
            base=self._base.value,
        )

    def _begin(self, state: FilterState, imu: ImuMotion, T_imu_base: Pose | None, tracking: bool) -> None:
        """Set the priors. Where vision can check the direction and the scale, they are left open even if given."""
        self._has_rolled = True
        self._given = T_imu_base
        self._is_rough = T_imu_base is None and not tracking
        sigmas = list(OPEN_SIGMAS if T_imu_base is None else GIVEN_SIGMAS)
        if tracking:
            sigmas[0] = OPEN_SIGMAS[0]
        self._axis.value = imu.T_world_imu.R[2] if T_imu_base is None else T_imu_base.R[:, 2]
        if T_imu_base is not None:
            self._forward.value = T_imu_base.R[:, 0]
            self._base.value = T_imu_base.t
        for block, sigma in zip(self.blocks, (*sigmas, VEER_SIGMA), strict=True):
            state.reopen(block, sigma)

    def _begin_again(self, state: FilterState, imu: ImuMotion) -> None:
        """Without vision or a mounting, the first updates are linearised about a velocity that is far off.

        Once they have shown roughly where forward is, that is kept as a guess, and the certainty is given up.
        """
        length = float(np.linalg.norm(self._forward.value))
        if not self._is_rough or state.sigma(self._forward).max() > ROUGH_SIGMA * length:
            return
        self._is_rough = False
        forward = self._forward.value / length
        along = np.outer(forward, forward)
        self._forward.value = forward
        self._axis.value = imu.T_world_imu.R[2]
        self._veer.value = np.zeros(1)
        state.velocity.value = state.velocity.value / length
        for block, sigma in zip(self.blocks, (ROUGH_SIGMA, OPEN_SIGMAS[1], GIVEN_SIGMAS[0], VEER_SIGMA), strict=True):
            state.reopen(block, sigma)
        state.P[self._forward.rows, self._forward.rows] -= (ROUGH_SIGMA**2 - GIVEN_SIGMAS[0] ** 2) * along
        state.reopen(state.velocity, 1 + float(np.linalg.norm(state.velocity.value)))
        state.P[state.bias.indices, state.bias.indices] += np.repeat(ROUGH_BIAS_SIGMAS, 3) ** 2
        state.P[state.attitude.indices[:2], state.attitude.indices[:2]] += ROUGH_SIGMA**2

    def _axes(self, imu: ImuMotion) -> Array:
        """The base's forward, left and up as rows, in the IMU's axes, as far as they are known."""
        up = self._axis.value if self._has_rolled else imu.T_world_imu.R[2]
        left = skew(up) @ self._forward.value
        if left @ left < 1e-6:
            left = skew(up) @ IDENTITY[abs(up).argmin()]
        axes = np.array([skew(left) @ up, left, up])
        return axes / np.linalg.norm(axes, axis=1, keepdims=True)

    def _believed(self, state: FilterState, residual: Residual, stamp_ns: int) -> Array:
        """The mask of the residual's rows to update with. A base that spins its wheels still keeps to its track."""
        spread = state.covariance_of(state.core.dense(residual.jacobians)) + residual.noise
        chi2 = residual.error**2 / spread.diagonal()
        believed = chi2 < SLIP_GATE
        if self.rolling:
            change = np.exp(ADAPTATION * (np.minimum(chi2, 4 * USUAL_CHI2) / USUAL_CHI2 - 0.9))
            # Noise must not grow to cover a slip.
            change[_SPEED] = change[_SPEED] if believed[_SPEED] else 1.0
            self._variances = np.clip(self._variances * change, LEAST_NOISE**2, MOST_NOISE**2)
        if not believed[:_TURN].all():
            self._slipped_ns = stamp_ns
        slipping = stamp_ns - self._slipped_ns < REGAIN_NS
        self.grip = Grip.SLIPPING if slipping else Grip.GRIPPING
        if slipping:
            believed[[_SPEED, _TURN]] = False
            believed &= self.rolling and self._is_known and believed[1:_TURN].all()
        return believed

    def _check_mounting(self, state: FilterState) -> None:
        forward = self._forward.value
        length = float(np.linalg.norm(forward))
        if not self._has_rolled or self._is_rough or state.sigma(self._forward).max() > KNOWN_SIGMA * max(length, 0.1):
            return
        self._is_known = True
        turned = self._given is not None and forward @ self._given.R[:, 0] < length * np.cos(np.radians(MAX_TURN_DEG))
        if turned or not 1 / MAX_SCALE_RATIO < length < MAX_SCALE_RATIO:
            self.grip = Grip.LEFT_OUT
