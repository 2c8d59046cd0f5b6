import numpy as np
from helpers import numerical_jacobian
from numpy.testing import assert_allclose

from vio_node.geometry import rotations
from vio_node.geometry.pose import Pose
from vio_node.mapping.loops.resection import reproject, resect
from vio_node.mapping.optimisation.adjustment import adjust, residuals
from vio_node.mapping.optimisation.uncertainty import Chains
from vio_node.mapping.store.pruning import pruned
from vio_node.simulation.graphs import SIGMA, drifting_graph

POSE = Pose(rotations.exp(np.array([0.1, -0.2, 0.3])), np.array([0.3, -0.1, 0.2]))


def nudged(pose, error):
    return Pose(rotations.exp(error[3:]) @ pose.R, pose.t + error[:3])


def rms(atlas, truth):
    return np.sqrt(((atlas.nodes["t"] - truth) ** 2).sum(axis=1).mean())


def test_an_edges_jacobians():
    atlas = drifting_graph(40, 0, np.random.default_rng(0))[0]
    edge, R_a = atlas.edges[7:8], atlas.nodes["R"][7]
    edge["t"] += 0.3

    def error(nudge):
        R, t = atlas.nodes["R"].copy(), atlas.nodes["t"].copy()
        R[7:9], t[7:9] = rotations.exp(nudge.reshape(2, 6)[:, 3:]) @ R[7:9], t[7:9] + nudge.reshape(2, 6)[:, :3]
        return (residuals(R, t, edge)[0].reshape(2, 3) @ R[7] @ R_a.T).ravel()

    by_a = residuals(atlas.nodes["R"], atlas.nodes["t"], edge)[1][0]
    assert_allclose(np.hstack([by_a, np.eye(6)]), numerical_jacobian(error, 12), atol=1e-7)


def test_reprojection_jacobians_and_resection_among_outliers():
    rng = np.random.default_rng(0)
    points = POSE.apply(rng.uniform((-2, -2, 2), (2, 2, 6), (30, 3)))
    seen, by_point, by_pose = reproject(points, POSE)
    assert_allclose(by_point, numerical_jacobian(lambda error: reproject(points + error, POSE)[0], 3), atol=1e-7)
    assert_allclose(by_pose, numerical_jacobian(lambda error: reproject(points, nudged(POSE, error))[0], 6), atol=1e-7)
    seen[:8] += rng.choice([-0.03, 0.03], (8, 2))
    fit = resect(points, np.zeros((30, 3, 3)), seen, 1e-7 * np.eye(2), nudged(POSE, np.full(6, 0.01)))
    assert fit.inliers.tolist() == [False] * 8 + [True] * 22
    assert_allclose(fit.pose.matrix(), POSE.matrix(), atol=1e-3)


def test_loops_cut_the_drift_and_keep_the_start_and_gravity():
    atlas, truth = drifting_graph(4000, 30, np.random.default_rng(0))
    before = rms(atlas, truth)
    chi2 = adjust(atlas, trusted_loop=1)
    assert rms(atlas, truth) < before / 2
    assert chi2.max() < 20
    assert abs(atlas.nodes["t"][0]).max() < 1e-6
    assert abs(atlas.nodes["R"][:, 2, :2]).max() < 0.005


def test_a_wrong_loop_is_outvoted():
    (clean, _), (spoilt, _) = (drifting_graph(800, 30, np.random.default_rng(0)) for _ in range(2))
    spoilt.link(50, 700, Pose.identity(), np.diag(SIGMA**2), 2)
    adjust(clean, trusted_loop=1)
    assert adjust(spoilt, trusted_loop=1)[-1] > 1e5
    assert rms(spoilt, clean.nodes["t"]) < 0.005


def test_a_chains_covariance_fits_its_errors_and_survives_pruning():
    chi2 = []
    for seed in range(150):
        atlas, truth = drifting_graph(800, 0, np.random.default_rng(seed))
        error = atlas.nodes["t"][100] - truth[100]
        chi2.append(error @ np.linalg.solve(Chains(atlas, 0).covariance(100, truth[100])[:3, :3], error))
    assert 2.5 < np.mean(chi2) < 3.5
    thin = pruned(atlas, np.arange(800) % 50 == 0)
    assert abs(residuals(thin.nodes["R"], thin.nodes["t"], thin.edges.rows)[0]).max() < 1e-9
    whole = Chains(atlas, 0).covariances(truth[100])[100]
    assert_allclose(Chains(thin, 0).covariance(2, truth[100]), whole, atol=1e-12)
