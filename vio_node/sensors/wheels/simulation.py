"""Simulated wheels, whose base is at the IMU."""

from __future__ import annotations

import numpy as np

from vio_node.errors import InputError
from vio_node.geometry.arrays import apply, transposed
from vio_node.geometry.pose import Pose
from vio_node.inertial.samples import SECOND_NS
from vio_node.sensors.wheels.measurement import WheelSpeed
from vio_node.simulation.recording import START_NS, Simulation

WHEELS_HZ = 50.0
SPEED_SCALE = 1.02
TURN_SCALE = 1.04
ON_THE_GROUND = ("circle", "straight", "rest")


def wheel_speeds(simulation: Simulation, sigma: float) -> list[WheelSpeed]:
    """The IMU's forward and sideways speed and its turn rate, with noise of this σ in m/s and rad/s."""
    if (motion := simulation.scenario.motion) not in ON_THE_GROUND:
        raise InputError(f"--wheels needs a ground robot: --motion circle, straight or rest, not {motion}")
    rng = np.random.default_rng([simulation.scenario.seed, 7])
    every = slice(None, None, max(round(simulation.scenario.imu_hz / WHEELS_HZ), 1))
    truth = simulation.truth[every]
    velocities = apply(transposed(truth.attitudes), simulation.velocities((truth.stamps_ns - START_NS) / SECOND_NS))
    twists = np.column_stack([SPEED_SCALE * velocities[:, :2], TURN_SCALE * simulation.ideal_imu.readings[every, 2]])
    rolling = abs(twists).max(axis=1, keepdims=True) > 1e-6
    twists = np.where(rolling, twists + rng.normal(0, (sigma, 0, sigma), twists.shape), 0.0)
    return [
        WheelSpeed(stamp_ns, forward, sideways, turn_rate, Pose.identity())
        for stamp_ns, (forward, sideways, turn_rate) in zip(truth.stamps_ns.tolist(), twists.tolist(), strict=True)
    ]
