from dataclasses import replace

import numpy as np
import pytest

from vio_node.estimators.interface import Status
from vio_node.evaluation.monte_carlo import compare, nees_of_run
from vio_node.inertial.samples import ImuSamples
from vio_node.pipeline import Pipeline
from vio_node.settings import Settings, configure
from vio_node.simulation.features import estimate_from_features
from vio_node.simulation.recording import Scenario, Simulation
from vio_node.simulation.sensors import make_rig

RIG = make_rig()


def rendered(scenario, rig=RIG, **changes):
    simulation = Simulation(rig, scenario)
    return compare(Pipeline(rig, configure(changes)).run(simulation.events()), simulation.truth)


@pytest.mark.slow
def test_the_covariance_is_honest():
    position, orientation = np.mean([nees_of_run(seed, 5.0, rendered=False) for seed in range(25)], axis=0)
    assert 2 < position < 4.5
    assert 1.5 < orientation < 4.5


def test_it_coasts_through_darkness_and_takes_up_vision_again():
    simulation = Simulation(RIG, Scenario(duration_s=20.0, dark=((10.0, 15.0),)))
    estimates = list(estimate_from_features(simulation, RIG, Settings()))
    comparison = compare(estimates, simulation.truth)
    sigma = np.sqrt(np.einsum("nii->ni", comparison.estimate.covariances))[:, :3]
    assert {estimate.status for estimate in estimates[200:300]} == {Status.COASTING}
    assert {estimate.status for estimate in estimates[301:]} == {Status.TRACKING}
    assert (sigma[299] > 8 * sigma[199]).all()
    assert (abs(comparison.errors()[200:, :3]) < 3 * sigma[200:]).all()
    assert abs(comparison.relative_errors()[340:, :3]).max() < 0.01


def test_a_knock_that_the_imu_misreads_is_ridden_out():
    simulation = Simulation(RIG, Scenario(duration_s=10.0))
    readings = simulation.imu.readings.copy()
    readings[1000:1040, 3] += 2.5
    simulation.imu = ImuSamples(simulation.imu.stamps_ns, readings)
    assert compare(estimate_from_features(simulation, RIG, Settings()), simulation.truth).ate_m() < 0.01


@pytest.mark.slow
def test_the_covariance_stays_symmetric_and_positive_on_a_long_run():
    simulation = Simulation(RIG, Scenario(duration_s=150.0, camera_hz=10.0, imu_hz=100.0))
    covariances = []
    for estimate in estimate_from_features(simulation, RIG, configure({"filter.max_landmarks": 15})):
        covariances.append(estimate.navigation.covariance)
    P = np.array(covariances[1:])  # the first pose is certain
    sigmas = np.sqrt(np.einsum("nii->ni", P))
    correlations = P / (sigmas[:, :, None] * sigmas[:, None])
    assert len(P) == 1499
    assert abs(correlations - correlations.transpose(0, 2, 1)).max() < 1e-9
    assert np.linalg.eigvalsh(correlations).min() > 1e-8


@pytest.mark.slow
def test_a_moving_object_across_a_third_of_the_view_is_ignored():
    assert rendered(Scenario(duration_s=8.0, mover=True)).ate_m() < 0.015


@pytest.mark.slow
def test_a_moving_object_does_not_move_a_robot_at_rest():
    assert abs(rendered(Scenario("rest", 5.0, mover=True)).estimate.positions).max() < 0.01


def test_constant_speed_is_not_taken_for_a_standstill():
    assert abs(rendered(Scenario("straight", 4.0)).errors()[:, :3]).max() < 0.02


def test_the_fast_preset_and_the_plain_kernel_track_a_fisheye():
    scenario, rig = Scenario(duration_s=3.0), replace(make_rig("fisheye"), time_offset_s=0.004)
    assert rendered(scenario, rig, preset="fast", **{"tracker.compiled": False}).ate_m() < 0.02
