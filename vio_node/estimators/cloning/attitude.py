"""The tilt and the gyro's bias, from the IMU alone."""

from __future__ import annotations

from collections import deque

import numpy as np

from vio_node.estimators.cloning.inertial import CLONED_SIZE, InertialFilter
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array
from vio_node.inertial.integration import ProcessNoise
from vio_node.inertial.navigation import GAUGE, VELOCITY, NavigationState
from vio_node.inertial.samples import SECOND_NS, ImuSamples

# Gravity is what is left of the force once the velocity is kept from running away. In m/s·√s.
SPEED_NOISE = 0.4
# Changes of the readings' means, over this time, below which the rig is at rest.
REST_S = 1.5
REST_CHANGE = np.repeat([0.01, 0.1], 3)
MAX_BIAS = 0.035
REST_NOISE = np.repeat([0.01, 3e-4], 3)  # of velocity and turn rate, per √Hz
# Measures the velocity and the gyro's bias.
_AT_REST = np.eye(6, CLONED_SIZE, VELOCITY.start)


class AttitudeFilter(InertialFilter):
    """Its position means nothing. Its heading is the gyro's, and is never corrected, so a compass can follow it."""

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
