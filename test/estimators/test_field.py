from dataclasses import replace

import numpy as np
import pytest
from field import behind_a_board, estimates_of, restarts_of, still_features, through_lenses
from helpers import numerical_jacobian
from numpy.testing import assert_allclose

from vio_node.errors import InputError
from vio_node.estimators.interface import Status
from vio_node.estimators.refined_rig import refined_rig
from vio_node.evaluation.monte_carlo import compare
from vio_node.evaluation.results import Results
from vio_node.geometry.intrinsics import READOUT, IntrinsicsCorrection, ShutterMotion, with_intrinsics
from vio_node.inertial.misalignment import aligned
from vio_node.inertial.samples import ImuSamples
from vio_node.inertial.traces import ImuTraces
from vio_node.io.calibration import kalibr
from vio_node.io.calibration.loading import load_rig
from vio_node.settings import Settings
from vio_node.simulation.recording import START_NS, Scenario, Simulation
from vio_node.simulation.sensors import make_rig

RIG = make_rig()
FLIGHT = Scenario(duration_s=10.0, camera_hz=15.0)
REST = Scenario("rest", 8.0, camera_hz=15.0)


def farthest_m(estimates):
    return max(np.linalg.norm(estimate.navigation.T_world_imu.t) for estimate in estimates)


@pytest.mark.parametrize("lens", ["radtan", "fisheye"])
def test_the_jacobian_by_the_intrinsics(lens):
    intrinsics = IntrinsicsCorrection(make_rig(lens), 0.11)
    points = np.array([[0.1, -0.2, 0.05], [-0.6, 0.4, 0.2], [0.7, 0.1, 0.0]])
    motion = ShutterMotion(np.array([1.0, -2.0, 3.0]), np.array([0.3, 0.5, -0.4]), np.array([2.0, 1.0, 3.0]))
    numerical = numerical_jacobian(lambda values: intrinsics.correct(points, values, motion).measured, 7)
    assert_allclose(intrinsics.jacobian(points, motion), numerical, atol=1e-6)


@pytest.mark.parametrize("lens", ["rectified", "radtan", "fisheye"])
def test_a_landmark_predicted_far_outside_the_view_says_no_more_about_the_lens_than_one_at_its_edge(lens):
    intrinsics = IntrinsicsCorrection(make_rig(lens), 0.11)
    still = ShutterMotion(*np.zeros((3, 3)))
    outside = np.array([[-95.0, 290.0, 0.1], [40.0, 0.0, 0.1], [0.0, -3000.0, 0.1]])
    assert np.abs(intrinsics.jacobian(outside, still)).max() < 100


@pytest.mark.parametrize("readout_s", [0.0, 0.025])
def test_lenses_and_readout_time_are_found_and_written(readout_s, tmp_path):
    true = with_intrinsics(RIG, np.array([0.006, 0.004, -0.004, 0.0, 0.0, readout_s, 0.008]))
    simulation = Simulation(true, FLIGHT)
    estimates = estimates_of(through_lenses(simulation, RIG), simulation, RIG)
    (tmp_path / "found.yaml").write_text(kalibr.dumps(refined_rig(RIG, estimates[-1])))
    found = load_rig([tmp_path / "found.yaml"])
    assert found.readout_s == pytest.approx(readout_s, abs=0.001)
    assert (found.left.fx, found.right.cx, found.left.cy) == pytest.approx(
        (true.left.fx, true.right.cx, true.left.cy), abs=1.0
    )
    assert found.left.coefficients[0] == pytest.approx(true.left.coefficients[0], abs=0.002)
    assert compare(estimates, simulation.truth).ate_m() < 0.015


def test_the_written_rig_needs_no_more_correction():
    values = np.array([0.006, 0.004, -0.004, 0.0005, 0.01, 0.0, 0.005])
    given = make_rig("rectified")
    simulation = Simulation(with_intrinsics(given, values), Scenario(duration_s=0.05))
    exact, wrong = (next(through_lenses(simulation, rig)) for rig in (simulation.rig, given))
    measured = np.column_stack([wrong.left, wrong.left[:, 0] - wrong.right[:, 0]])
    corrected = IntrinsicsCorrection(given, 0.11).correct(measured, values, ShutterMotion(*np.zeros((3, 3)))).measured
    assert_allclose(corrected[:, :2], exact.left, atol=1e-4)
    inverse_depths = (exact.left[:, 0] - exact.right[:, 0]) / simulation.rig.baseline_m
    assert_allclose(corrected[:, 2] / 0.11, inverse_depths, atol=3e-4)


def test_a_calibration_gives_the_readout_time_and_the_misalignment(tmp_path):
    rig = replace(RIG, readout_s=0.02, imu_scale=np.linspace(0.99, 1.01, 6), imu_misalignment=np.arange(12) / 1e3)
    file = tmp_path / "rig.yaml"
    file.write_text(kalibr.dumps(rig))
    loaded = load_rig([file])
    assert_allclose(aligned(np.ones(6), loaded.imu_misalignment), aligned(np.ones(6), rig.imu_misalignment))
    simulation = Simulation(RIG, Scenario("rest", 0.2))
    assert estimates_of(still_features(simulation), simulation, loaded)[-1].calibration.intrinsics[READOUT] == 0.02
    file.write_text(kalibr.dumps(rig).replace("readout_time: 0.02", "line_delay: 0.00005"))
    assert load_rig([file]).readout_s == pytest.approx(0.024)
    file.write_text(kalibr.dumps(rig).replace("readout_time: 0.02", "readout_time: 20"))
    with pytest.raises(InputError, match="must be in seconds"):
        load_rig([file])


@pytest.mark.parametrize(
    ("speed", "share", "estimator"),
    [(0.45, 1.0, "ekf"), (0.45, 1.0, "keyframe"), (0.45, 0.8, "ekf"), (0.01, 0.8, "ekf")],
)
def test_a_waiting_robot_stays_put_while_a_board_passes(speed, share, estimator):
    simulation = Simulation(RIG, REST)
    frames = behind_a_board(still_features(simulation), RIG, 1.5, 7.0, speed, share)
    estimates = estimates_of(frames, simulation, estimator=estimator)
    assert farthest_m(estimates) < 0.015
    assert not restarts_of(estimates)
    assert estimates[-1].status == Status.TRACKING


def test_a_waiting_robot_stays_put_in_the_dark():
    simulation = Simulation(RIG, replace(REST, duration_s=20.0, camera_hz=10.0, dark=((1.0, 20.0),)))
    assert farthest_m(estimates_of(still_features(simulation), simulation)) < 0.02


def test_constant_speed_in_the_dark_is_no_standstill():
    simulation = Simulation(RIG, Scenario("straight", 14.0, camera_hz=10.0, dark=((4.0, 14.0),)))
    velocity = estimates_of(still_features(simulation), simulation)[-1].navigation.velocity
    assert_allclose(velocity, simulation.velocities(np.array([14.0]))[0], atol=0.3)


def test_features_that_drift_off_their_points_are_dropped():
    simulation = Simulation(RIG, FLIGHT)
    born = {}
    frames = []
    for number, features in enumerate(still_features(simulation)):
        ages = np.array([number - born.setdefault(key, number) for key in features.ids.tolist()])
        slid = np.outer(np.where(features.ids % 4 == 0, ages, 0), (0.25 / RIG.left.fx, 0.0))
        frames.append(replace(features, left=features.left + slid, right=features.right + slid))
    assert compare(estimates_of(frames, simulation), simulation.truth).ate_m() < 0.02


@pytest.mark.parametrize("offset_s", [-0.1, 0.1])
def test_a_large_time_offset_is_found_and_reported(offset_s, tmp_path):
    simulation = Simulation(replace(RIG, time_offset_s=offset_s), replace(FLIGHT, duration_s=7.0))
    results = Results("late", RIG, Settings())
    for estimate in estimates_of(still_features(simulation), simulation, RIG):
        results.add(estimate)
    summary = results.write(tmp_path, None)
    assert summary["calibration"]["time_offset_s"]["estimate"] == pytest.approx(offset_s, abs=0.002)
    assert any("Set timeshift_cam_imu to" in note for note in summary["notes"])


def test_a_slow_imu_is_no_worse_than_none():
    simulation = Simulation(RIG, FLIGHT)
    simulation.imu = simulation.imu[::13]
    frames = still_features(simulation)
    ours, alone = (
        compare(estimates_of(frames, simulation, estimator=name), simulation.truth).ate_m() for name in ("ekf", "vo")
    )
    assert ours < alone + 0.005


def test_a_restart_keeps_biases_calibration_and_velocity():
    simulation = Simulation(replace(RIG, time_offset_s=0.01), FLIGHT)
    simulation.imu = simulation.imu[np.r_[:1600, 1720 : len(simulation.imu)]]
    estimates = estimates_of(still_features(simulation), simulation, RIG)
    first = next(number for number, estimate in enumerate(estimates) if estimate.restarts)
    before, after = estimates[first - 1 : first + 1]
    assert_allclose(after.navigation.bias, before.navigation.bias)
    assert_allclose(after.navigation.velocity, before.navigation.velocity)
    assert after.calibration.time_offset_s == pytest.approx(0.01, abs=0.002)
    assert estimates[-1].calibration.time_offset_s == pytest.approx(0.01, abs=0.002)


def test_a_world_that_was_taken_for_a_mover_is_taken_up_again():
    simulation = Simulation(RIG, replace(FLIGHT, duration_s=11.0, dark=((4.0, 6.0),)))
    readings = simulation.imu.readings.copy()
    readings[850:1250, 3] += np.hanning(400)
    simulation.imu = ImuSamples(simulation.imu.stamps_ns, readings)
    estimates = estimates_of(still_features(simulation), simulation)
    assert estimates[-1].status == Status.TRACKING
    assert abs(compare(estimates, simulation.truth).relative_errors()[-5:, :3]).max() < 0.02


@pytest.mark.parametrize(
    ("rows", "value", "knocked"), [(slice(0), 0.0, False), (300, 6.0, True), (slice(290, 310), 19.6, True)]
)
def test_knocks_and_clipping_leave_a_trace(rows, value, knocked):
    imu = Simulation(RIG, Scenario(duration_s=2.0)).imu
    imu.readings[rows, 3] = value
    traces = ImuTraces()
    for start_ns in range(START_NS, START_NS + 1_500_000_000, 50_000_000):
        traces.observe(imu, start_ns, start_ns + 50_000_000)
    assert traces.knocked == knocked
