"""Each compiled loop against its twin in NumPy."""

from dataclasses import astuple, replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from vio_node.estimators.ekf import algebra
from vio_node.estimators.ekf.landmarks import compiled
from vio_node.estimators.vision.movers import TrackRecords
from vio_node.estimators.vision.observations import Observations
from vio_node.geometry import cameras, intrinsics, rectification, rotations
from vio_node.geometry.cameras import Camera
from vio_node.geometry.pose import Pose
from vio_node.geometry.rig import ImuNoise
from vio_node.inertial import integration
from vio_node.inertial.samples import ImuSamples
from vio_node.settings import ImuSettings
from vio_node.simulation.sensors import make_rig
from vio_node.tracking.features import StereoFeatures
from vio_node.tracking.patches import curvature
from vio_node.tracking.tracks import rays_of

pytestmark = pytest.mark.skipif(cameras.LENS_KERNEL is None, reason="the kernels are not built")
PLAIN = Camera(160, 120, 90.0, 92.0, 81.0, 59.0)
LENSES = [
    PLAIN,
    replace(PLAIN, distortion="radtan", coefficients=(-0.2, 0.05, 1e-3, -2e-3)),
    replace(PLAIN, distortion="radtan", coefficients=(0.3, 0.05, 1e-3, -2e-3, 0.01, 0.5, 0.1, 0.02)),
    replace(PLAIN, distortion="equidistant", coefficients=(0.01, -0.02, 0.003, 0.001)),
    replace(PLAIN, projection="omni", shape=(0.4,), distortion="radtan", coefficients=(-0.1, 0.01, 0.0, 0.0)),
    replace(PLAIN, projection="ds", shape=(-0.2, 0.55)),
    replace(PLAIN, projection="eucm", shape=(0.6, 1.1)),
]


def assert_twins(monkeypatch, calculate, atol=1e-9):
    in_c = calculate(np.random.default_rng(0))
    for module in (cameras, intrinsics, rectification):
        monkeypatch.setattr(module, "LENS_KERNEL", None)
    monkeypatch.setattr(integration, "INCREMENT_KERNEL", None)
    monkeypatch.setattr(compiled, "LIBRARY", None)
    monkeypatch.setattr(curvature.compiled, "LIBRARY", None)
    for ours, twin in zip(in_c, calculate(np.random.default_rng(0)), strict=True):
        assert_allclose(ours, twin, rtol=1e-9, atol=atol)


@pytest.mark.parametrize("camera", LENSES)
def test_projection_and_rectification(monkeypatch, camera):
    rectifier = rectification.Rectifier(camera, rotations.exp(np.array([0.01, -0.02, 0.03])))

    def calculate(rng):
        points, jacobians = rectifier.rectify(rng.uniform((20, 20), (140, 100), (40, 2)))
        carried = rectifier.carry(points, jacobians, rotations.exp(rng.normal(0, 0.05, 3)))
        outside = rectifier.rectify(np.array([[-50.0, 10.0], [500.0, 500.0]]))
        return points, jacobians, *carried, *outside, camera.project(rng.normal(0, 1, (5, 4, 3)) + np.array([0, 0, 3]))

    assert_twins(monkeypatch, calculate)


@pytest.mark.parametrize("rig", [make_rig(), make_rig("fisheye"), make_rig("rectified").with_depth()])
@pytest.mark.parametrize("earlier_turn", [None, np.array([0.01, 0.02, -0.01])])
def test_the_intrinsics(monkeypatch, earlier_turn, rig):
    model = intrinsics.IntrinsicsCorrection(rig, 0.11)

    def calculate(rng):
        measured = rng.uniform((-0.6, -0.4, 0.0), (0.6, 0.4, 0.1), (30, 3))
        motion = intrinsics.ShutterMotion(*rng.normal(0, 2, (3, 3)), earlier_turn)
        return *astuple(model.correct(measured, rng.normal(0, 0.01, 7), motion, 0.02)), model.jacobian(measured, motion)

    assert_twins(monkeypatch, calculate, atol=1e-7)


@pytest.mark.parametrize("end_ns", [3_000_000, 4_000_000, 61_000_000])
def test_the_imus_increment(monkeypatch, end_ns):
    noise = integration.ProcessNoise.of(ImuNoise(), ImuSettings())

    def calculate(rng):
        samples = ImuSamples(np.arange(20) * 5_000_000, rng.normal(0, 3, (20, 6)))
        return astuple(integration.integrate(samples, 3_000_000, end_ns, 1 + rng.normal(0, 0.01, 6), np.ones(6), noise))

    assert_twins(monkeypatch, calculate, atol=1e-14)


@pytest.mark.parametrize("camera", LENSES[1:4])
def test_the_patches_curvatures(monkeypatch, camera):
    rectifier = rectification.Rectifier(camera, np.eye(3))

    def calculate(rng):
        first, second = rng.uniform((20, 20), (140, 100), (2, 30, 2))
        shapes = np.eye(2) + rng.normal(0, 0.1, (30, 2, 2))
        source, target = rectifier.curvatures(first), rectifier.curvatures(second)
        rays = rotations.exp(np.array([0.1, 0.0, 0.2])) @ rays_of(*rectifier.rectify(first))
        by_perspective = curvature.by_perspective(rays, *rectifier.rectify(second), shapes)
        return source, curvature.between_lenses(source, target, shapes), by_perspective

    assert_twins(monkeypatch, calculate)


@pytest.mark.parametrize("from_right", [False, True])
def test_the_tracks_records(monkeypatch, from_right):
    def calculate(rng):
        records = TrackRecords(0.1, False, 3.0, {})
        points = rng.uniform(-0.5, 0.5, (40, 2))
        for frame in range(5):
            ids = np.arange(frame, frame + 30)
            left = points[ids] + rng.normal(0, 1e-3, (30, 2)) + np.where(ids[:, None] == 9, 0.05 * frame, 0.0)
            right = np.where(ids[:, None] % 3, left - (0.03, 0.0), np.nan)
            noise = np.tile(1e-6 * np.eye(2), (30, 1, 1)), np.full(30, 1e-6), np.full(30, 0.1)
            features = StereoFeatures(frame, ids, left, right, *noise, from_right=from_right)
            step = Pose(rotations.exp(rng.normal(0, 1e-4, 3)), rng.normal(0, 1e-3, 3))
            classes = records.classify(Observations.of(features, np.eye(3)), step, 1e-8 * np.eye(6), 0.05)
        assert 0 < np.count_nonzero(classes.moving) < 10
        return astuple(classes)

    assert_twins(monkeypatch, calculate, atol=1e-7)


def test_the_update(monkeypatch):
    def calculate(rng):
        root = rng.normal(size=(12, 12))
        P, H = root @ root.T, rng.normal(size=(6, 12))
        correction = algebra.kalman_update(P, H @ P, algebra.cholesky(H @ P @ H.T + np.eye(6)), np.ones(6))
        assert (P == P.T).all()
        chi2 = compiled.chi2_of(rng.normal(size=(4, 3)), algebra.diagonal_blocks(P))
        return P, correction, chi2

    assert_twins(monkeypatch, calculate)


def test_a_kernel_refuses_an_array_of_the_wrong_kind():
    with pytest.raises(TypeError, match="wrong type"):
        cameras.LENS_KERNEL("project", PLAIN.packed, np.ones((2, 3), np.float32), np.empty((2, 2)))
    with pytest.raises(ValueError, match="contiguous"):
        cameras.LENS_KERNEL("project", PLAIN.packed, np.ones((3, 2)).T, np.empty((2, 2)))
