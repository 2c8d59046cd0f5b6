"""A simulated magnetometer, in the IMU's axes."""

from __future__ import annotations

import numpy as np

from vio_node.geometry.arrays import apply, transposed
from vio_node.inertial.samples import SECOND_NS
from vio_node.sensors.magnetometer.measurement import FieldSample, MagneticSamples
from vio_node.simulation.recording import START_NS, Simulation

EARTH_FIELD_T = np.array([0.0, 20e-6, -44e-6])
FIELD_NOISE_T = 3e-7
BENDING_T = 3e-7
DISTURBANCE_T = 8e-6
DISTURBANCE_PERIOD_S = 25.0


def field_samples(simulation: Simulation, sigma_t: float = FIELD_NOISE_T) -> list[FieldSample]:
    """The Earth's field, a little bent everywhere, and much more for some seconds near a lump of iron now and then."""
    rng = np.random.default_rng([simulation.scenario.seed, 6])
    truth = simulation.truth[::4]
    times = (truth.stamps_ns - START_NS) / SECOND_NS
    amplitudes = rng.normal(0, BENDING_T / 2**0.5, (4, 3))
    rates = rng.uniform(0.03, 0.3, 4)
    phases = rng.uniform(0, 2 * np.pi, 4)
    field = EARTH_FIELD_T + np.sin(times[:, None] * rates + phases) @ amplitudes
    for start in np.arange(10.0, times[-1], DISTURBANCE_PERIOD_S):
        middle = start + rng.uniform(2, DISTURBANCE_PERIOD_S)
        width_s = rng.uniform(1, 4)
        field += np.exp(-(((times[:, None] - middle) / width_s) ** 2)) * rng.normal(0, DISTURBANCE_T, 3)
    readings = apply(transposed(truth.attitudes), field) + rng.normal(0, sigma_t, field.shape)
    return MagneticSamples(truth.stamps_ns, readings).singly()
