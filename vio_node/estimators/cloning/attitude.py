"""Orientation from the IMU and the magnetometer alone."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Iterator

import numpy as np

from vio_node.estimators.cloning.inertial import SIZE, InertialFilter
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array
from vio_node.geometry.pose import Pose
from vio_node.inertial.compass import Compass
from vio_node.inertial.integration import ProcessNoise, turns_to
from vio_node.inertial.navigation import GAUGE, VELOCITY, NavigationState
from vio_node.inertial.samples import SECOND_NS, ImuHistory, ImuSamples

PERIOD_NS = SECOND_NS // 20
# Gravity is what is left of the force once the velocity is kept from running away. In m/s·√s.
SPEED_NOISE = 0.4
# Changes of the readings' means, over this time, below which the rig is at rest.
REST_S, REST_CHANGE, MAX_BIAS = 1.5, np.repeat([0.01, 0.1], 3), 0.035
REST_NOISE = np.repeat([0.01, 3e-4], 3)  # of velocity and turn rate, per √Hz
# Of a sensor that comes with no calibration.
NOISE = ProcessNoise(np.repeat([3e-4, 1e-2], 3), np.repeat([2e-5, 1e-4], 3), np.repeat([0.25, 0.25], 3))
SIGMAS = np.repeat([0.0, 0.2, 1.0, 0.02, 0.03, 0.003, 0.003], 3) * (np.arange(21) != 5)
_AT_REST = np.eye(6, SIZE, VELOCITY.start)


class AttitudeFilter(InertialFilter):
    """Its position means nothing. Its heading is the gyro's, and no later knowledge moves it under a compass."""

    def __init__(self, start: NavigationState, noise: ProcessNoise) -> None:
        super().__init__(start, noise)
        self._means: deque[tuple[int, Array]] = deque()

    def advance(self, imu: ImuSamples, stamp_ns: int) -> NavigationState:
        last_ns = self._mean.stamp_ns
        self.predict(imu, stamp_ns)
        self._P[GAUGE], self._P[:, GAUGE] = 0.0, 0.0
        mean, elapsed_s, reading = self._mean, (stamp_ns - last_ns) / SECOND_NS, imu.mean(last_ns, stamp_ns)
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
    history, ekf, done_ns = ImuHistory(), None, -1
    for batch in batches:
        history.add(batch)
        if batch.magnetic:
            compass.add(batch.magnetic)
        while len(new := history.samples.between(done_ns, history.latest_ns)):
            if ekf is None:
                force = new.readings[0, 3:] if new.readings[0, 3:].any() else rotations.IDENTITY[2]
                pose, stamp_ns = Pose(rotations.level(force), np.zeros(3)), int(new.stamps_ns[0])
                start = NavigationState(stamp_ns, pose, np.zeros(3), np.zeros(6), np.ones(6), np.diag(SIGMAS**2))
                ekf, state = AttitudeFilter(start, NOISE), compass.align(start, new[:1], stamp_ns)
            due = int(new.stamps_ns.searchsorted(state.stamp_ns + PERIOD_NS))
            stamps = new.stamps_ns[: due + 1]
            past, done_ns = history.samples.between(-1, int(stamps[-1])), int(stamps[-1])
            yield stamps, state.T_world_imu.R @ turns_to(past, stamps, state.stamp_ns, state.scale, state.bias)
            if due < len(new):
                state = compass.align(ekf.advance(past, done_ns), past, done_ns)
