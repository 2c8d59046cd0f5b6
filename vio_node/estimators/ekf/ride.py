"""A floor that moves, as a lift's or a ferry's: the IMU feels an acceleration that the cameras and the wheels do not.

The filter's velocity stays that over the floor. During a lift's ride the floor's own speed is a state, which takes up
what the IMU has felt and carries the height along. A level ride may last for hours, which no IMU could follow, so that
only widens the covariance.
"""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass

import numpy as np

from vio_node.estimators.ekf.algebra import transform_rows
from vio_node.estimators.ekf.standstill import MAX_SPEED_SIGMA, STILL_SPEED_SIGMA
from vio_node.estimators.ekf.state import FilterState
from vio_node.estimators.ekf.update import ImuMotion, Residual, gated_update
from vio_node.geometry.arrays import Array
from vio_node.inertial.misalignment import aligned
from vio_node.inertial.samples import GRAVITY
from vio_node.inertial.traces import ImuTraces

# A ride begins when the IMU has gained this speed in m/s within this time, and the rig none over the floor.
MIN_GAIN = 0.08
SPAN_S = 0.5
FLOOR_ACCELERATION = 1.0  # m/s²: its σ during a ride
LEVEL_RIDE_M = 10.0  # what a second of speeding up sideways adds to the position's σ
# No lift speeds up for longer. What does is a step of the accelerometer's bias.
MAX_SPEEDING_UP_S = 5.0


@dataclass(frozen=True)
class _Frame:
    elapsed_s: float
    R_world_imu: Array
    force: Array  # (3,): the mean reading since the last frame
    bias: Array  # (3,): the accelerometer's
    scale: Array  # (3,)
    velocity: Array  # (3,): over the floor, in the world's axes
    vibration: float


class Ride:
    """Watches a rig that stands, or nearly so, on a floor that its other sensors confirm."""

    def __init__(self) -> None:
        self.is_on = False  # a lift's ride
        self.is_level = False  # whether the floor sped up sideways at the last frame
        self._level_s = 0.0  # for how long it has
        self._recent: deque[_Frame] = deque()
        self._watched_s = 0.0
        self._speeding_up_s = 0.0
        self._risen_m = 0.0

    def predict(self, state: FilterState, elapsed_s: float) -> None:
        """After the IMU's prediction: move the floor, and let an unknown share of the acceleration be the floor's."""
        if not self.is_on:
            return
        # Nothing that watches the floor can tell the accelerometer's errors from its motion.
        accelerometer = state.bias.indices[3:], state.accel_scale.indices, state.misalignment.indices
        state.considered = np.union1d(state.considered, np.concatenate(accelerometer))
        height = state.position.indices[2:]
        rise = elapsed_s * state.floor_speed.value
        state.position.value = state.position.value + np.append(np.zeros(2), rise)
        self._risen_m += float(rise[0])
        transform_rows(
            state.P,
            height,
            state.core.dense({state.position: np.eye(3)[2:], state.floor_speed: np.array([[elapsed_s]])}),
        )
        up = state.attitude.value[2]
        by_gain = state.core.dense(
            {
                state.floor_speed: np.ones(1),
                state.position: np.array([0.0, 0.0, elapsed_s / 2]),
                state.velocity: -up,
                state.local_translation: -up * elapsed_s / 2,
            }
        )
        state.P[state.core_rows, state.core_rows] += (FLOOR_ACCELERATION * elapsed_s) ** 2 * np.outer(by_gain, by_gain)

    def watch(self, state: FilterState, imu: ImuMotion, traces: ImuTraces, elapsed_s: float, confirmed: bool) -> None:
        """Begin or end a ride, with a settled state. `confirmed` says that a sensor bears its velocity out."""
        level_s = self._level_s
        self._level_s = 0.0
        self.is_level = False
        is_slow = np.hypot(imu.velocity, state.sigma(state.velocity)).max() < 2 * MAX_SPEED_SIGMA
        if not (confirmed and is_slow) or (traces.knocked and not self.is_on):
            self._restart_watch()
            if self.is_on and confirmed:
                self._end(state)
            return
        self._watched_s += elapsed_s
        R = imu.T_world_imu.R
        force = aligned(traces.mean_reading, state.misalignment.value)[3:]
        self._recent.append(
            _Frame(
                elapsed_s, R, force, state.bias.value[3:], state.accel_scale.value, R @ imu.velocity, traces.vibration
            )
        )
        if sum(frame.elapsed_s for frame in self._recent) < SPAN_S + elapsed_s:
            return
        first = self._recent.popleft()
        felt = sum(
            each.elapsed_s * (each.R_world_imu @ (first.scale * each.force - first.bias) + GRAVITY)
            for each in self._recent
        )
        seen = self._recent[-1].velocity - first.velocity
        gain = felt - seen
        if self.is_on:
            self._follow(state, abs(gain[2]) > MIN_GAIN / 2, elapsed_s)
            return
        # Rotors that start shift an accelerometer's bias.
        is_calm = traces.vibration < 4 * first.vibration + 1e-4
        # Until the rig has stood for a moment, its bias may not be known well enough to tell it from a ride.
        if not is_calm or self._watched_s < 2 * SPAN_S or np.linalg.norm(seen) > np.linalg.norm(felt) / 2:
            return
        if abs(gain[2]) > max(MIN_GAIN, np.linalg.norm(gain[:2])):
            self._begin(state, first, float(gain[2]))
        elif np.linalg.norm(gain[:2]) > MIN_GAIN:
            # A bump or a mover may part the two for a moment.
            self._level_s = level_s + elapsed_s
            self.is_level = self._level_s > 2 * SPAN_S
        if self.is_level:
            state.P[state.position.indices[:2], state.position.indices[:2]] += LEVEL_RIDE_M**2 * elapsed_s

    def _restart_watch(self) -> None:
        """Forget the recent frames. No ride begins until the rig has stood for a moment again."""
        self._recent.clear()
        self._watched_s = 0.0

    def _begin(self, state: FilterState, before: _Frame, speed: float) -> None:
        self.is_on = True
        self._speeding_up_s = 0.0
        self._risen_m = 0.0
        state.floor_speed.value = np.array([speed])
        state.reopen(state.floor_speed, MIN_GAIN / 2)
        # Until now, the filter has put the ride down to the accelerometer.
        state.bias.value = np.append(state.bias.value[:3], before.bias)
        state.accel_scale.value = before.scale

    def _follow(self, state: FilterState, is_speeding_up: bool, elapsed_s: float) -> None:
        self._speeding_up_s = self._speeding_up_s + elapsed_s if is_speeding_up else 0.0
        if self._speeding_up_s > MAX_SPEEDING_UP_S:
            state.position.value = state.position.value - np.array([0.0, 0.0, self._risen_m])
            state.floor_speed.value = np.zeros(1)
            state.P[state.bias.indices[3:], state.bias.indices[3:]] += FLOOR_ACCELERATION**2
            # The bias must be learnt anew, or its old value would begin the next ride.
            self._restart_watch()
            self._end(state)
        elif not is_speeding_up and abs(state.floor_speed.value[0]) < MIN_GAIN + 2 * state.sigma(state.floor_speed)[0]:
            self._end(state)

    def _end(self, state: FilterState) -> None:
        """That the floor is at rest again corrects the height too."""
        noise = np.array([[STILL_SPEED_SIGMA**2]])
        gated_update(state, Residual(-state.floor_speed.value, {state.floor_speed: np.eye(1)}, noise, None))
        state.floor_speed.value = np.zeros(1)
        state.reopen(state.floor_speed, 0.0)
        self.is_on = False
