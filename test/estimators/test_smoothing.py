from dataclasses import replace

import gtsam_problem as small
import numpy as np
import pytest
from helpers import numerical_jacobian, shared, summary, vio
from numpy.testing import assert_allclose

from vio_node.estimators.interface import Status
from vio_node.estimators.smoothing import solver
from vio_node.estimators.smoothing.factors.landmarks import Bundled, Homogeneous
from vio_node.estimators.smoothing.factors.preintegration import Preintegration
from vio_node.estimators.smoothing.factors.prior import Prior
from vio_node.estimators.smoothing.factors.reprojection import Reprojection
from vio_node.estimators.smoothing.factors.values import SHARED_SIZE
from vio_node.estimators.smoothing.keyframe import KeyframeWindow
from vio_node.estimators.smoothing.solver import LandmarkTerms, Quadratic, System, marginalise
from vio_node.estimators.smoothing.submap import Submaps
from vio_node.evaluation.errors import Comparison, frechet_m
from vio_node.evaluation.monte_carlo import compare
from vio_node.geometry import rotations
from vio_node.io.text.trajectories import Trajectory
from vio_node.mapping.store.map_file import read_map
from vio_node.settings import configure
from vio_node.simulation.features import Sight, estimate_from_features, simulate_features
from vio_node.simulation.recording import Scenario, Simulation
from vio_node.simulation.sensors import make_rig
from vio_node.tracking.frames import Frame
from vio_node.tracking.tracker import StereoTracker

RIG = make_rig()


def dense(terms, size):
    J = np.zeros((*terms.residuals.shape, size))
    for rows, block, columns in zip(J, terms.jacobians, terms.columns, strict=True):
        np.add.at(rows.T, columns, block.T)
    return J


@pytest.mark.parametrize("form", [Homogeneous(), Bundled(RIG.T_imu_left)], ids=["homogeneous", "bundled"])
def test_reprojection_jacobians(form):
    graph, rng = small.problem(3, 6)[0], np.random.default_rng(0)
    values, anchors = graph.values.plus(rng.normal(0, 0.02, graph.values.size)), graph.landmarks["anchor"]
    points = form.create(rng.normal(0, 0.3, (len(anchors), 2)), rng.uniform(0.1, 1, len(anchors)), values, 0)
    values, graph.reprojections["from_right"][::2] = replace(values, points=points), True

    def at(other):
        return Reprojection(graph.reprojections, other, form, anchors, 0.11)

    terms = at(values).terms(at(values).residuals, np.ones(len(graph.reprojections)))
    assert_allclose(
        dense(terms, values.size), numerical_jacobian(lambda e: at(values.plus(e)).residuals, values.size), atol=1e-4
    )
    moved = numerical_jacobian(
        lambda e: at(replace(values, points=form.plus(points, e + 0 * points[:, :3]))).residuals, 3
    )
    assert_allclose(terms.by_landmark, moved, atol=1e-4)


def test_loosening_the_prior_is_marginalising_through_transformation_edges():
    rng = np.random.default_rng(0)
    root, g, sigma = rng.normal(size=(8, 5)), rng.normal(size=5), 0.3
    prior = Prior(np.arange(5), root.T @ root, g)
    # The first two unknowns get clones, at the end, and an edge to each.
    edges = np.hstack([np.eye(2, 5), -np.eye(2)]) / sigma
    H = np.pad(prior.H, (0, 2)) + edges.T @ edges
    expected = marginalise(H, np.pad(g, (0, 2)), np.array([0, 1]), np.array([5, 6, 2, 3, 4]))
    loosened = prior.loosened(np.array([0, 1]), np.full(2, sigma))
    assert_allclose(loosened.H, expected[0], atol=1e-7)
    assert_allclose(loosened.g, expected[1], atol=1e-7)


def test_the_accelerometers_bias_decays_in_the_dark():
    simulation = Simulation(RIG, Scenario(duration_s=6.0, camera_hz=5.0, dark=((4.0, 6.0),)))
    settings = configure({"estimator": "submap", "smoothing.accel_bias_time_s": 30.0})
    estimates = list(estimate_from_features(simulation, RIG, settings, Sight(count=20)))
    first, last = estimates[21].navigation, estimates[-1].navigation
    kept = np.exp((first.stamp_ns - last.stamp_ns) / 30e9)
    assert_allclose(last.bias, first.bias * np.repeat([1, kept], 3), rtol=0.01)


def test_imu_jacobians():
    graph = small.problem(3, 6)[0]
    graph.imu_factors["bias_kept"][:, 3:] = 0.9
    sensed, size = Preintegration(graph.imu_factors, graph.values), graph.values.size
    terms = replace(sensed.terms(sensed.residuals, np.ones(2)), jacobians=sensed.jacobians())
    numerical = numerical_jacobian(lambda e: Preintegration(graph.imu_factors, graph.values.plus(e)).errors, size)
    assert_allclose(dense(terms, size), numerical, atol=1e-6)


def test_a_new_origin_changes_neither_the_answer_nor_its_covariance():
    results = []
    for origin in (0, 2):
        graph = small.problem(4, 12)[0]
        graph.solve(6, 1e-9)
        if origin:
            graph.move_origin(origin)
        system = graph.solve(2, 1e-9)[1]
        results.append((small.positions_of(graph), system.covariance(SHARED_SIZE + np.arange(54, 60))))
    assert_allclose(results[0][0], results[1][0], atol=1e-7)
    assert_allclose(results[0][1], results[1][1], rtol=1e-3, atol=1e-10)


@pytest.mark.parametrize("max_dense", [0, 100])
def test_schur_elimination_and_marginalising_equal_the_batch_solution(max_dense, monkeypatch):
    monkeypatch.setattr(solver, "MAX_DENSE", max_dense)
    rng, count = np.random.default_rng(0), 40
    seen = LandmarkTerms(
        *rng.normal(size=(1, count, 3)),
        rng.normal(size=(count, 3, 2)),
        rng.integers(0, 8, (count, 2)),
        rng.normal(size=(count, 3, 3)),
        np.arange(count) % 5,
    )
    by_landmarks = dense(
        replace(seen, jacobians=seen.by_landmark, columns=3 * seen.landmarks[:, None] + np.arange(3)), 15
    )
    J = np.concatenate([dense(seen, 8), by_landmarks], axis=2).reshape(-1, 23)
    H = J.T @ J + np.diag([1.0] * 8 + [solver.LANDMARK_FLOOR] * 15)
    batch = -np.linalg.solve(H, J.T @ seen.residuals.ravel())
    system = System(8, (np.arange(5) == 1) & bool(max_dense), seen, [], Quadratic(np.arange(8), np.eye(8), np.zeros(8)))
    system.factorise(np.ones(8, bool))
    step, landmarks = system.step()
    assert_allclose(np.r_[step[:8], landmarks.ravel()], batch, atol=1e-12)
    assert_allclose(system.covariance(np.arange(8)), np.linalg.inv(H)[:8, :8], atol=1e-12)
    rest, pull = solver.marginalise(H, J.T @ seen.residuals.ravel(), np.arange(5, 23), np.arange(5))
    assert_allclose(-np.linalg.solve(rest, pull), batch[:5], atol=1e-9)


@pytest.mark.parametrize("kept", [False, True])
def test_marginalising_a_frame_keeps_the_step_of_the_others(kept):
    graph = small.problem(4, 12)[0]
    graph.solve(1, 0.0)
    graph.move_origin(3)
    before, first = graph.standing().step()[0], np.arange(4) == 0
    leaving = np.isin(
        np.arange(len(graph.landmarks)), graph.reprojections["landmark"][graph.reprojections["frame"] == 0]
    ) & (not kept)
    graph.marginalise(
        first, first, leaving, (graph.reprojections["frame"] == 0) | leaving[graph.reprojections["landmark"]]
    )
    assert_allclose(graph.standing().step()[0][SHARED_SIZE:][:45], before[SHARED_SIZE + 15 :], atol=1e-7)


def test_a_small_full_problem_agrees_with_gtsam():
    pytest.importorskip("gtsam")
    graph, simulation = small.problem(12, 20)
    guess, theirs = small.positions_of(graph), small.solve_with_gtsam(graph, simulation, 50)
    graph.solve(20, 1e-9)
    assert abs(guess - theirs).max() > 0.01
    assert_allclose(small.positions_of(graph), theirs, atol=5e-4)  # it integrates the IMU to first order


@pytest.mark.parametrize("kind", [KeyframeWindow, Submaps])
def test_the_window_stays_bounded_and_outlasts_darkness(kind):
    simulation = Simulation(RIG, Scenario(duration_s=16.0, camera_hz=8.0, dark=((8.0, 10.0),)))
    frames = [features for features, _ in simulate_features(simulation, RIG, Sight(count=25))]
    estimator, estimates = kind(RIG, configure({}), frames[0].stamp_ns, simulation.imu), []
    for features in frames:
        estimates.append(estimator.step(features, simulation.imu))
        assert len(estimator.graph.frames) < 35
        assert len(estimator.graph.reprojections) < 450
    assert [estimates[k].status for k in (70, 90)] == [Status.COASTING, Status.TRACKING]
    assert compare(estimates, simulation.truth).nees()[:, 0].mean() < 10
    assert abs(compare(estimates, simulation.truth).relative_errors()[100:, :3]).max() < 0.03


@pytest.mark.parametrize("name", ["keyframe", "submap"])
def test_a_solve_that_runs_out_of_time_falls_back_on_the_imu(name):
    simulation, settings = (
        Simulation(RIG, Scenario("rest", 0.5)),
        configure({"estimator": name, "smoothing.max_solve_s": 1e-6}),
    )
    estimates = list(estimate_from_features(simulation, RIG, settings))
    assert [(each.detail, each.inliers) for each in estimates] == [("the solver ran out of time", 0)] * 10
    assert Status.TRACKING not in {each.status for each in estimates}
    assert np.linalg.norm(estimates[-1].navigation.T_world_imu.t) < 0.05


def test_a_feature_that_was_hidden_gets_its_id_back():
    simulation = Simulation(make_rig(halved=True), Scenario("rest", 0.8))
    tracker, found = StereoTracker(simulation.rig, configure({"tracker.recover": True}).tracker), []
    tracker.add_imu(simulation.imu)
    for count, frame in enumerate(event for event in simulation.events() if isinstance(event, Frame)):
        found.append(tracker.track(Frame(frame.stamp_ns, 0 * frame.left, 0 * frame.left) if count == 12 else frame))
    _, then, now = np.intersect1d(found[11].ids, found[-1].ids, return_indices=True)
    assert not len(found[12])
    assert len(now) > 40
    assert (np.diff(found[-1].ids) > 0).all()
    assert abs(found[11].left[then] - found[-1].left[now]).max() * simulation.rig.left.fx < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("name", ["keyframe", "submap"])
def test_real_flight(name, tmp_path):
    vio("run", shared("data/euroc_mh01"), "--out", tmp_path, "--estimator", name)
    assert summary(tmp_path)["errors"]["ate_m"] <= 0.008


@pytest.mark.slow
def test_refining_moves_path_and_map_and_leaves_a_loaded_map_alone(simulated, simulated_map, tmp_path):
    vio("run", simulated, "--out", tmp_path, "--refine", "--save-map", tmp_path / "new")
    plain = read_map(simulated_map / "room.viomap")
    assert summary(tmp_path)["map"]["ate_m"] < summary(simulated_map)["map"]["ate_m"]
    assert 0 < abs(read_map(tmp_path / "new").nodes["t"] - plain.nodes["t"]).max() < 0.05
    vio(
        "run",
        simulated,
        "--out",
        tmp_path,
        "--refine",
        "--load-map",
        simulated_map / "room.viomap",
        "--save-map",
        tmp_path / "grown",
    )
    assert not summary(tmp_path)["notes"]
    assert summary(tmp_path)["map"]["ate_m"] < 0.007
    assert np.array_equal(read_map(tmp_path / "grown").nodes["t"][: len(plain.nodes)], plain.nodes["t"])


def test_the_frechet_distance_forgives_timing_but_not_a_detour():
    stamps, R, line = np.arange(101), rotations.exp(np.zeros((101, 3))), np.outer(np.linspace(-1, 1, 101), (1, 0, 0))
    late = Comparison(Trajectory(stamps, np.sin(np.pi / 2 * line), R), Trajectory(stamps, line, R))
    detour = Comparison(Trajectory(stamps, line + np.outer(stamps == 50, (0, 0.5, 0)), R), late.truth)
    assert frechet_m(late) < 0.02 < 0.1 < late.ate_m()
    assert frechet_m(detour) == pytest.approx(0.5, abs=0.01)
