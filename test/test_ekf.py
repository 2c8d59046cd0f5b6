import copy

import numpy as np
import pytest
from helpers import numerical_jacobian
from numpy.testing import assert_allclose

from vio_node.estimators.ekf.algebra import cholesky, kalman_update
from vio_node.estimators.ekf.motion import expected_landmarks, move_on
from vio_node.estimators.ekf.point_disparity import observe, to_points, transfer
from vio_node.estimators.ekf.state import CORE_SIZE, LANDMARKS, LOCAL_POSE, TRAVEL_TRANSLATION, FilterState
from vio_node.estimators.interface import Status
from vio_node.evaluation.monte_carlo import compare
from vio_node.geometry import rotations
from vio_node.geometry.pose import Pose
from vio_node.settings import Settings, configure
from vio_node.simulation.features import estimate_from_features
from vio_node.simulation.recording import Scenario, Simulation
from vio_node.simulation.sensors import make_rig

RIG = make_rig()
POINTS = np.array([[0.1, -0.2, 0.05], [-0.6, 0.4, 0.2], [0.7, 0.1, 0.0], [0.0, 0.3, -0.001], [1.9, -1.0, 0.02]])
MOTION = Pose(rotations.exp(np.array([0.05, -0.1, 0.2])), np.array([0.1, -0.05, 0.08]))
SIZE = CORE_SIZE + POINTS.size


def some_state(error=0.0):
    state = FilterState(RIG, rotations.exp(np.array([0.3, 0.2, 1.0])), configure({"filter.max_landmarks": len(POINTS)}))
    state.correct(np.random.default_rng(0).normal(0, 0.1, SIZE))
    state.landmarks[:] = POINTS
    state.correct(np.zeros(SIZE) + error)
    return state


def test_transfer_moves_the_point_it_stands_for():
    finite = POINTS[POINTS[:, 2] > 0]
    moved = transfer(finite, MOTION, 0.11)[0]
    assert_allclose(MOTION.apply(to_points(moved, 0.11)[0]), to_points(finite, 0.11)[0], atol=1e-12)
    numerical = numerical_jacobian(lambda error: to_points(finite + error, 0.11)[0], 3)
    assert_allclose(to_points(finite, 0.11)[1], numerical, rtol=1e-6, atol=1e-6)


def test_a_point_at_infinity_ignores_translation():
    assert_allclose(transfer(POINTS[2:3], Pose(np.eye(3), MOTION.t), 0.11)[0], POINTS[2:3])


def test_measurement_jacobian_by_the_whole_state():
    numerical = numerical_jacobian(lambda error: expected_landmarks(some_state(error), 0.11)[0].ravel(), SIZE)
    assert_allclose(expected_landmarks(some_state(), 0.11)[1] @ np.eye(SIZE), numerical, atol=1e-7)
    assert not numerical[:, :6].any(), "global position and attitude must not enter a measurement"


def test_stereo_rotation_jacobian():
    left, right = POINTS[:, :2], POINTS[:, :2] - (0.05, 0.001)

    def corrected_right(error):
        measured, epipolar, _ = observe(left, right, rotations.exp(error) @ MOTION.R)
        return left - np.column_stack([measured[:, 2], epipolar])

    assert_allclose(observe(left, right, MOTION.R)[2], numerical_jacobian(corrected_right, 3), atol=1e-7)


def test_moving_on_carries_the_covariance_by_the_true_jacobian():
    state = some_state()
    root = np.random.default_rng(1).normal(size=(SIZE, SIZE))
    state.P[:] = root @ root.T
    before = copy.copy(state.P)
    move_on(state, 0.11)

    def moved(error):
        other = some_state(error)
        move_on(other, 0.11)
        turn = rotations.log(other.R_world_imu @ state.R_world_imu.T)
        travel = other.x[TRAVEL_TRANSLATION], rotations.log(other.R_travel @ state.R_travel.T)
        return np.concatenate([other.x[:3], turn, other.x[6:9], error[9:37], *travel, other.x[LANDMARKS]])

    F, kept = numerical_jacobian(moved, SIZE), np.delete(np.arange(SIZE), LOCAL_POSE)
    assert_allclose(state.P[np.ix_(kept, kept)], (F @ before @ F.T)[np.ix_(kept, kept)], atol=1e-5)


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
    estimates = list(estimate_from_features(simulation, RIG, Settings(), outlier_rate=0.05))
    assert [estimate.status for estimate in estimates] == [Status.STARTING] + [Status.TRACKING] * 159
    assert compare(estimates, simulation.truth).ate_m() < 0.01
    assert np.mean([estimate.outliers for estimate in estimates]) > 2


def test_published_landmarks_lie_on_the_walls():
    simulation = Simulation(RIG, Scenario("circle", 3.0))
    points = list(estimate_from_features(simulation, RIG, Settings()))[-1].landmarks.positions
    to_wall = np.minimum(abs(points - simulation.room.low), abs(points - simulation.room.high)).min(axis=1)
    assert len(points) > 40
    assert np.median(to_wall) < 0.08
