"""A landmark that starts from an uncertain pose, or is carried through an uncertain turn (Petersen, 5.1 to 5.4)."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.stats import chi2

from vio_node.estimators.ekf.landmarks.inverse_depth import InverseDepth
from vio_node.estimators.ekf.landmarks.point_disparity import to_points, transfer
from vio_node.evaluation import pages
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array, apply, mahalanobis, sandwich
from vio_node.geometry.pose import Pose
from vio_node.studies.petersen import thesis
from vio_node.studies.petersen.batch_filter import COVARIANCE, FORMS, IMAGE_NOISE, NOISE_ROOT, origins
from vio_node.studies.petersen.paths import pose_sigmas
from vio_node.studies.trials import GAUSSIAN_SHARES, informativity

POSITION_SIGMA = 0.05  # baselines
ANGLES_DEG = np.arange(0.0, 81.0, 10.0)
TURNS_DEG = (1.0, 3.0, 5.0)
# Where each form has the direction in which its landmark was seen.
_DIRECTION = {"Euclidean": slice(0, 2), "inverse-depth": slice(3, 5), "point-disparity": slice(0, 2)}


class _Cloud:
    """Draws of a pose's and a measurement's errors, for a point straight ahead."""

    def __init__(self, name: str, depth: float, sigma_deg: float, count: int) -> None:
        rng = np.random.default_rng(0)
        self.form = FORMS[name]
        self.depth = depth
        self.sigmas = pose_sigmas(POSITION_SIGMA, sigma_deg)
        self.pose_errors = rng.normal(0, self.sigmas, (count, 6))
        self.poses = origins(count).plus(self.pose_errors)
        true = np.array([[0.0, 0.0, 1 / depth]])
        self.noise = rng.standard_normal((count, 3)) @ NOISE_ROOT.T
        self.measured = true + self.noise
        self.middle, self.by_measured, self.by_pose = (part[0] for part in self.form.create(true, Pose.identity(), 1.0))


def view_direction(name: str, sigma_deg: float, count: int) -> Array:
    """The informativity (4,) of the joint Gaussian of the pose and a new landmark's direction (5.1.3)."""
    cloud = _Cloud(name, 1.0, sigma_deg, count)
    rows = _DIRECTION[name]
    landmarks = cloud.form.create(cloud.measured[:, None], cloud.poses, 1.0).value[:, 0]
    jacobian = np.vstack([np.eye(6, 9), np.hstack([cloud.by_pose, cloud.by_measured])[rows]])
    covariance = sandwich(jacobian, block_diag(np.diag(cloud.sigmas**2), COVARIANCE))
    distances = mahalanobis(np.hstack([cloud.pose_errors, (landmarks - cloud.middle)[:, rows]]), covariance[None])
    bounds = chi2.ppf(GAUSSIAN_SHARES / 100, len(covariance))
    return informativity((distances[:, None] < bounds).mean(axis=0))


def map_error(name: str, depth: float, sigma_deg: float, count: int) -> Array:
    """The covariance in space of the form's Gaussian minus the true one (5.2).

    Gives the least and the greatest eigenvalue, in per cent of the true one's greatest.
    """
    cloud = _Cloud(name, depth, sigma_deg, count)
    true_points = _in_world(cloud.measured, cloud.poses)
    drawn = cloud.middle + cloud.noise @ cloud.by_measured.T + cloud.pose_errors @ cloud.by_pose.T
    if cloud.form.in_camera:
        points = _in_world(drawn, cloud.poses)
    else:
        # Seen from behind, so that no draw is past the camera's plane.
        behind = Pose(np.eye(3), np.array([0.0, 0.0, -3 * depth]))
        points = behind.apply(to_points(cloud.form.observe(drawn, behind, 1.0).value, 1.0)[0])
    true = np.cov(true_points.T)
    return 100 * np.linalg.eigvalsh(np.cov(points.T) - true)[[0, -1]] / np.linalg.eigvalsh(true)[-1]


def _in_world(measured: Array, poses: Pose) -> Array:
    return apply(poses.R, to_points(measured, 1.0)[0]) + poses.t


def pole_error(pitch_deg: float, turn_deg: float) -> float:
    """The linearisation error in per cent of a new inverse-depth landmark's azimuth, near the pole (5.1.4)."""
    true = np.array([[0.0, 0.0, 1.0]])
    noise = np.array([IMAGE_NOISE, IMAGE_NOISE, 0.0])
    pose = _turned(0, pitch_deg)
    error = np.array([0.0, 0.0, 0.0, np.radians(turn_deg), 0.0, 0.0])
    before, by_measured, by_pose = (part[0, 3] for part in InverseDepth().create(true, pose, 1.0))
    change = InverseDepth().create(true + noise, pose.plus(error), 1.0).value[0, 3] - before
    return float(100 * ((by_measured @ noise + by_pose @ error) / change - 1))


def transfer_error(angle_deg: float, turn_deg: float) -> float:
    """The same of the disparity of a point-disparity landmark that is carried to this angle off the axis (5.4)."""
    landmark = np.array([[0.0, 0.0, 0.5]])
    pose = _turned(1, angle_deg)
    error = np.array([0.0, 0.0, 0.0, 0.0, np.radians(turn_deg), 0.0])
    before, _, by_pose = (part[0, 2] for part in transfer(landmark, pose, 1.0))
    change = transfer(landmark, pose.plus(error), 1.0).value[0, 2] - before
    return float(100 * (by_pose @ error / change - 1))


def _turned(axis: int, degrees: float) -> Pose:
    return Pose(rotations.exp(np.radians(degrees) * rotations.IDENTITY[axis]), np.zeros(3))


def run(count: int) -> dict[str, Any]:
    """The four experiments, with so many particles."""
    return {
        "view_direction": {
            form: {f"{sigma:g}°": view_direction(form, sigma, count) for sigma in thesis.VIEW_DIRECTION}
            for form in FORMS
        },
        "map_error_percent": {
            form: {_case(*case): map_error(form, *case, count) for case in thesis.MAP_ERROR} for form in FORMS
        },
        "pole_error_percent": [[pole_error(angle, turn) for angle in ANGLES_DEG] for turn in TURNS_DEG],
        # On the axis the first-order change is zero, which makes a ratio meaningless.
        "transfer_error_percent": [[transfer_error(angle, turn) for angle in ANGLES_DEG[1:]] for turn in TURNS_DEG],
    }


def _case(depth: float, sigma_deg: float) -> str:
    return f"{depth:g} baselines, {sigma_deg:g}°"


def sections(results: dict[str, Any]) -> Iterator[str]:
    """The report's HTML sections for those results."""
    yield pages.table(
        "Informativity of pose and view direction at 0.5, 1, 2 and 3 σ",
        ("Form", "σ of the attitude", "Informativity", "Thesis, at 1 σ"),
        (
            (form, f"{sigma:g}°", np.round(results["view_direction"][form][f"{sigma:g}°"]), theirs[k])
            for k, form in enumerate(FORMS)
            for sigma, theirs in thesis.VIEW_DIRECTION.items()
        ),
    )
    yield pages.table(
        "Covariance in space minus the true one: least and greatest eigenvalue, per cent",
        ("Form", "Depth, and σ of the attitude", "Eigenvalues", "Thesis: the least"),
        (
            (form, _case(*case), np.round(results["map_error_percent"][form][_case(*case)], 1), theirs[k])
            for k, form in enumerate(FORMS)
            for case, theirs in thesis.MAP_ERROR.items()
        ),
    )
    titles = ["inverse-depth: azimuth, by the pitch (%)", "point-disparity: disparity, by the angle off the axis (%)"]
    figure = pages.grid(1, 2, titles, "angle (°)")
    for k, turn in enumerate(TURNS_DEG):
        pages.add_line(figure, 1, ANGLES_DEG, results["pole_error_percent"][k], f"{turn:g}° off", k)
        pages.add_line(figure, 2, ANGLES_DEG[1:], results["transfer_error_percent"][k], f"{turn:g}° off", k)
    yield pages.plot("Linearisation error near each form's singularity", figure)
