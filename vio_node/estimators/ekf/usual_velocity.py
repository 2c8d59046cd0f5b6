"""A motion model for coasting: in the rig's own axes, its velocity keeps wandering over the range that it has had.

A car does not begin to slide sideways in a tunnel, and a drone in a room does not speed off in one direction. The IMU
alone cannot know that: any error of its tilt adds speed without end. The range is learnt while vision tracks.
"""

from __future__ import annotations

import numpy as np

from vio_node.estimators.ekf.state import FilterState
from vio_node.estimators.ekf.update import ImuMotion, Residual, gated_update
from vio_node.geometry.arrays import Array, mahalanobis
from vio_node.geometry.chi2 import GATE_PROBABILITY, chi2_gate
from vio_node.geometry.rotations import IDENTITY

HISTORY_S = 60.0  # older velocities fade
# The velocity takes this long to forget what it was. Until as much has been seen, its σ is the second figure, in m/s.
CORRELATION_S = 1.0
UNSEEN_SIGMA = 1.0
_GATE = chi2_gate(3, GATE_PROBABILITY)


class UsualVelocity:
    """The fading mean and covariance of the velocity, as a first-order Gauss-Markov process."""

    def __init__(self) -> None:
        self._seen_s = 0.0
        self._mean = np.zeros(3)
        self._scatter = np.zeros((3, 3))  # the squared deviations' integral over time

    def learn(self, velocity: Array, elapsed_s: float) -> None:
        """Take a velocity (3,) in the IMU's axes that vision has confirmed."""
        fading = np.exp(-elapsed_s / HISTORY_S)
        self._seen_s = fading * self._seen_s + elapsed_s
        deviation = velocity - self._mean
        self._mean = self._mean + deviation * (elapsed_s / self._seen_s)
        self._scatter = fading * self._scatter + np.outer(deviation, velocity - self._mean) * elapsed_s

    def update(self, state: FilterState, imu: ImuMotion, elapsed_s: float) -> None:
        """Draw a coasting filter toward the usual velocity, unless the IMU knows that the rig has left its range."""
        if self._seen_s < CORRELATION_S:
            return
        covariance = (self._scatter + CORRELATION_S * UNSEEN_SIGMA**2 * IDENTITY) / (self._seen_s + CORRELATION_S)
        error = self._mean - imu.velocity
        jacobians = imu.jacobians(by_velocity=IDENTITY)
        if mahalanobis(error, covariance + state.covariance_of(state.core.dense(jacobians))) < _GATE:
            # Frames within twice the correlation time are together worth one independent measurement.
            noise = covariance * (2 * CORRELATION_S / elapsed_s)
            gated_update(state, Residual(error, jacobians, noise, gate_probability=None))
