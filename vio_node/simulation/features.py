"""Features straight from 3D points, without images: fast enough for Monte Carlo runs of an estimator."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from vio_node.estimators.driver import EstimatorDriver
from vio_node.estimators.interface import Estimate
from vio_node.geometry.arrays import homogeneous
from vio_node.geometry.rig import Rig
from vio_node.inertial.buffer import ImuWindow
from vio_node.inertial.samples import SECOND_NS
from vio_node.settings import Settings
from vio_node.simulation.recording import Simulation
from vio_node.tracking.features import StereoFeatures

HALF_VIEW = np.array([0.75, 0.5])
NOISE_PX = 0.2
LOSS_RATE = 0.02


def simulate_features(
    simulation: Simulation, given: Rig, count: int = 80, outlier_rate: float = 0.0
) -> Iterator[StereoFeatures]:
    """Points on the room's walls, each followed until it leaves the view or is lost by chance.

    They are rectified with the `given` rig, whose stereo rotation may be wrong.
    """
    rig, rng = simulation.rig, np.random.default_rng([simulation.scenario.seed, 2])
    sigma = NOISE_PX / rig.left.fx
    R_left, R_right = (
        given.T_imu_rectified.R.T @ assumed.R @ true.R.T @ rig.T_imu_rectified.R
        for assumed, true in ((given.T_imu_left, rig.T_imu_left), (given.T_imu_right, rig.T_imu_right))
    )
    ids, points, next_id = np.empty(0, np.int64), np.empty((0, 3)), 0
    for stamp_ns, _, T_world_imu, lit in simulation.views():
        T_world_camera = T_world_imu @ rig.T_imu_rectified
        local = T_world_camera.inverse().apply(points)
        keep = (abs(local[:, :2]) < HALF_VIEW * local[:, 2:]).all(axis=1) & (rng.random(len(ids)) > LOSS_RATE) & lit
        born = (count - int(keep.sum())) * lit
        rays = homogeneous(rng.uniform(-HALF_VIEW, HALF_VIEW, (born, 2))) @ T_world_camera.R.T
        hits = T_world_camera.t + rays * simulation.room.reach(T_world_camera.t, rays.T).min(axis=0)[:, None]
        ids, points = np.append(ids[keep], next_id + np.arange(born)), np.vstack([points[keep], hits])
        next_id += born

        local, seen = T_world_camera.inverse().apply(points), len(ids)
        noise = np.where(rng.random((seen, 1)) < outlier_rate, 30 * sigma, sigma)
        left = local[:, :2] / local[:, 2:] + noise * rng.standard_normal((seen, 2))
        right = left + rng.normal(0, sigma, (seen, 2))
        right[:, 0] -= rig.baseline_m / local[:, 2]
        left, right = (
            rays[:, :2] / rays[:, 2:] for rays in (homogeneous(left) @ R_left.T, homogeneous(right) @ R_right.T)
        )
        covariance = np.tile(sigma**2 * np.eye(2), (seen, 1, 1))
        right = right if given.is_stereo else np.full_like(right, np.nan)
        yield StereoFeatures(stamp_ns, ids, left, right, covariance, np.full(seen, sigma**2), np.zeros(seen))


def estimate_from_features(
    simulation: Simulation, rig: Rig, settings: Settings, outlier_rate: float = 0.0
) -> Iterator[Estimate]:
    """Run an estimator that is told `rig`, which need not be the simulation's true one."""
    driver, sent = EstimatorDriver(rig, settings), 0
    for sequence, features in enumerate(simulate_features(simulation, rig, outlier_rate=outlier_rate)):
        until = int(simulation.imu.stamps_ns.searchsorted(features.stamp_ns + SECOND_NS // 10))
        yield from driver.add_window(ImuWindow(sequence, features.stamp_ns, simulation.imu[sent:until]))
        yield from driver.add_features(features)
        sent = until
