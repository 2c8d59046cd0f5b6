"""Wheels and a receiver for a simulated rig, both at the IMU."""

from __future__ import annotations

import numpy as np

from vio_node.geometry.arrays import apply, transposed
from vio_node.geometry.geodesy import Datum
from vio_node.geometry.pose import Pose
from vio_node.geometry.rotations import exp
from vio_node.inertial.measurements import GnssFix, WheelSpeed
from vio_node.inertial.samples import SECOND_NS
from vio_node.simulation.recording import START_NS, Simulation

WHEELS_HZ = 50.0
SPEED_SCALE = 1.02
TURN_SCALE = 1.04
WHEEL_NOISE = 0.01  # m/s and rad/s
GNSS_HZ = 5.0
WANDER_S = 60.0
DATUM = Datum(47.0, 8.0, 450.0)
T_ENU_TRUTH = Pose(exp(np.array([0.0, 0.0, 2.0])), np.zeros(3))


def wheel_speeds(simulation: Simulation) -> list[WheelSpeed]:
    """The IMU's forward and sideways speed and its turn rate. Only on the ground are they all of its motion."""
    rng = np.random.default_rng([simulation.scenario.seed, 7])
    every = slice(None, None, max(round(simulation.scenario.imu_hz / WHEELS_HZ), 1))
    truth = simulation.truth[every]
    velocities = apply(transposed(truth.attitudes), simulation.velocities((truth.stamps_ns - START_NS) / SECOND_NS))
    twists = np.column_stack([SPEED_SCALE * velocities[:, :2], TURN_SCALE * simulation.ideal_imu.readings[every, 2]])
    rolling = abs(twists).max(axis=1, keepdims=True) > 1e-6
    twists = np.where(rolling, twists + rng.normal(0, (WHEEL_NOISE, 0, WHEEL_NOISE), twists.shape), 0.0)
    return [
        WheelSpeed(stamp_ns, forward, sideways, turn_rate, Pose.identity())
        for stamp_ns, (forward, sideways, turn_rate) in zip(truth.stamps_ns.tolist(), twists.tolist(), strict=True)
    ]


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
