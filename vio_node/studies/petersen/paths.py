"""The thesis's two paths: a random walk among passing landmarks, and an arc around a group of them."""

from __future__ import annotations

import numpy as np

from vio_node.estimators.ekf.landmarks.point_disparity import to_points
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array, homogeneous, mahalanobis, transposed
from vio_node.geometry.pose import Pose
from vio_node.studies.petersen.batch_filter import FORMS, BatchFilter, measure, origins, then
from vio_node.studies.trials import BOUNDS, inside

# σ of a step's translation in baselines and of its turn in degrees, and the depths at which landmarks start.
# The last is not the thesis's. It shows what the far landmarks do.
SET_UPS = {"S1": (0.1, 0.1, (10.0, 35.0)), "S2": (0.25, 1.0, (10.0, 35.0)), "S1, nearer": (0.1, 0.1, (10.0, 20.0))}
STEP = Pose(np.eye(3), np.array([0.0, 0.0, 2.0]))
# The thesis gives no depths and none of these. With them a landmark lasts for about six updates, as it does there.
HALF_VIEW = 0.6
HALF_BIRTH = 0.35
NEAREST = 3.0
ARC_RADIUS = 20.0
GROUP_RADIUS = 5.0
GROUP_SIZE = 20
# σ in baselines and degrees: of the arc's first pose, and of each of its steps.
FIRST_POSE_SIGMAS = (0.05, 3.0)
ARC_STEP_SIGMAS = (0.01, 0.5)
CURVE_POINTS = 50


def pose_sigmas(translation: float, degrees: float) -> Array:
    """The six σ of a pose, in baselines and radians."""
    return np.repeat([translation, np.radians(degrees)], 3)


def walk(form: str, set_up: str, slots: int, iterations: int, steps: int, first: int, runs: int) -> dict[str, Array]:
    """The figures of each of a batch of random walks, whose `first` run's number seeds them.

    Every form and both updates meet the same walks and the same noise.
    """
    rng = np.random.default_rng([first, slots])
    sigmas = pose_sigmas(*SET_UPS[set_up][:2])
    depths = SET_UPS[set_up][2]
    ekf = BatchFilter(FORMS[form], runs, slots, iterations)
    truth = origins(runs)
    points = np.zeros((runs, slots, 3))
    births = np.zeros(runs)
    errors = np.zeros((steps, runs, 6))
    covariances = np.zeros((steps, runs, 6, 6))
    for step in range(steps):
        onward = then(truth, STEP.plus(rng.normal(0, sigmas, (runs, 6))))
        # A slot is refilled as soon as its landmark has had its last update.
        local = (points - onward.t[:, None]) @ onward.R
        out_of_view = (abs(local[..., :2]).max(axis=2) > HALF_VIEW * local[..., 2]) | (local[..., 2] < NEAREST)
        ending = out_of_view if step else np.ones_like(out_of_view)
        rays = homogeneous(rng.uniform(-HALF_BIRTH, HALF_BIRTH, (runs, slots, 2)))
        fresh = rays * rng.uniform(*depths, (runs, slots, 1))
        points[ending] = (fresh @ transposed(truth.R) + truth.t[:, None])[ending]
        births = births + ending.sum(axis=1)
        first_seen = measure(points, truth, rng)
        # A rare one is not in front of the cameras. No Cartesian point could stand for it.
        first_seen[..., 2] = np.maximum(first_seen[..., 2], 0.1 / depths[1])
        if ending.any():
            ekf.insert(ending, first_seen)
        ekf.predict(STEP, sigmas)
        truth = onward
        ekf.update(measure(points, truth, rng))
        pose, covariances[step] = ekf.pose()
        errors[step] = np.hstack([truth.t - pose.t, rotations.log(truth.R @ transposed(pose.R))])
    nees = [mahalanobis(errors[..., k], covariances[..., k, k]).mean(axis=0) for k in (slice(0, 3), slice(3, 6))]
    return {
        "rmse": np.sqrt((errors**2).mean(axis=0)) * np.repeat([1, np.degrees(1)], 3),
        "nees": np.column_stack(nees),
        "inside": inside(errors, np.einsum("...ii->...i", covariances)).mean(axis=0),
        "updates": steps * slots / births,
        "squared_x": errors[:: max(steps // CURVE_POINTS, 1), :, 0].T ** 2,
    }


def on_arc(angle_rad: float, radius: float) -> Pose:
    """A camera that has gone this far around the point at which it looks."""
    R = rotations.exp(np.array([0.0, angle_rad, 0.0]))
    return Pose(R, radius * (rotations.IDENTITY[2] - R[:, 2]))


def arc(form: str, degrees: float, predictions: int, updates: int, runs: int, doubted: bool) -> dict[str, Array]:
    """The landmarks' errors at the end, for each run: in space, and against the form's own σ.

    The filter starts at the true pose. If that is `doubted`, it does not know so, as in the thesis.
    """
    rng = np.random.default_rng(0)
    model = FORMS[form]
    points = rng.standard_normal((runs, GROUP_SIZE, 3))
    points *= (
        GROUP_RADIUS * rng.random((runs, GROUP_SIZE, 1)) ** (1 / 3) / np.linalg.norm(points, axis=2, keepdims=True)
    )
    points[..., 2] += ARC_RADIUS
    ekf = BatchFilter(model, runs, GROUP_SIZE)
    if doubted:
        ekf.doubt(pose_sigmas(*FIRST_POSE_SIGMAS))
    truth = origins(runs)
    ekf.insert(np.ones((runs, GROUP_SIZE), bool), measure(points, truth, rng))
    step = on_arc(np.radians(degrees) / predictions, ARC_RADIUS)
    sigmas = pose_sigmas(*ARC_STEP_SIGMAS)
    for count in range(1, predictions + 1):
        # Here the path is exact and the odometry is not.
        truth = then(truth, step)
        ekf.predict(step.plus(rng.normal(0, sigmas, (runs, 6))), sigmas)
        if count % (predictions // updates) == 0:
            ekf.update(measure(points, truth, rng))
    pose = ekf.pose()[0]
    start = origins(runs)
    true = model.create(measure(points, truth if model.in_camera else start), start, 1.0).value
    found = (
        to_points(model.observe(ekf.landmarks, ekf.camera, 1.0).value, 1.0)[0] @ transposed(pose.R) + pose.t[:, None]
    )
    # Of an inverse-depth landmark, the anchor is left out.
    within = inside(true - ekf.landmarks, np.einsum("...ii->...i", ekf.blocks))[..., -3:, :]
    return {
        "squared": ((found - points) ** 2).mean(axis=1),
        "inside": within.reshape(runs, -1, len(BOUNDS)).mean(axis=1),
    }
