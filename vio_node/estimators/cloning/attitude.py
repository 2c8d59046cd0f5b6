"""Orientation from the IMU and the magnetometer alone."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Iterator

import numpy as np

from vio_node.estimators.cloning.inertial import CLONED_SIZE, InertialFilter
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array
from vio_node.geometry.pose import Pose
from vio_node.inertial.integration import GAP_S, ProcessNoise, turns_to
from vio_node.inertial.navigation import BIAS, GAUGE, NAVIGATION_SIZE, SCALE, TILT, VELOCITY, NavigationState
from vio_node.inertial.samples import SECOND_NS, ImuHistory, ImuSamples
from vio_node.sensors.magnetometer.compass import Compass, is_level

PERIOD_NS = SECOND_NS // 20
# Gravity is what is left of the force once the velocity is kept from running away. In m/s·√s.
SPEED_NOISE = 0.4
# Changes of the readings' means, over this time, below which the rig is at rest.
REST_S = 1.5
REST_CHANGE = np.repeat([0.01, 0.1], 3)
MAX_BIAS = 0.035
REST_NOISE = np.repeat([0.01, 3e-4], 3)  # of velocity and turn rate, per √Hz
# Of a sensor that comes with no calibration. Vibration has 0.7 of the σ of the change between samples.
UNCALIBRATED_NOISE = ProcessNoise(
    white=np.repeat([3e-4, 1e-2], 3), walk=np.repeat([2e-5, 1e-4], 3), roughness=np.full(6, 0.7)
)
FIRST_SIGMA = np.zeros(NAVIGATION_SIZE)
FIRST_SIGMA[TILT] = 0.2
FIRST_SIGMA[VELOCITY] = 1.0
FIRST_SIGMA[BIAS] = np.repeat([0.02, 0.03], 3)
FIRST_SIGMA[SCALE] = 0.003
# Measures the velocity and the gyro's bias.
_AT_REST = np.eye(6, CLONED_SIZE, VELOCITY.start)


class AttitudeFilter(InertialFilter):
    """Finds the tilt and the gyro's bias from the IMU alone.

    Its position means nothing. Its heading is the gyro's, and is never corrected, so that a compass can follow
    it.
    """

    def __init__(self, start: NavigationState, noise: ProcessNoise) -> None:
        super().__init__(start, noise)
        self._means: deque[tuple[int, Array]] = deque()

    def advance(self, imu: ImuSamples, stamp_ns: int) -> NavigationState:
        """Bring the state to a later time, and return it."""
        last_ns = self._mean.stamp_ns
        self.predict(imu, stamp_ns)
        self._P[GAUGE] = 0.0
        self._P[:, GAUGE] = 0.0
        mean = self._mean
        elapsed_s = (stamp_ns - last_ns) / SECOND_NS
        reading = imu.mean(last_ns, stamp_ns)
        if self._is_at_rest(stamp_ns, reading):
            residual = np.append(-mean.velocity, reading[:3] * mean.scale[:3] - mean.bias[:3])
            self.update(_AT_REST, residual, np.diag(REST_NOISE**2 / elapsed_s))
        else:
            self.update(_AT_REST[:3], -mean.velocity, SPEED_NOISE**2 / elapsed_s * rotations.IDENTITY)
        return self.state

    def _is_at_rest(self, stamp_ns: int, reading: Array) -> bool:
        self._means.append((stamp_ns, reading))
        if stamp_ns - self._means[0][0] < REST_S * SECOND_NS:
            return False
        self._means.popleft()
        means = np.array([mean for _, mean in self._means])
        return bool((abs(means - means.mean(axis=0)) < REST_CHANGE).all() and abs(reading[:3]).max() < MAX_BIAS)


def attitudes(batches: Iterable[ImuSamples], compass: Compass) -> Iterator[tuple[Array, Array]]:
    """Stamps and R_enu_imu for every sample, each from that sample and the earlier ones."""
    history = ImuHistory()
    ekf = None
    done_ns = -1
    for batch in batches:
        history.add(batch)
        if batch.magnetic:
            compass.add(batch.magnetic)
        while len(new := history.samples.between(done_ns, history.latest_ns)):
            if ekf is None:
                start = _first_state(new)
                ekf = AttitudeFilter(start, UNCALIBRATED_NOISE)
                state = compass.align(start, new[:1], start.stamp_ns)
            # The filter steps at PERIOD_NS, and the gyro alone fills in between.
            due = int(new.stamps_ns.searchsorted(state.stamp_ns + PERIOD_NS))
            stamps = new.stamps_ns[: due + 1]
            done_ns = int(stamps[-1])
            past = history.samples.between(-1, done_ns)
            R = state.T_world_imu.R @ turns_to(past, stamps, state.stamp_ns, state.scale, state.bias)
            yield stamps, R @ last_half_turns(past, len(stamps))
            if due < len(new):
                level = ekf.advance(past, done_ns)
                if not is_level(level):
                    compass.restart()
                state = compass.align(level, past, done_ns)


def last_half_turns(imu: ImuSamples, count: int) -> Array:
    """For each of the last samples, the turn (count, 3, 3) in half its period.

    A real sensor's sample is the mean over the period before its stamp, so the integral lags by that much. In a fast
    turn it is a degree.
    """
    recent = imu[-count - 1 :]
    periods_s = np.diff(recent.stamps_ns, prepend=recent.stamps_ns[0])[-count:] / SECOND_NS
    return rotations.exp(recent.readings[-count:, :3] * np.minimum(periods_s, GAP_S)[:, None] / 2)


def _first_state(samples: ImuSamples) -> NavigationState:
    force = samples.readings[0, 3:]
    up = force if force.any() else rotations.IDENTITY[2]
    return NavigationState(
        stamp_ns=int(samples.stamps_ns[0]),
        T_world_imu=Pose(rotations.level(up), np.zeros(3)),
        velocity=np.zeros(3),
        bias=np.zeros(6),
        scale=np.ones(6),
        covariance=np.diag(FIRST_SIGMA**2),
    )
