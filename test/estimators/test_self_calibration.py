from dataclasses import replace

import numpy as np
import pytest
from helpers import summary, vio
from numpy.testing import assert_allclose

from vio_node.estimators.refined_rig import refined_rig
from vio_node.evaluation.monte_carlo import compare
from vio_node.geometry import rotations
from vio_node.geometry.pose import Pose
from vio_node.inertial.navigation import SCALE
from vio_node.pipeline import Pipeline
from vio_node.settings import configure
from vio_node.simulation.features import estimate_from_features
from vio_node.simulation.recording import Scenario, Simulation
from vio_node.simulation.sensors import make_rig

RIG = make_rig()
AXIS = np.array([1.0, -1.0, 1.0]) / 3**0.5
FLIGHT = Scenario(duration_s=25.0)


def refine(true, scenario=FLIGHT, **changes):
    simulation = Simulation(true, scenario)
    estimates = list(estimate_from_features(simulation, RIG, configure(changes)))
    return refined_rig(RIG, estimates[-1]), compare(estimates, simulation.truth)


def test_the_camera_is_found_from_6_degrees_and_3_cm_off():
    change = Pose(rotations.exp(np.radians(6) * AXIS), 0.03 * AXIS)
    true = replace(RIG, T_imu_left=change @ RIG.T_imu_left, T_imu_right=change @ RIG.T_imu_right)
    found, comparison = refine(true)
    assert rotations.angle_deg(found.T_imu_left.R.T @ true.T_imu_left.R) < 0.1
    assert np.linalg.norm(found.T_imu_right.t - true.T_imu_right.t) < 0.005
    assert comparison.ate_m() < 0.015  # 9 to 14 mm over ten seeds


@pytest.mark.parametrize("offset_s", [-0.03, 0.03])
def test_the_time_offset_is_found(offset_s):
    found, comparison = refine(replace(RIG, time_offset_s=offset_s), Scenario(duration_s=10.0))
    assert found.time_offset_s == pytest.approx(offset_s, abs=0.001)
    assert comparison.ate_m() < 0.01


def test_the_scale_factors_are_found():
    scale = np.array([1.01, 0.99, 1.008, 0.99, 1.01, 1.0])
    found = refine(replace(RIG, imu_scale=scale))[0].imu_scale
    assert_allclose(found[:3], scale[:3], atol=0.002)
    assert_allclose(found[3:5], scale[3:5], atol=0.005)


def test_the_stereo_rotation_is_found():
    twist = Pose(rotations.exp(np.radians([0.1, -0.15, 0.12])), np.zeros(3))
    true = replace(RIG, T_imu_right=RIG.T_imu_right @ twist)
    found = refine(true, Scenario(duration_s=10.0))[0]
    left_over = (found.T_imu_left.R.T @ found.T_imu_right.R).T @ true.T_imu_left.R.T @ true.T_imu_right.R
    assert rotations.angle_deg(left_over) < 0.02


def test_what_is_switched_off_stays_as_given():
    parts = ("rotation", "translation", "time_offset", "gyro_scale", "accel_scale", "stereo_rotation")
    found = refine(RIG, Scenario(duration_s=2.0), **{f"calibrate.{part}": False for part in parts})[0]
    assert_allclose(found.T_imu_right.matrix(), RIG.T_imu_right.matrix(), atol=1e-12)
    assert (found.time_offset_s, *found.imu_scale) == (0, 1, 1, 1, 1, 1, 1)


@pytest.mark.parametrize("motion", ["circle", "straight"])
@pytest.mark.slow
def test_a_ground_robot_at_constant_speed_keeps_its_calibration_and_scale(motion):
    found, comparison = refine(RIG, Scenario(motion, 60.0))
    # Chords of 5 s: the direction of travel in the IMU's axes is unobservable, and its corrections go sideways.
    travelled, true = (
        np.median(np.linalg.norm(np.diff(side.positions[::100], axis=0), axis=1))
        for side in (comparison.estimate, comparison.truth)
    )
    assert travelled == pytest.approx(true, rel=0.01)
    assert rotations.angle_deg(found.T_imu_left.R.T @ RIG.T_imu_left.R) < 1.0
    assert np.linalg.norm(found.T_imu_left.t - RIG.T_imu_left.t) < 0.015
    assert abs(found.time_offset_s) < 0.005
    assert abs(found.imu_scale - 1).max() < 0.005


def test_the_next_run_loads_the_refined_calibration(simulated, simulated_run, tmp_path):
    vio("run", simulated, "--calibration", simulated_run / "calibration.yaml", "--out", tmp_path)
    assert summary(tmp_path)["errors"]["ate_m"] < 0.01
    assert 0 < summary(tmp_path)["calibration"]["time_offset_s"]["sigma"] < 0.001


@pytest.mark.slow
@pytest.mark.parametrize(("lens", "motion"), [("radtan", "corridors"), ("fisheye", "flight")])
def test_on_rendered_images_an_exact_calibration_stays_within_three_sigma(lens, motion):
    rig = make_rig(lens, halved=True)
    simulation = Simulation(rig, Scenario(motion, 40.0, camera_hz=10.0))
    *_, last = Pipeline(rig, configure({})).run(simulation.events())
    found = last.calibration
    mounting = rotations.log(found.T_imu_rectified.R @ rig.T_imu_rectified.R.T)
    arm = found.T_imu_rectified.t - rig.T_imu_rectified.t
    errors = np.r_[
        found.time_offset_s, mounting, arm, rotations.log(found.R_stereo), found.intrinsics, found.misalignment
    ]
    assert (abs(errors) < 3 * np.r_[found.sigma, found.intrinsics_sigma, found.misalignment_sigma]).all()
    assert (abs(last.navigation.scale - 1) < 3 * np.sqrt(last.navigation.covariance.diagonal()[SCALE])).all()
