import itertools

import numpy as np
import pytest
from helpers import numerical_jacobian
from numpy.testing import assert_allclose

from vio_node.estimators.ekf.algebra import LandmarkJacobian, cholesky, kalman_update
from vio_node.estimators.ekf.landmarks import compiled
from vio_node.estimators.ekf.landmarks.euclidean import Euclidean
from vio_node.estimators.ekf.landmarks.inverse_depth import InverseDepth
from vio_node.estimators.ekf.landmarks.point_disparity import PointDisparity, measure_pairs, to_points, transfer
from vio_node.estimators.ekf.mechanisation import MECHANISATION_TYPES
from vio_node.estimators.ekf.prediction import Predictor
from vio_node.estimators.ekf.state import FilterState
from vio_node.estimators.ekf.vision.scale import stretch
from vio_node.estimators.interface import Status
from vio_node.estimators.start import Start
from vio_node.evaluation.monte_carlo import compare
from vio_node.geometry import rotations
from vio_node.geometry.pose import Pose
from vio_node.inertial.integration import ProcessNoise
from vio_node.settings import MECHANISATIONS, Settings, configure
from vio_node.simulation.features import Sight, estimate_from_features
from vio_node.simulation.recording import START_NS, Scenario, Simulation
from vio_node.simulation.sensors import make_rig

RIG = make_rig()
POINTS = np.array([[0.1, -0.2, 0.05], [-0.6, 0.4, 0.2], [0.7, 0.1, 0.0], [0.0, 0.3, -0.001], [1.9, -1.0, 0.02]])
MOTION = Pose(rotations.exp(np.array([0.05, -0.1, 0.2])), np.array([0.1, -0.05, 0.08]))

FORMS = {"disparity": PointDisparity(), "inverse": InverseDepth(), "euclidean": Euclidean()}
VARIANTS = [("disparity", "composed"), *itertools.product(("inverse", "euclidean"), MECHANISATIONS)]
STILL = Pose.identity()
FINITE = POINTS[POINTS[:, 2] > 0]
FLIGHT = Simulation(RIG, Scenario(duration_s=1.0))
START = Start.level(RIG, Settings(), START_NS, FLIGHT.imu)


def some_state(form, error=0.0, eye=STILL, start=START):
    state = FilterState(start, len(FINITE), form.size)
    state.correct(np.random.default_rng(0).normal(0, 0.1, state.size))
    state.time_offset.value = np.array([0.001])
    state.landmarks[:] = form.create(FINITE, eye, 0.11).value
    state.correct(np.zeros(state.size) + error)
    return state


def model_of(state, form, mechanisation):
    return MECHANISATION_TYPES[mechanisation](form, 0.11, state.cameras[0])


def difference(state, other):
    pairs = zip(state.core.blocks, other.core.blocks, strict=True)
    of_blocks = [block.difference(earlier.value) for block, earlier in pairs if block.estimated]
    return np.concatenate([*of_blocks, (state.landmarks - other.landmarks).ravel()])


def test_transfer_moves_the_point_it_stands_for():
    finite = POINTS[POINTS[:, 2] > 0]
    moved = transfer(finite, MOTION, 0.11)[0]
    assert_allclose(MOTION.apply(to_points(moved, 0.11)[0]), to_points(finite, 0.11)[0], atol=1e-12)
    numerical = numerical_jacobian(lambda error: to_points(finite + error, 0.11)[0], 3)
    assert_allclose(to_points(finite, 0.11)[1], numerical, rtol=1e-6, atol=1e-6)


def test_a_point_at_infinity_ignores_translation():
    assert_allclose(transfer(POINTS[2:3], Pose(np.eye(3), MOTION.t), 0.11)[0], POINTS[2:3])


@pytest.mark.parametrize("name", FORMS)
def test_a_forms_jacobians_and_that_its_steps_agree(name):
    form = FORMS[name]
    eye = Pose.identity() if form.in_camera else MOTION.inverse()
    landmarks = form.create(FINITE, eye, 0.11)[0]
    assert_allclose(form.observe(landmarks, eye, 0.11)[0], FINITE, atol=1e-9)
    moved = form.transfer(landmarks, MOTION, 0.11)[0]
    assert_allclose(form.observe(moved, Pose.identity(), 0.11)[0], form.observe(landmarks, MOTION, 0.11)[0], atol=1e-9)
    for step, given in ((form.observe, landmarks), (form.transfer, landmarks), (form.create, FINITE)):
        by_first = numerical_jacobian(lambda e, f=step, x=given: f(x + e, MOTION, 0.11)[0], given.shape[1])
        by_pose = numerical_jacobian(
            lambda e, f=step, x=given: f(x, Pose(rotations.exp(e[3:]) @ MOTION.R, MOTION.t + e[:3]), 0.11)[0], 6
        )
        assert_allclose(step(given, MOTION, 0.11)[1], by_first, rtol=1e-6, atol=1e-6)
        assert_allclose(step(given, MOTION, 0.11)[2], by_pose, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(("name", "mechanisation"), VARIANTS)
def test_measurement_jacobian_by_the_whole_state(name, mechanisation):
    form = FORMS[name]
    eye = STILL if mechanisation == "composed" else RIG.T_imu_rectified
    state = some_state(form, eye=eye)
    model = model_of(state, form, mechanisation)

    def expected(error):
        nudged = some_state(form, error, eye)
        return model_of(nudged, form, mechanisation).expected(nudged)[0].ravel()

    numerical = numerical_jacobian(expected, state.size)
    assert_allclose(model.expected(state)[1] @ np.eye(state.size), numerical, atol=1e-7)
    assert not numerical[:, :6].any(), "global position and attitude must not enter a measurement"
    assert_allclose((numerical @ stretch(state, model)).reshape(-1, 3)[:, :2], 0, atol=1e-7)


def test_stereo_rotation_jacobian():
    left, right = POINTS[:, :2], POINTS[:, :2] - (0.05, 0.001)

    def corrected_right(error):
        measured, epipolar, _ = measure_pairs(left, right, rotations.exp(error) @ MOTION.R)
        return left - np.column_stack([measured[:, 2], epipolar])

    assert_allclose(measure_pairs(left, right, MOTION.R)[2], numerical_jacobian(corrected_right, 3), atol=1e-7)


ACTIONS = ("settle", "predict", "predict further", "reset_relative_pose")
STEPS = [(*variant, action) for variant in VARIANTS for action in ACTIONS]


@pytest.mark.parametrize(("name", "mechanisation", "action"), [*STEPS, ("inverse", "triggered", "compose")])
def test_the_covariance_is_carried_by_the_true_jacobian(name, mechanisation, action, monkeypatch):
    monkeypatch.setattr("vio_node.estimators.ekf.prediction.WALK_PER_ACCELERATION", 0.0)
    form = FORMS[name]
    noise = ProcessNoise(*np.zeros((3, 6)))

    def after(error, P=0.0):
        state = some_state(form)
        model = model_of(state, form, mechanisation)
        if action != "settle":
            model.settle(state)
        state.correct(np.zeros(state.size) + error)
        state.P[:] = P
        if action.startswith("predict"):
            reading = FLIGHT.imu.mean(START_NS - 3_000_000, START_NS + 5_000_000)
            from_frame = model.composes and action == "predict"
            predictor = Predictor(noise, reading)
            predictor.predict(state, FLIGHT.imu, START_NS, START_NS + 50_000_000, from_frame)
        else:
            getattr(model, action)(state)
        return state

    layout = some_state(form)
    size = layout.size
    root = np.random.default_rng(1).normal(0, 1e-4, (size, size))
    root[layout.time_offset.rows] = 0.0  # its Jacobian is of the smoothed readings
    if mechanisation == "composed" and action in ("predict", "reset_relative_pose"):
        root[layout.local_pose.rows] = 0.0
    state = after(0.0, root @ root.T)
    carried = numerical_jacobian(lambda error: difference(after(error), state), size) @ root
    assert_allclose(state.P * 1e8, carried @ carried.T * 1e8, atol=0.03, rtol=1e-4)


def test_a_block_that_is_switched_off_has_no_rows_and_keeps_its_value():
    settings = configure({"calibrate.gyro_scale": False, "calibrate.rotation": False})
    state = some_state(PointDisparity(), start=Start.level(RIG, settings, START_NS, FLIGHT.imu))
    assert state.size == some_state(PointDisparity()).size - 6 - 12  # the misalignment goes with the gyro's scale
    assert_allclose(state.cameras[0].T_imu_camera.R, RIG.T_imu_rectified.R)
    assert not state.sigma(state.cameras[0].rotation).any()
    assert state.sigma(state.accel_scale).all()


def test_the_update_is_the_textbook_one():
    rng = np.random.default_rng(0)
    root, H, residual = rng.normal(size=(12, 12)), rng.normal(size=(5, 12)), rng.normal(size=5)
    P = root @ root.T
    S = H @ P @ H.T + np.eye(5)
    gain = P @ H.T @ np.linalg.inv(S)
    expected = P - gain @ H @ P
    assert_allclose(kalman_update(P, H @ P, cholesky(S), residual), gain @ residual, atol=1e-10)
    assert_allclose(P, expected, atol=1e-10)


@pytest.mark.parametrize("motion", ["flight", "rest"])
def test_it_starts_by_itself_and_rejects_outliers(motion):
    simulation = Simulation(RIG, Scenario(motion, 8.0))
    estimates = list(estimate_from_features(simulation, RIG, Settings(), Sight(outlier_rate=0.05)))
    assert [estimate.status for estimate in estimates] == [Status.STARTING] + [Status.TRACKING] * 159
    assert compare(estimates, simulation.truth).ate_m() < 0.01
    assert np.mean([estimate.outliers for estimate in estimates]) > 1.5


def test_published_landmarks_lie_on_the_walls():
    simulation = Simulation(RIG, Scenario("circle", 3.0))
    points = list(estimate_from_features(simulation, RIG, Settings()))[-1].landmarks.positions
    to_wall = np.minimum(abs(points - simulation.room.low), abs(points - simulation.room.high)).min(axis=1)
    assert len(points) > 40
    assert np.median(to_wall) < 0.08


@pytest.mark.skipif(compiled.LIBRARY is None, reason="the kernel is not built")
@pytest.mark.parametrize("size", [3, 6])
def test_the_kernel_and_numpy_agree(size, monkeypatch):
    rng = np.random.default_rng(0)
    jacobian = LandmarkJacobian(rng.normal(size=(4, 3, size)), rng.normal(size=(4, 3, 2)), np.array([1, 4]))
    P = np.cov(rng.normal(size=(5 + 4 * size, 50)))
    passing = np.vstack([POINTS, [0.1, 0.1, 5.0]])

    def results():
        return jacobian @ P, jacobian.completed(jacobian @ P), *transfer(passing, MOTION, 0.11)

    in_c = results()
    monkeypatch.setattr(compiled, "LIBRARY", None)
    for ours, plain in zip(in_c, results(), strict=True):
        assert_allclose(ours, plain, atol=1e-9)
