"""A barometer, and the lift that it is there for."""

from dataclasses import replace

import numpy as np
import pytest
from field import estimates_of, restarts_of, still_features
from helpers import numerical_jacobian
from numpy.testing import assert_allclose

from vio_node.diagnosis.outcome import check_estimate
from vio_node.diagnosis.sensors import SensorChecks
from vio_node.estimators.driver import EstimatorDriver
from vio_node.evaluation.monte_carlo import compare
from vio_node.inertial.buffer import ImuWindow
from vio_node.sensors.barometer.formats import PressureLog
from vio_node.sensors.barometer.simulation import pressures
from vio_node.settings import configure
from vio_node.simulation.recording import START_NS, Scenario, Simulation
from vio_node.simulation.sensors import make_rig

RIG = make_rig(halved=True)
BAROMETER = {"topics.barometer": "baro0"}


def in_a_cabin(duration_s, pushes, axis=2, seed=0):
    """A rig at rest, on a floor that is pushed with each (start, length, peak). Returns its features too."""
    simulation = Simulation(RIG, Scenario("rest", duration_s, camera_hz=10.0, seed=seed))
    frames = still_features(simulation, 30)
    times_s = (simulation.imu.stamps_ns - START_NS) / 1e9
    push = sum(peak * np.sin(np.pi * np.clip((times_s - at) / length, 0, 1)) for at, length, peak in pushes)
    simulation.imu.readings[:, 3:] += push[:, None] * simulation.truth.attitudes[0][axis]
    simulation.truth.positions[:, axis] += np.cumsum(np.cumsum(push)) / 200**2
    return simulation, frames


def height_errors(estimates, simulation):
    comparison = compare(estimates, simulation.truth)
    return comparison.errors()[:, 2], np.sqrt(comparison.estimate.covariances[:, 2, 2])


@pytest.mark.parametrize("changes", [{}, {"estimator": "ekf-euclidean", "filter.mechanisation": "world"}], ids=str)
def test_it_holds_the_height_in_the_dark(changes):
    simulation = Simulation(RIG, Scenario(duration_s=22.0, camera_hz=10.0, dark=((6.0, 22.0),)))
    simulation.imu.readings[1300:, 3:] *= 1.002
    frames = still_features(simulation, 30)
    blind, _ = height_errors(estimates_of(frames, simulation, **changes), simulation)
    estimates = estimates_of(frames, simulation, measurements=pressures(simulation, 1.5), **BAROMETER, **changes)
    errors, sigmas = height_errors(estimates, simulation)
    assert abs(errors).max() < 0.35 < 0.7 < abs(blind[-1])
    assert abs(errors[-1]) < 3 * sigmas[-1]


def test_a_door_that_shifts_the_pressure_does_not_move_the_height():
    simulation = Simulation(RIG, Scenario("circle", 10.0, camera_hz=10.0))
    readings = pressures(simulation, 1.5)
    readings[100:] = [replace(each, pascals=each.pascals + 25) for each in readings[100:]]
    estimates = estimates_of(still_features(simulation, 30), simulation, measurements=readings, **BAROMETER)
    assert abs(height_errors(estimates, simulation)[0]).max() < 0.04


def test_the_jacobian_by_the_whole_state():
    simulation = Simulation(RIG, Scenario(duration_s=3.0, camera_hz=10.0))
    driver = EstimatorDriver(RIG, configure({"filter.max_landmarks": 10, "calibrate.time_offset": False, **BAROMETER}))
    driver.add_window(ImuWindow(0, 0, simulation.imu))
    for event in (*pressures(simulation, 1.5), *still_features(simulation, 20)):
        driver.add(event)
    ekf = driver._estimator._estimator.filter
    state, history = ekf.state, ekf.sensors.history

    def linearise(error):
        with state.shifted(np.pad(error, (0, state.landmarks.size))):
            return driver.channels["barometer"].model.linearise(
                state, ekf.motion(), history, history.now_ns - 3 * 10**8, 0.0, 1.0
            )

    numerical = numerical_jacobian(lambda error: -linearise(error).error, state.core.size)
    assert_allclose(state.core.dense(linearise(np.zeros(state.core.size)).jacobians), numerical, atol=1e-6)


@pytest.mark.parametrize(
    "pushes",
    [[(3, 1.5, 0.8), (9, 1.5, -0.8)], [(2.5, 2, -1.2), (6, 2, 1.2)], [(3, 3, 0.4), (13, 3, -0.4)]],
    ids=["up", "down", "gentle"],
)
@pytest.mark.parametrize("with_barometer", [True, False])
def test_a_lift_is_followed_and_named(pushes, with_barometer):
    simulation, frames = in_a_cabin(pushes[1][0] + 5.5, pushes)
    readings = pressures(simulation, 1.5) if with_barometer else []
    estimates = estimates_of(frames, simulation, measurements=readings, **BAROMETER)
    errors, sigmas = height_errors(estimates, simulation)
    assert abs(errors[-1]) < min(3 * sigmas[-1], 0.3 if with_barometer else 1.0)
    assert {finding.code for each in estimates for finding in check_estimate(each)} == {"floor-moves"}
    assert not estimates[-1].riding and not restarts_of(estimates)


def test_a_ferry_that_sets_off_widens_the_covariance():
    simulation, frames = in_a_cabin(8.0, [(3, 4, 0.6)], axis=0)
    estimates = estimates_of(frames, simulation)
    comparison = compare(estimates, simulation.truth)
    assert any(each.riding for each in estimates)
    assert 2 < np.linalg.norm(comparison.errors()[-1, :2]) < 2 * np.sqrt(comparison.estimate.covariances[-1, 0, 0])


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_a_step_of_the_accelerometers_bias_is_taken_for_a_lift_only_for_a_while(seed):
    simulation, frames = in_a_cabin(12.0, [(0, 1, 0.0)], seed=seed)
    simulation.imu.readings[700:, 3:] *= 1.03
    estimates = estimates_of(frames, simulation)
    assert not estimates[-1].riding
    assert abs(height_errors(estimates, simulation)[0][-1]) < 0.1


@pytest.mark.parametrize(
    ("change", "codes"),
    [
        (lambda p: p, []),
        (lambda p: p / 100, ["barometer-unit"]),
        (lambda p: p - 96e3, ["barometer-unit"]),
        (lambda p: 96e3, ["barometer-frozen"]),
    ],
)
def test_the_doctor_names_a_wrong_unit_and_a_frozen_sensor(change, codes):
    simulation = Simulation(RIG, Scenario(duration_s=6.0))
    checks = SensorChecks(configure(BAROMETER), 100)
    checks.add_imu(simulation.imu)
    for each in pressures(simulation, 1.5):
        checks.add(replace(each, pascals=change(each.pascals)))
    assert [finding.code for finding in checks.findings()] == codes


def test_a_log_is_read_by_its_titles(tmp_path):
    rows = "".join(f"{START_NS + k * 40_000_000},21.5,{960 + k}\n" for k in range(3))
    (tmp_path / "data.csv").write_text("timestamp,temperature [C],pressure [hPa]\n" + rows)
    assert [each.pascals for each in PressureLog().read(tmp_path, [])] == [96000, 96100, 96200]
