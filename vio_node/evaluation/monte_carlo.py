"""One run of a consistency study."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from vio_node.estimators.interface import Estimate
from vio_node.evaluation.errors import Comparison
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array
from vio_node.geometry.pose import Pose
from vio_node.geometry.rig import Rig
from vio_node.io.text.trajectories import Trajectory
from vio_node.pipeline import Pipeline
from vio_node.settings import CalibrateSettings, Settings
from vio_node.simulation.features import estimate_from_features
from vio_node.simulation.recording import Scenario, Simulation
from vio_node.simulation.sensors import make_rig


def compare(estimates: Iterable[Estimate], truth: Trajectory) -> Comparison:
    """A run's estimates beside the truth."""
    return Comparison.of(Trajectory.of(estimate.navigation for estimate in estimates), truth)


def nees_of_run(seed: int, duration_s: float, rendered: bool) -> Array:
    """Mean position and orientation NEES of a flight whose true rig differs from the given one as the priors say."""
    given = make_rig()
    settings = Settings()
    true = _disturbed(given, settings.calibrate, np.random.default_rng([seed, 3]))
    simulation = Simulation(true, Scenario(duration_s=duration_s, seed=seed))
    estimates = (
        Pipeline(given, settings).run(simulation.events())
        if rendered
        else estimate_from_features(simulation, given, settings)
    )
    # The first pose has no position covariance, and simulated truth has no noise to stand in for it.
    return compare(estimates, simulation.truth).nees((1e-6, 1e-6))[1:].mean(axis=0)


def _disturbed(rig: Rig, priors: CalibrateSettings, rng: np.random.Generator) -> Rig:
    turn = rotations.exp(rng.normal(0, np.radians(priors.rotation_sigma_deg), 3))
    change = Pose(turn, rig.T_imu_left.t - turn @ rig.T_imu_left.t + rng.normal(0, priors.translation_sigma_m, 3))
    return replace(
        rig,
        T_imu_left=change @ rig.T_imu_left,
        T_imu_right=change @ rig.T_imu_right,
        imu_scale=rng.normal(1, priors.scale_sigma, 6),
    )
