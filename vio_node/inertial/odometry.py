"""Odometry at the IMU's rate, in a frame that never jumps."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array, sandwich
from vio_node.geometry.pose import Pose, level_move, move_on_body, turn_covariance
from vio_node.inertial.integration import ProcessNoise
from vio_node.inertial.navigation import GYRO_BIAS, GYRO_SCALE, NAVIGATION_SIZE, VELOCITY, NavigationState, advance
from vio_node.inertial.propagator import BodyMotion, ImuPropagator
from vio_node.inertial.samples import JUMP_NS, SECOND_NS, ImuSamples
from vio_node.settings import OutputSettings

# With no estimate for this long, the estimator is gone and dead reckoning would only mislead.
MAX_PREDICTION_NS = 3 * SECOND_NS
# The covariance is brought up to date this often. At every sample it would triple the cost.
COVARIANCE_PERIOD_NS = SECOND_NS // 10
# Nothing is integrated across a longer gap: it may be a step of the clock, and the motion in it is unknown.
MAX_GAP_NS = 150_000_000
# One frame after a small step of the clock, an estimate's velocity can be ten times the true one. So a change of over
# this many m/s that the IMU has not felt is believed only when so many estimates in a row have shown one.
MAX_VELOCITY_STEP = 0.5
CONFIRMING_ESTIMATES = 3
MAX_SAMPLES = 4000
# More samples than this are quicker to integrate with NumPy than one by one.
MAX_STEPPED = 30


class Sample(NamedTuple):
    """A stamp and a raw reading (6,)."""

    stamp_ns: int
    reading: Sequence[float]


class Covariances(NamedTuple):
    """Of the body's pose in `odom` and of its twist in its own axes, (6, 6) each."""

    pose: Array
    twist: Array


class ContinuousOdometry:
    """Carries the latest estimate forward with every IMU sample, and keeps its jumps out of `odom`.

    After a gap in the samples or in the estimates, the body goes on in `odom` from where it was last. Whatever it did
    meanwhile goes into map → odom. `jumps` counts the times that this link has moved.
    """

    def __init__(self, noise: ProcessNoise, settings: OutputSettings) -> None:
        self.T_map_odom = Pose.identity()
        self.jumps = 0
        self._noise = noise
        self.settings = settings
        self._T_imu_body = Pose.identity()
        self._samples: deque[Sample] = deque(maxlen=MAX_SAMPLES)  # since the last gap
        self._stray: Sample | None = None  # one that lay across a gap, until the next shows whether the gap is real
        self._estimate: NavigationState | None = None
        self._propagator: ImuPropagator | None = None
        self._given: ImuPropagator | None = None  # the one that is at the last odometry
        self._advanced: NavigationState | None = None  # the estimate, carried on to the last covariances
        self._covariances: Covariances | None = None
        self._covariances_ns = 0
        self._doubted = 0  # estimates in a row

    def set_body(self, T_imu_body: Pose) -> None:
        """Say whose motion is wanted. Odometry goes on at the next estimate."""
        if not np.array_equal(T_imu_body.matrix(), self._T_imu_body.matrix()):
            self._T_imu_body = T_imu_body
            self._propagator = None
            self._given = None
            self._covariances = None

    def add(self, sample: Sample) -> bool:
        """Take the IMU's next sample. Returns whether `body` and `covariances` now hold for its stamp."""
        step_ns = sample.stamp_ns - self._samples[-1].stamp_ns if self._samples else 1
        if -JUMP_NS < step_ns <= 0:
            return False
        if abs(step_ns) > MAX_GAP_NS:
            self._cross_gap(sample)
            return False
        self._stray = None
        self._samples.append(sample)
        if self._estimate is None or sample.stamp_ns - self._estimate.stamp_ns > MAX_PREDICTION_NS:
            self._propagator = None
        if self._propagator is None:
            return False
        self._propagator.step(*sample)
        self._given = self._propagator
        return True

    def correct(self, estimate: NavigationState) -> None:
        """Take a new estimate. One from before a gap, or too old, changes nothing."""
        if not self._samples:
            return
        age_ns = self._samples[-1].stamp_ns - estimate.stamp_ns
        if not 0 <= age_ns < MAX_PREDICTION_NS or estimate.stamp_ns < self._samples[0].stamp_ns:
            return
        propagator = self._carried_on(estimate)
        if self._doubts(propagator):
            return
        self._estimate = estimate
        self._advanced = estimate
        self._propagator = propagator
        if self._given is not None and self._is_jump(self._given.body().pose, self._propagator.body().pose):
            # Tilt is left out: odom has to stay level.
            move = level_move(self._given.T_frame_body, self._propagator.T_frame_body)
            self.T_map_odom = self.T_map_odom @ move
            self.jumps += 1
            self._propagator = self._carried_on(estimate)
            self._covariances = None

    def body(self) -> BodyMotion:
        """The body's motion in `odom` at the last sample."""
        assert self._propagator is not None
        return self._propagator.body()

    def covariances(self) -> Covariances:
        """Those of `body`. They are the same object until they are brought up to date."""
        assert self._advanced is not None
        stamp_ns = self._samples[-1].stamp_ns
        if self._covariances is None or abs(stamp_ns - self._covariances_ns) >= COVARIANCE_PERIOD_NS:
            samples = _as_arrays(self._since(self._advanced.stamp_ns))
            self._advanced = advance(self._advanced, samples, stamp_ns, self._noise)
            self._covariances = self._body_covariances(self._advanced, samples)
            self._covariances_ns = stamp_ns
        return self._covariances

    def without_imu(self, state: NavigationState) -> tuple[BodyMotion, Covariances]:
        """The odometry at an estimate, with the turn rate since the one before it."""
        before = self._estimate or state
        self._estimate = state
        turn = rotations.log(before.T_world_imu.R.T @ state.T_world_imu.R)
        reading = np.append(turn * SECOND_NS / max(state.stamp_ns - before.stamp_ns, 1), np.zeros(3))
        motion = ImuPropagator(state, reading.tolist(), self.T_map_odom.inverse(), self._T_imu_body).body()
        return motion, self._body_covariances(state, ImuSamples(np.array([state.stamp_ns]), reading[None]))

    def _doubts(self, new: ImuPropagator) -> bool:
        old = self._propagator
        differs = old is not None and math.dist(old.body().twist[:3], new.body().twist[:3]) > MAX_VELOCITY_STEP
        self._doubted = (self._doubted + 1) % CONFIRMING_ESTIMATES if differs else 0
        return self._doubted > 0

    def _cross_gap(self, sample: Sample) -> None:
        stray = self._stray
        self._stray = sample
        if stray is not None and 0 < sample.stamp_ns - stray.stamp_ns <= MAX_GAP_NS:
            self._samples.clear()
            self._samples.extend([stray, sample])
            self._propagator = None

    def _since(self, stamp_ns: int) -> list[Sample]:
        """The samples after a time, and the last one that is not."""
        samples = []
        for sample in reversed(self._samples):
            samples.append(sample)
            if sample.stamp_ns <= stamp_ns:
                break
        return samples[::-1]

    def _carried_on(self, state: NavigationState) -> ImuPropagator:
        """A propagator in `odom` that has taken a state on to the last sample."""
        samples = self._since(state.stamp_ns)
        if len(samples) > MAX_STEPPED:
            state = advance(state, _as_arrays(samples), samples[-1].stamp_ns, self._noise)
            samples = samples[-1:]
        first, *later = samples
        reading = first.reading
        if later:
            share = (state.stamp_ns - first.stamp_ns) / (later[0].stamp_ns - first.stamp_ns)
            reading = [old + share * (new - old) for old, new in zip(reading, later[0].reading, strict=True)]
        propagator = ImuPropagator(state, reading, self.T_map_odom.inverse(), self._T_imu_body)
        for sample in later:
            propagator.step(*sample)
        return propagator

    def _is_jump(self, before: Sequence[float], after: Sequence[float]) -> bool:
        """Whether two poses (7,) are further apart in position or heading than `odom` may step."""
        x, y, z, w = after[3:]
        old_x, old_y, old_z, old_w = before[3:]
        # The z and w of the quaternion that turns the one into the other.
        turn_z = z * old_w - w * old_z + y * old_x - x * old_y
        turn_w = w * old_w + x * old_x + y * old_y + z * old_z
        turned_deg = math.degrees(2 * math.atan2(abs(turn_z), abs(turn_w)))
        return math.dist(before[:3], after[:3]) > self.settings.max_step_m or turned_deg > self.settings.max_step_deg

    def _body_covariances(self, state: NavigationState, samples: ImuSamples) -> Covariances:
        T_imu_body = self._T_imu_body
        period_s = (samples.stamps_ns[-1] - samples.stamps_ns[-2]) * 1e-9 if len(samples) > 1 else 0.005
        by_state = np.zeros((6, NAVIGATION_SIZE))
        by_state[:3, VELOCITY] = np.eye(3)
        by_state[3:, GYRO_BIAS] = -np.eye(3)
        by_state[3:, GYRO_SCALE] = np.diag(samples.readings[-1, :3])
        twist = sandwich(by_state, state.covariance)
        twist[3:, 3:] += np.diag(self._noise.white[:3] ** 2 / period_s)
        to_body = np.zeros((6, 6))
        to_body[:3, :3] = to_body[3:, 3:] = T_imu_body.R.T
        to_body[:3, 3:] = -T_imu_body.R.T @ rotations.skew(T_imu_body.t)
        pose = move_on_body(state.T_world_imu, state.covariance[:6, :6], T_imu_body)[1]
        return Covariances(turn_covariance(self.T_map_odom.R.T, pose), sandwich(to_body, twist))


def _as_arrays(samples: Sequence[Sample]) -> ImuSamples:
    stamps_ns, readings = zip(*samples, strict=True)
    return ImuSamples(np.array(stamps_ns), np.array(readings))
