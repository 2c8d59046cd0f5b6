"""The filter with one part changed: its process noise, its features' noise, its calibration (Petersen, 7.2)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vio_node.estimators.ekf.filter import Filter
from vio_node.estimators.supervisor import NUMERICAL_FAILURES
from vio_node.evaluation import pages
from vio_node.evaluation.monte_carlo import compare
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array
from vio_node.geometry.pose import Pose
from vio_node.geometry.rig import Rig
from vio_node.settings import ImuSettings, configure
from vio_node.simulation.features import EXACT, Sight, known_start, simulate_features
from vio_node.simulation.recording import Scenario, Simulation
from vio_node.simulation.sensors import make_rig
from vio_node.studies.petersen.batch_filter import FORMS
from vio_node.studies.trials import FAILED, Workers, medians, shown
from vio_node.tracking.features import StereoFeatures

RUNS = 20
DURATION_S = 20.0
CAMERA_HZ = 15.0
IMU_HZ = 125.0
LANDMARKS = 20
NOISE_PX = 1.0
MISALIGNMENT_DEG = 6.0
COLUMNS = ("ATE (m)", "position NEES", "orientation NEES", "camera rotation's error (°)", "its worst axis (σ)")
_STEP_S = 1 / IMU_HZ


@dataclass(frozen=True)
class Case:
    """What differs from the filter as the thesis has it. Walks are per √s, on top of the IMU's own noise."""

    form: str = "point-disparity"
    position_walk: float = 0.0
    velocity_walk: float = 0.0
    attitude_walk: float = 0.0
    roughness: bool = False
    half_view: float = 0.0  # of a fisheye; 0 is the usual lens
    even_noise: bool = False
    misaligned: bool = False


# The thesis's bounds on the change of the readings are 2 m/s³ and 29°/s². They give an error for each sample.
_INTEGRAL = Case(
    position_walk=2.0 * _STEP_S**2.5 / 6,
    velocity_walk=2.0 * _STEP_S**1.5 / 2,
    attitude_walk=np.radians(29.0) * _STEP_S**1.5 / 2,
)
CASES = {
    "Process noise": {
        "the IMU's alone": Case(),
        "heuristic": Case(position_walk=1e-3, attitude_walk=np.radians(0.05)),
        "integral": _INTEGRAL,
        "from the readings' roughness (ours)": Case(roughness=True),
    },
    "Noise of undistortion": {
        "62° wide, even": Case(half_view=0.6, even_noise=True),
        "62° wide, carried through the lens": Case(half_view=0.6),
        "116° wide, even": Case(half_view=1.6, even_noise=True),
        "116° wide, carried through the lens": Case(half_view=1.6),
    },
    f"From a calibration {MISALIGNMENT_DEG:g}° off about each axis": {
        form: Case(form, misaligned=True) for form in FORMS
    },
}


def trial(case: Case, seed: int, duration_s: float) -> Array:
    """One flight's COLUMNS."""
    rig = make_rig("fisheye" if case.half_view else "radtan")
    simulation = Simulation(rig, Scenario("flight", duration_s, seed, CAMERA_HZ, IMU_HZ))
    ekf = _filter(case, simulation)
    try:
        estimates = [estimate for each in _features(case, simulation) if (estimate := ekf.step(each, simulation.imu))]
    except NUMERICAL_FAILURES:
        return np.full(len(COLUMNS), FAILED)
    comparison = compare(estimates, simulation.truth)
    calibration = estimates[-1].calibration
    error = rotations.log(rig.T_imu_rectified.R @ calibration.T_imu_rectified.R.T)
    sigmas = abs(error / calibration.rotation_sigma_rad).max() if case.misaligned else 0.0
    nees = comparison.nees((1e-6, 1e-6)).mean(axis=0)
    return np.array([comparison.ate_m(), *nees, np.degrees(np.linalg.norm(error)), sigmas])


def _filter(case: Case, simulation: Simulation) -> Filter:
    changes = EXACT | {"filter.max_landmarks": LANDMARKS}
    if case.roughness:
        changes |= {f"imu.{name}": getattr(ImuSettings(), name) for name in ("gyro_roughness", "accel_roughness")}
    if case.misaligned:
        changes |= {"calibrate.rotation": True, "calibrate.rotation_sigma_deg": MISALIGNMENT_DEG}
    settings = configure(changes)
    given = _given_rig(case, simulation.rig)
    start = known_start(simulation, settings, np.random.default_rng([simulation.scenario.seed, 5]))
    start = replace(start, calibration=replace(start.calibration, T_imu_rectified=given.T_imu_rectified))
    ekf = Filter(FORMS[case.form], given, settings, start.navigation.stamp_ns, simulation.imu, start)
    ekf.state.local_translation.walk = case.position_walk
    ekf.state.local_rotation.walk = case.attitude_walk
    ekf.state.velocity.walk = case.velocity_walk
    return ekf


def _given_rig(case: Case, rig: Rig) -> Rig:
    if not case.misaligned:
        return rig
    T_imu_left = Pose(rotations.exp(np.full(3, np.radians(MISALIGNMENT_DEG))) @ rig.T_imu_left.R, rig.T_imu_left.t)
    return replace(rig, T_imu_left=T_imu_left, T_imu_right=T_imu_left @ rig.T_imu_left.inverse() @ rig.T_imu_right)


def _features(case: Case, simulation: Simulation) -> Iterator[StereoFeatures]:
    sight = Sight(count=LANDMARKS + 10, noise_px=NOISE_PX)
    if case.half_view:
        sight = replace(sight, half_view=(case.half_view, case.half_view))
    for features, _ in simulate_features(simulation, simulation.rig, sight):
        if case.even_noise:
            # The mean variance, which is the best that one value can do.
            variance = np.einsum("nii->", features.left_covariance) / (2 * len(features))
            even = np.tile(variance * np.eye(2), (len(features), 1, 1))
            yield replace(features, left_covariance=even, disparity_variance=even[:, 0, 0])
        else:
            yield features


def run(runs: int, workers: Workers, duration_s: float = DURATION_S) -> dict[str, Any]:
    """Run the study with so many trials, and return what results.json holds."""
    cases = [case for group in CASES.values() for case in group.values()]
    found = workers([(trial, case, seed, duration_s) for case in cases for seed in range(runs)])
    by_case = dict(zip(cases, np.reshape(found, (len(cases), runs, -1)), strict=True))
    errors = {title: {name: medians(by_case[case]) for name, case in group.items()} for title, group in CASES.items()}
    return {"columns": COLUMNS, "errors": errors}


def sections(results: dict[str, Any]) -> Iterator[str]:
    """The report's HTML sections for those results."""
    yield pages.note(
        f"Simulated flights with the thesis's rates and its {LANDMARKS} landmarks; its own recording is not at hand. "
        "Figures are medians, with 95% intervals. An honest NEES is a little under 3."
    )
    for title, group in results["errors"].items():
        columns = COLUMNS if next(iter(CASES[title].values())).misaligned else COLUMNS[:3]
        rows = ((name, *(shown(ours, k) for k in range(len(columns))), ours["failed"]) for name, ours in group.items())
        yield pages.table(title, ("Case", *columns, "Failed runs"), rows)
