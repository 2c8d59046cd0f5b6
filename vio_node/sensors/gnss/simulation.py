"""A simulated receiver, with its antenna at the IMU."""

from __future__ import annotations

import numpy as np

from vio_node.geometry.geodesy import Datum
from vio_node.geometry.pose import Pose
from vio_node.geometry.rotations import exp
from vio_node.sensors.gnss.measurement import GnssFix
from vio_node.simulation.recording import Simulation

GNSS_HZ = 5.0
WANDER_S = 60.0
DATUM = Datum(47.0, 8.0, 450.0)
T_ENU_TRUTH = Pose(exp(np.array([0.0, 0.0, 2.0])), np.zeros(3))


def gnss_fixes(simulation: Simulation, sigma_m: float) -> list[GnssFix]:
    """Fixes around DATUM with this horizontal σ, most of which wanders."""
    rng = np.random.default_rng([simulation.scenario.seed, 8])
    truth = simulation.truth[:: max(round(simulation.scenario.imu_hz / GNSS_HZ), 1)]
    sigmas = sigma_m * np.array([1.0, 1.0, 2.0])
    kept = np.exp(-1 / (GNSS_HZ * WANDER_S))
    wander = rng.standard_normal(3)
    fixes = []
    for stamp_ns, point in zip(truth.stamps_ns.tolist(), T_ENU_TRUTH.apply(truth.positions), strict=True):
        wander = kept * wander + np.sqrt(1 - kept**2) * rng.standard_normal(3)
        error = sigmas * (0.95 * wander + 0.3 * rng.standard_normal(3))
        fixes.append(GnssFix(stamp_ns, DATUM.from_enu(point + error), sigmas[1:], np.zeros(3)))
    return fixes
