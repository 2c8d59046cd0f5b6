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
from vio_node.estimators.health import Use
from vio_node.estimators.sensor_channels import Channel
from vio_node.geometry.arrays import Array
from vio_node.geometry.chi2 import chi2_gate
from vio_node.geometry.pose import Pose
from vio_node.geometry.rotations import IDENTITY, skew
from vio_node.inertial.samples import GRAVITY, SECOND_NS, nanoseconds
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
# The noise adapts until the residuals' χ² has these means. They are under 1, since errors last: a tyre's for a moment,
# and for seconds the upward velocity of a body that pitches on its springs.
USUAL_CHI2 = np.array([0.4, 0.4, 0.04, 0.4])
ADAPTATION = 0.04
SLIP_GATE = chi2_gate(1, 0.997)
# Wheels that misfit for longer than this have not slipped, but changed. Those that pause longer bear nothing out.
MAX_SLIP_NS = 5 * SECOND_NS
MAX_PAUSE_NS = 4 * SECOND_NS // 10
SCALE_WALK = 1e-4  # 1/√s
DELAY_SIGMA_S = 0.1
MAX_DELAY_S = 0.5
STEP_NS = SECOND_NS // 7  # the twist's rate of change is taken over this time to each side
# Once `forward` is known this well, a scale or a direction further off than these is a wrong unit, sign or frame.
KNOWN_SIGMA = 0.08
MAX_SCALE_RATIO = 1.35
MAX_TURN_DEG = 25.0
_SPEED = 0
_TURN = 3
_ACROSS = np.array([False, True, True, False])


class WheelModel(SensorModel):
    """The wheels' mean over a tenth of a second makes one update."""

    lag_ns = 60_000_000
    span_ns = 90_000_000

    def __init__(self, channel: Channel) -> None:
        super().__init__(channel)
        self._forward = Block("wheels' forward", np.zeros(3), walk=SCALE_WALK)
        self._base = Block("wheels' base", np.zeros(3))
        self._axis = Block("wheels' axis", np.zeros(3), walk=SCALE_WALK)
        self._veer = Block("wheels' veer", 0.0)
        self._delay = Block("wheels' delay", channel.model.report().delay_s if channel.model else 0.0, DELAY_SIGMA_S)
        self._geometry = (self._forward, self._base, self._axis, self._veer)
        self.blocks = (*self._geometry, self._delay)
        self._given: Pose | None = None
        self._has_rolled = False
        self._is_rough = False
        self._heard_ns = 0
        self._last: tuple[int, float] | None = None  # the last update's stamp and speed
        self._variances = np.full(4, FIRST_NOISE**2)
        self._is_known = False
        self._flaw = ""  # why what has been learnt cannot be right
        self.rolling = False

    def update(
        self, state: FilterState, imu: ImuMotion, history: PoseHistory, speeds: Sequence[WheelSpeed], tracking: bool
    ) -> None:
        """Use what the wheels have said up to a moment ago."""
        if speeds:
            self._heard_ns = history.now_ns
            self._fuse(state, imu, history, speeds, tracking)
        grips = self.health.record.use == Use.FUSED and history.now_ns - self._heard_ns <= MAX_PAUSE_NS
        self.confirms_velocity = grips and (self._is_known or not self.rolling)
        self.tracks = self.confirms_velocity
        self.shows_motion = self.confirms_velocity and self.rolling

    def reset_pose(self) -> None:
        """Does nothing: all that is known of the wheels is in the IMU's own axes."""

    def _fuse(
        self, state: FilterState, imu: ImuMotion, history: PoseHistory, speeds: Sequence[WheelSpeed], tracking: bool
    ) -> None:
        twist = np.mean([(speed.forward, speed.sideways, speed.turn_rate) for speed in speeds], axis=0)
        self.rolling = bool(abs(twist).max() > STILL)
        # The span over which the IMU is compared is centred on the messages.
        start_ns = max(self.taken_ns, history.first_ns)
        middle_ns = start_ns + sum(speed.stamp_ns - start_ns for speed in speeds) // len(speeds)
        length_ns = max(history.now_ns - self.lag_ns - start_ns, speeds[-1].stamp_ns - speeds[0].stamp_ns)
        # While the geometry is open, no gate would notice a jump.
        if self._has_jumped(middle_ns, twist[_SPEED]) and not (tracking or self._is_known):
            self._forget(state, middle_ns, abs(twist[_SPEED]))
            return
        if self.rolling and self.health.has_outlasted(MAX_SLIP_NS):
            self._start_afresh(state, middle_ns, tracking)
        if self.rolling and not self._has_rolled:
            self._begin(state, imu, speeds[-1].T_imu_base, tracking)
        residual = self.linearise(state, imu, history, middle_ns, length_ns, twist)
        ratios = self._test(state, residual)
        # Wheels in doubt are on probation until their geometry has been learnt again.
        on_probation = self.rolling and not self._is_known and self.health.record.use >= Use.DOUBTED
        worst = np.inf if self._flaw or on_probation else float(ratios[:_TURN].max())
        fits = ratios < 1
        # Learning takes time, and while the wheels fit, it is no reason to start yet again.
        if on_probation and fits.all():
            self.health.start_afresh(middle_ns)
        if not self.health.admits(middle_ns, len(speeds), worst, self._flaw or "they slip, or do not fit the motion"):
            # A base that spins its wheels still keeps to its track.
            keeps_track = self.rolling and self._is_known and not self._flaw and fits[1:_TURN].all()
            fits &= on_probation or (keeps_track & _ACROSS)
        if fits.any():
            # Until their geometry is known, the wheels have nothing to tell a filter that vision holds.
            learning = tracking and self.rolling and not self._is_known
            gated_update(state, residual.part(fits), self.blocks if learning else ())
            self._delay.value = np.clip(self._delay.value, -self.lag_ns / SECOND_NS, MAX_DELAY_S)
            self._begin_again(state, imu)
            self._check_mounting(state)

    def linearise(
        self, state: FilterState, imu: ImuMotion, history: PoseHistory, stamp_ns: int, length_ns: int, twist: Array
    ) -> Residual:
        """Of the mean twist over a span about a stamp: the velocity along, across and above the way, then the turn."""
        speed, sideways, turn_rate = twist
        # Most of a delay comes from a driver's smoothing, which spreads as far to both sides.
        delay_ns = nanoseconds(float(self._delay.value[0]))
        half_ns = max(length_ns // 2, delay_ns)
        then = history.mean_twist(stamp_ns - delay_ns, half_ns, imu.velocity)
        earlier, later = (history.mean_twist(stamp_ns - delay_ns + k * STEP_NS, half_ns, imu.velocity) for k in (-1, 1))
        axes = self._axes(imu)
        forward = self._forward.value
        over_ground = then.velocity + skew(then.rate) @ self._base.value
        expected = np.append(
            axes @ (over_ground - (speed * IDENTITY + sideways * skew(axes[2])) @ forward),
            self._axis.value @ then.rate + self._veer.value * speed,
        )
        # The reported speed shares its noise with the residual. In the Jacobian, that would drag the scale away.
        if self._is_known:
            speed = over_ground @ forward / (forward @ forward)

        # The velocity then is the present one, less what gravity and the accelerometer have added since.
        by_velocity = np.vstack([axes @ then.R_then_now, np.zeros(3)])
        by_rate = np.vstack([-axes @ skew(self._base.value), self._axis.value])
        by_attitude = -then.age_s * by_velocity @ imu.T_world_imu.R.T @ skew(GRAVITY)
        jacobians = imu.jacobians(by_attitude=by_attitude, by_velocity=by_velocity)
        jacobians[state.bias] = np.hstack([-by_rate, then.age_s * by_velocity])
        jacobians[state.gyro_scale] = by_rate * then.rate
        jacobians[self._forward] = np.vstack([-axes @ (speed * IDENTITY + sideways * skew(axes[2])), np.zeros(3)])
        jacobians[self._base] = np.vstack([axes @ skew(then.rate), np.zeros(3)])
        jacobians[self._axis] = np.vstack([np.zeros((3, 3)), then.rate])
        jacobians[self._veer] = np.array([[0.0], [0.0], [0.0], [speed]])
        # Only a change that the wheels report shows their delay. What shakes the body across their track does not.
        change = np.append(axes @ (later.velocity - earlier.velocity), self._axis.value @ (later.rate - earlier.rate))
        by_delay = -change / max(earlier.age_s - later.age_s, 0.01) * ~_ACROSS
        jacobians[self._delay] = by_delay[:, None] * (self._is_known or self._given is not None)
        variances = self._variances + (NOISE_PER_SPEED * speed) ** 2 if self.rolling else np.full(4, LEAST_NOISE**2)
        return Residual(np.array([0.0, 0.0, 0.0, turn_rate]) - expected, jacobians, np.diag(variances), None)

    def report(self) -> WheelReport:
        """What has been learnt so far."""
        length = float(np.linalg.norm(self._forward.value))
        return WheelReport(
            grip=Grip(self.health.record.use),
            speed_scale=1 / length if self._is_known else 0.0,
            turn_scale=float(np.linalg.norm(self._axis.value)),
            veer=float(self._veer.value[0]) / max(length, 1e-9),
            forward=self._forward.value / max(length, 1e-9),
            base=self._base.value,
            delay_s=float(self._delay.value[0]),
        )

    def _start_afresh(self, state: FilterState, stamp_ns: int, tracking: bool) -> None:
        """What the wheels said earlier was the error. With vision that is in their geometry, else in the velocity."""
        self._variances = np.full(4, FIRST_NOISE**2)
        if tracking or self._flaw or not self._is_known:
            self.health.start_afresh(stamp_ns)
            self._has_rolled = False
            self._is_known = False
            self._flaw = ""
            state.reopen(self._delay, DELAY_SIGMA_S)
        else:
            self.health.start_afresh(stamp_ns, "the wheels were believed over the velocity that they had given before")
            state.reopen(state.velocity, 1 + float(np.linalg.norm(state.velocity.value)))

    def _has_jumped(self, stamp_ns: int, speed: float) -> bool:
        """Whether the speed has changed faster than a tyre's grip allows, which is about gravity's acceleration."""
        last_ns, last_speed = self._last or (stamp_ns, speed)
        self._last = stamp_ns, speed
        elapsed_s = max(stamp_ns - last_ns, self.span_ns) / SECOND_NS
        return bool(abs(speed - last_speed) > np.linalg.norm(GRAVITY) * elapsed_s)

    def _forget(self, state: FilterState, stamp_ns: int, speed: float) -> None:
        """The wheels have spun or locked, and the velocity has come from them alone. Begin as at the first message."""
        self.health.start_afresh(stamp_ns, "their speed jumped, so what they had said before was given up")
        self._has_rolled = False
        self._forward.value = np.zeros(3)
        state.velocity.value = np.zeros(3)
        state.reopen(state.velocity, 1 + speed)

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
        for block, sigma in zip(self._geometry, (*sigmas, VEER_SIGMA), strict=True):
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
        for block, sigma in zip(
            self._geometry, (ROUGH_SIGMA, OPEN_SIGMAS[1], GIVEN_SIGMAS[0], VEER_SIGMA), strict=True
        ):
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

    def _test(self, state: FilterState, residual: Residual) -> Array:
        """Each row's test ratio. The noise is adapted to them."""
        spread = state.covariance_of(state.core.dense(residual.jacobians)) + residual.noise
        chi2 = residual.error**2 / spread.diagonal()
        if self.rolling:
            change = np.exp(ADAPTATION * (np.minimum(chi2, 4 * USUAL_CHI2) / USUAL_CHI2 - 0.9))
            # Noise must not grow to cover a slip.
            change[_SPEED] = change[_SPEED] if chi2[_SPEED] < SLIP_GATE else 1.0
            self._variances = np.clip(self._variances * change, LEAST_NOISE**2, MOST_NOISE**2)
        return chi2 / SLIP_GATE

    def _check_mounting(self, state: FilterState) -> None:
        forward = self._forward.value
        length = float(np.linalg.norm(forward))
        if not self._has_rolled or self._is_rough or state.sigma(self._forward).max() > KNOWN_SIGMA * max(length, 0.1):
            return
        self._is_known = True
        turned = self._given is not None and forward @ self._given.R[:, 0] < length * np.cos(np.radians(MAX_TURN_DEG))
        if turned or not 1 / MAX_SCALE_RATIO < length < MAX_SCALE_RATIO:
            direction = (forward / length).round(2).tolist()
            self._flaw = f"they report {1 / length:.3g} times the true speed, along {direction} in the IMU's axes"
