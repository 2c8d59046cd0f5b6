"""A receiver's fixes tell where the filter's world lies in east-north-up, and keep it from drifting there.

    fix = Rz(heading) · (antenna at the fix's time - pivot) + origin + σ · wander + white noise

The pivot is the place in the world at which the heading was found. The wander is the slow part of the receiver's error,
in units of its σ. Since it is a state, a hundred fixes in a row count for little more than one.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from vio_node.estimators.ekf.blocks import Block, Jacobians
from vio_node.estimators.ekf.pose_history import PoseHistory
from vio_node.estimators.ekf.sensor_models import SensorModel
from vio_node.estimators.ekf.state import FilterState
from vio_node.estimators.ekf.update import ImuMotion, Residual, gated_update, ratio_to_gate
from vio_node.estimators.interface import EarthFix, EarthPlace
from vio_node.estimators.sensor_channels import Channel
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array
from vio_node.geometry.geodesy import EQUATOR_RADIUS_M, Datum
from vio_node.geometry.pose import Pose
from vio_node.geometry.rotations import IDENTITY, skew
from vio_node.inertial.samples import SECOND_NS
from vio_node.sensors.gnss.formats import datum_of
from vio_node.sensors.gnss.heading_search import HeadingSearch
from vio_node.sensors.gnss.measurement import FixReport, GnssFix
from vio_node.sensors.gnss.noise import Scatter

# Faster receivers are thinned.
MIN_PERIOD_NS = 180_000_000
# The shares of a receiver's σ that wander and that are white.
WANDER_SHARE = 0.95
WHITE_SHARE = 0.3
# Of the antenna's place and the way since the fix.
LEAST_NOISE_M = 0.015
# Of the time by which the receiver's stamps are late.
DELAY_SIGMA_S = 0.1
FIRST_HEADING_SIGMA = 0.3
FIRST_ORIGIN_SIGMA_M = 100.0
# When σ changes by this factor, the receiver has changed its kind of solution, and its error starts afresh.
NEW_SOLUTION_RATIO = 2.5
# An echo passes. A receiver that disagrees for longer than this is right, and the filter is not.
MAX_ECHO_NS = 10 * SECOND_NS
# A receiver that repeats its place while the robot goes twice its σ, but within these limits, is frozen.
UNSEEN_LIMITS_M = (0.3, 3.0)
_HORIZONTAL = np.array([True, True, False])


class GnssModel(SensorModel):
    """Finds the heading from the first metres of travel, and then updates the filter with each fix."""

    lag_ns = 350_000_000

    def __init__(self, channel: Channel) -> None:
        super().__init__(channel)
        self._settings = channel.settings.gnss
        # The datum is the origin of `map`, so a restart must keep it.
        self.datum: Datum | None = channel.model.datum if channel.model else datum_of(channel.settings)
        self._heading = Block("heading in east-north-up", 0.0)
        self._origin = Block("pivot in east-north-up", np.zeros(3))
        self._wander = Block("receiver's wander", np.zeros(3), 1.0)
        self._delay = Block("receiver's delay", 0.0, DELAY_SIGMA_S)
        self.blocks = (self._heading, self._origin, self._wander, self._delay)
        self._search = HeadingSearch()
        self._pivot: Array | None = None
        self._last: GnssFix | None = None
        self._last_sigma_m = 0.0
        self._scatter = Scatter()
        self._stated_sigma_m = 0.0
        self._noise_ratio = 1.0  # of the fixes' real σ to their stated one
        self._move = np.zeros(3)  # by which the place on the Earth was last moved
        self._repeated_at: Array | None = None  # where the IMU was when the receiver began to repeat itself
        self._points: list[Array] = []
        self._used: list[bool] = []

    def reset_pose(self) -> None:
        """The world has been moved, so its place on the Earth must be found again."""
        self._pivot = None
        self.tracks = False
        self._search = HeadingSearch()

    def update(
        self, state: FilterState, imu: ImuMotion, history: PoseHistory, fixes: Sequence[GnssFix], tracking: bool
    ) -> None:
        """Use the newest fix, if it is worth that."""
        usable = [fix for fix in fixes if fix.is_usable]
        if not usable:
            self.health.note_silence(history.now_ns - self.lag_ns)
            return
        fix = usable[-1]
        last = self._last
        if last and (fix.place[:2] == last.place[:2]).all():
            # A receiver may hold its place while the robot stands.
            self._repeated_at = imu.T_world_imu.t if self._repeated_at is None else self._repeated_at
            unseen_m = np.clip(2 * self._last_sigma_m, *UNSEEN_LIMITS_M)
            moved = float(np.linalg.norm(imu.T_world_imu.t - self._repeated_at) / unseen_m)
            self.health.admits(fix.stamp_ns, int(moved > 1), moved, "it is frozen, and repeats one place", regain=False)
        elif not last or not 0 <= fix.stamp_ns - last.stamp_ns < MIN_PERIOD_NS:
            self._repeated_at = None
            self._fuse(state, imu, history, fix)

    def _fuse(self, state: FilterState, imu: ImuMotion, history: PoseHistory, fix: GnssFix) -> None:
        place = np.nan_to_num(fix.place)
        self.datum = self.datum or Datum(*place.tolist())
        point = self.datum.to_enu(place)
        antenna = imu.T_world_imu.apply(history.pose_at(fix.stamp_ns, imu.velocity).apply(fix.antenna))
        sigma_m = self._sigma_of(fix, antenna, point)
        elapsed_ns = max(fix.stamp_ns - self._last.stamp_ns, 0) if self._last else 0
        self._let_wander(state, elapsed_ns, sigma_m[0])
        self._last = fix
        if self._pivot is None:
            velocity_sigma = float(state.sigma(state.velocity).max())
            is_sure = velocity_sigma < 0.1 + 0.2 * float(np.linalg.norm(imu.velocity))
            heading = self._search.add(fix.stamp_ns, antenna, point, sigma_m[0], is_sure)
            if heading is None:
                self.health.admits(fix.stamp_ns, 1, self._search.misfit, "its track does not fit the robot's", False)
                return
            self._align(state, heading, antenna, point)
            self.health.start_afresh(fix.stamp_ns)
        self._allow_for_curvature(imu, point, elapsed_ns)

        residual = self.linearise(imu, history, fix, point, sigma_m)
        level = residual.part(_HORIZONTAL)
        if ratio_to_gate(state, level) > 1 and self._is_right_after_all(state, level):
            self._move = residual.error
            cause = f"the place on the Earth was moved by {np.linalg.norm(level.error):.1f} m, to where the fixes are"
            self.health.start_afresh(fix.stamp_ns, cause)
            self._align(state, float(self._heading.value[0]), antenna, point)
            residual = self.linearise(imu, history, fix, point, sigma_m)
            level = residual.part(_HORIZONTAL)
        used = self.health.admits(fix.stamp_ns, 1, ratio_to_gate(state, level), "its fixes do not fit", regain=False)
        # Drivers that know no height leave it at zero.
        if used and not (place[2] and gated_update(state, residual)):
            gated_update(state, level)
        self._points.append(point)
        self._used.append(used)

    def _is_right_after_all(self, state: FilterState, level: Residual) -> bool:
        """Whether a fix that does not fit has outlasted any echo, or is back where the fixes were before one."""
        is_back = self._move.any() and ratio_to_gate(state, replace(level, error=level.error + self._move[:2])) < 1
        return bool(is_back) or self.health.has_outlasted(MAX_ECHO_NS)

    def linearise(self, imu: ImuMotion, history: PoseHistory, fix: GnssFix, point: Array, sigma_m: Array) -> Residual:
        """Of a fix at this point (3,) in east-north-up."""
        R = imu.T_world_imu.R
        delay_s = float(self._delay.value[0])
        age_s = (history.now_ns - fix.stamp_ns) / SECOND_NS + delay_s
        in_imu = history.pose_at(fix.stamp_ns, imu.velocity).apply(fix.antenna) - delay_s * imu.velocity
        expected, jacobians = self._in_enu(imu, R @ in_imu, -age_s * R)
        jacobians[self._wander] = np.diag(WANDER_SHARE * sigma_m)
        jacobians[self._delay] = -(self._R_enu_world() @ R @ imu.velocity)[:, None]
        expected += WANDER_SHARE * sigma_m * self._wander.value
        return Residual(point - expected, jacobians, np.diag((WHITE_SHARE * sigma_m) ** 2 + LEAST_NOISE_M**2))

    def report(self) -> FixReport:
        """The fixes since the last report."""
        report = FixReport(np.reshape(self._points, (-1, 3)), np.array(self._used, bool), self._noise_ratio)
        self._points = []
        self._used = []
        return report

    def earth(self, state: FilterState, imu: Callable[[], ImuMotion]) -> EarthPlace | None:
        """Where the world lies, once the heading is found."""
        if self._pivot is None or self.datum is None:
            return None
        R = self._R_enu_world()
        _, jacobians = self._in_enu(imu(), np.zeros(3), np.zeros((3, 3)))
        covariance = state.covariance_of(state.core.dense(jacobians))
        return EarthPlace(self.datum, Pose(R, self._origin.value - R @ self._pivot), covariance)

    def last_fix(self) -> EarthFix | None:
        """As the receiver gave it."""
        return None if self._last is None else EarthFix(np.nan_to_num(self._last.place), float(self._last_sigma_m))

    def _R_enu_world(self) -> Array:
        return rotations.exp(IDENTITY[2] * self._heading.value)

    def _in_enu(self, imu: ImuMotion, offset: Array, offset_by_velocity: Array) -> tuple[Array, Jacobians]:
        """The point at an offset (3,) from the IMU, which is in the world's axes and turns with the IMU."""
        R = self._R_enu_world()
        turned = R @ (imu.T_world_imu.t + offset - self._pivot)
        jacobians = imu.jacobians(R, -R @ skew(offset), R @ offset_by_velocity)
        jacobians[self._heading] = np.array([[-turned[1]], [turned[0]], [0.0]])
        jacobians[self._origin] = IDENTITY
        return turned + self._origin.value, jacobians

    def _sigma_of(self, fix: GnssFix, antenna: Array, point: Array) -> Array:
        """East, north and up: as stated, unless the fixes scatter by more than that."""
        horizontal, vertical = fix.sigma_m
        horizontal = horizontal if horizontal > 0 else self._settings.sigma_m
        if not 1 / NEW_SOLUTION_RATIO < self._stated_sigma_m / horizontal < NEW_SOLUTION_RATIO:
            self._scatter.clear()
        self._stated_sigma_m = horizontal
        white_m = self._scatter.add(antenna, point)
        is_understated = white_m > 2 * horizontal + LEAST_NOISE_M or (self._noise_ratio > 1 and white_m > horizontal)
        self._noise_ratio = white_m / (WHITE_SHARE * horizontal) if is_understated else 1.0
        return self._noise_ratio * np.array([horizontal, horizontal, vertical if vertical > 0 else 2 * horizontal])

    def _let_wander(self, state: FilterState, elapsed_ns: int, sigma_m: float) -> None:
        same_solution = 1 / NEW_SOLUTION_RATIO < self._last_sigma_m / sigma_m < NEW_SOLUTION_RATIO
        kept = np.exp(-elapsed_ns / SECOND_NS / self._settings.wander_s) if same_solution else 0.0
        self._last_sigma_m = sigma_m
        wander = self._wander
        wander.value = kept * wander.value
        state.P[wander.rows] *= kept
        state.P[:, wander.rows] *= kept
        state.P[wander.indices, wander.indices] += 1 - kept**2

    def _align(self, state: FilterState, heading: float, antenna: Array, point: Array) -> None:
        self._pivot = antenna
        self.tracks = True
        self._heading.value = np.array([heading])
        self._origin.value = point
        state.reopen(self._heading, FIRST_HEADING_SIGMA)
        state.reopen(self._origin, FIRST_ORIGIN_SIGMA_M)

    def _allow_for_curvature(self, imu: ImuMotion, point: Array, elapsed_ns: int) -> None:
        """The filter's world stays level, so far from the datum it sinks below that one's plane, at a known rate."""
        step = self._R_enu_world() @ imu.T_world_imu.R @ imu.velocity * (elapsed_ns / SECOND_NS)
        self._origin.value = self._origin.value - IDENTITY[2] * (point[:2] @ step[:2]) / EQUATOR_RADIUS_M
