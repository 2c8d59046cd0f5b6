"""How well each landmark form's Gaussian stands for the true distribution (Petersen, 3.4.3 and chapter 5)."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from vio_node.estimators.ekf.landmarks.point_disparity import to_points
from vio_node.evaluation import pages
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array, apply, sandwich
from vio_node.geometry.pose import Pose
from vio_node.studies.petersen import uncertain_pose
from vio_node.studies.petersen.batch_filter import COVARIANCE, FORMS, IMAGE_NOISE, NOISE_ROOT
from vio_node.studies.petersen.paths import on_arc
from vio_node.studies.trials import Task, Workers, informativity, inside

RUNS = 100_000  # particles
DEPTHS = (1.0, 25.0, 50.0)
ARC_DEPTH = 20.0
ANGLES_DEG = np.arange(5.0, 91.0, 5.0)
PLOTTED = 600
_AT_ORIGIN = Pose.identity()


def _particles(depth: float, count: int) -> tuple[Array, Array]:
    """The true measurement (1, 3) of a point straight ahead, and noisy ones."""
    true = np.array([[0.0, 0.0, 1 / depth]])
    return true, true + np.random.default_rng(0).standard_normal((count, 3)) @ NOISE_ROOT.T


def cloud(name: str, depth: float, count: int) -> dict[str, Any]:
    """Each particle starts a landmark. Is the truth inside its Gaussian as often as that claims?"""
    form = FORMS[name]
    true, particles = _particles(depth, count)
    landmarks, by_measured, _ = form.create(particles, _AT_ORIGIN, 1.0)
    middle, at_truth, _ = form.create(true, _AT_ORIGIN, 1.0)
    variances = np.einsum("nii->ni", sandwich(by_measured, COVARIANCE))
    gaussian = middle + apply(at_truth, particles[:PLOTTED] - true)
    # Seen from behind, so that a draw in front of the camera's plane is still shown where it is.
    behind = Pose(np.eye(3), np.array([0.0, 0.0, -3 * depth]))
    drawn = behind.apply(to_points(form.observe(gaussian, behind, 1.0).value, 1.0)[0])
    return {
        "informativity": informativity(inside(middle - landmarks, variances)[:, -1].mean(axis=0)),
        "particles": to_points(particles[:PLOTTED], 1.0)[0][:, ::2],
        "gaussian": drawn[:, ::2],
    }


def errors(name: str, count: int) -> Array:
    """The linearisation error in per cent (angles, 2) of x and of the disparity, seen after an arc around the point."""
    form = FORMS[name]
    true, particles = _particles(ARC_DEPTH, count)
    middle, landmarks = (form.create(measured, _AT_ORIGIN, 1.0).value for measured in (true, particles))
    rows = []
    for angle in np.radians(ANGLES_DEG):
        pose = on_arc(angle, ARC_DEPTH)
        expected, by_landmark, _ = form.observe(middle, pose, 1.0)
        change = form.observe(landmarks, pose, 1.0).value - expected
        miss = (landmarks - middle) @ by_landmark[0].T - change
        # The mean of each particle's ratio would not exist: the change passes through zero.
        rows.append(100 * np.median(abs(miss / change), axis=0)[::2])
    return np.array(rows)


def run(runs: int, workers: Workers) -> dict[str, Any]:
    """Run the study with so many trials, and return what results.json holds."""
    jobs: list[Task] = [(cloud, form, depth, runs) for form in FORMS for depth in DEPTHS]
    found = iter(workers(jobs + [(errors, form, runs) for form in FORMS]))
    turns = np.radians(ANGLES_DEG)[:, None] * rotations.IDENTITY[1]
    change = rotations.exp(turns)[..., 2] - rotations.IDENTITY[2]
    linear_miss = np.linalg.norm(rotations.skew(turns)[..., 2] - change, axis=1)
    return {
        "clouds": {form: {f"{depth:g}": next(found) for depth in DEPTHS} for form in FORMS},
        "angles_deg": ANGLES_DEG,
        "error_percent": {form: next(found) for form in FORMS},
        "rotation_error_percent": 100 * linear_miss / np.linalg.norm(change, axis=1),
        **uncertain_pose.run(runs),
    }


def sections(results: dict[str, Any]) -> Iterator[str]:
    """The report's HTML sections for those results."""
    yield pages.note(
        f"A point straight ahead is measured with a noise of {IMAGE_NOISE} focal lengths. Grey particles are those "
        "measurements in space, seen from above; coloured ones are the same noise passed through the form's "
        "Gaussian. Lengths are baselines."
    )
    cases = [(k, form, depth, ours) for k, form in enumerate(FORMS) for depth, ours in results["clouds"][form].items()]
    figure = pages.grid(3, 3, [f"{form}, {depth} away" for _, form, depth, _ in cases], "depth")
    for cell, (k, _, depth, ours) in enumerate(cases):
        place = {"row": k + 1, "col": cell % 3 + 1}
        for key, colour in (("particles", "#aab"), ("gaussian", pages.COLOURS[k])):
            marker = {"size": 6 if key == "particles" else 2.5, "color": colour}
            figure.add_scatter(x=ours[key][:, 1], y=ours[key][:, 0], mode="markers", marker=marker, **place)
        if float(depth) > 1:
            figure.update_xaxes(range=[0, 3.5 * float(depth)], **place).update_yaxes(
                range=[-float(depth) / 25, float(depth) / 25], **place
            )
    yield pages.plot("Particles against each form's Gaussian", figure.update_layout(height=720, showlegend=False))
    yield pages.table(
        "Informativity of a new landmark's depth at 0.5, 1, 2 and 3 σ (0 is ideal)",
        ("Form", "Depth", "Informativity"),
        ((form, depth, np.round(ours["informativity"], 1)) for _, form, depth, ours in cases),
    )
    figure = pages.grid(
        1, 3, ["x after an arc (%)", "disparity after an arc (%)", "a rotation taken as linear (%)"], "angle (°)"
    )
    for k, (form, rows) in enumerate(results["error_percent"].items()):
        for column in (0, 1):
            pages.add_line(figure, column + 1, ANGLES_DEG, rows[:, column], form, k, dash=("solid", "solid", "dash")[k])
    pages.add_line(figure, 3, ANGLES_DEG, results["rotation_error_percent"], "any form", 3)
    yield pages.plot(f"Median linearisation error for a point {ARC_DEPTH:g} baselines away", figure)
    yield from uncertain_pose.sections(results)
