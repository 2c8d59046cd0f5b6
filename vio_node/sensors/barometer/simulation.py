"""A simulated barometer, at the IMU."""

from __future__ import annotations

import numpy as np

from vio_node.sensors.barometer.measurement import SCALE_HEIGHT_M, Pressure
from vio_node.simulation.recording import Simulation

RATE_HZ = 25.0
GROUND_PASCALS = 96_000.0
WARM_AIR = 1.02  # times the scale height
WEATHER_WALK = 0.2  # Pa/√s


def pressures(simulation: Simulation, sigma_pa: float) -> list[Pressure]:
    """Readings with white noise of this σ, under a pressure that wanders."""
    rng = np.random.default_rng([simulation.scenario.seed, 9])
    truth = simulation.truth[:: max(round(simulation.scenario.imu_hz / RATE_HZ), 1)]
    weather = np.cumsum(rng.normal(0, WEATHER_WALK / np.sqrt(RATE_HZ), len(truth)))
    true = (GROUND_PASCALS + weather) * np.exp(-truth.positions[:, 2] / (WARM_AIR * SCALE_HEIGHT_M))
    return list(map(Pressure, truth.stamps_ns.tolist(), rng.normal(true, sigma_pa).tolist()))
