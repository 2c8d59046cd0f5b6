"""Joins a frame's features to the graph's landmarks, and starts new ones."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from vio_node.estimators.smoothing.factors.reprojection import BY_OWN_POSE, reprojections_of
from vio_node.estimators.smoothing.factors.values import STEREO_ROTATION
from vio_node.estimators.smoothing.graph import FactorGraph
from vio_node.estimators.vision.observations import Observations
from vio_node.geometry.arrays import Array, apply, dot, sandwich, transposed
from vio_node.geometry.rotations import IDENTITY

ENDED = -1  # in place of a feature's id
# Without stereo, a new landmark gets the usual inverse depth with this σ relative to it. That only keeps the scene
# from shrinking to nothing while the IMU has not yet shown its size.
DEPTH_PRIOR_SPREAD = 15.0
# The prediction leaves out the errors of the last pose and of the calibration.
SLACK = 4.0


class Candidates:
    """The newest frame's reprojections of landmarks that the graph has, under the pose that the IMU predicts.

    `rows` are their features. `covariances` are the landmarks' own.
    """

    def __init__(self, graph: FactorGraph, seen: Observations, covariances: Array) -> None:
        rows, present = seen.find(graph.landmarks["id"])
        self.rows = rows[present]
        self._graph = graph
        self.reprojections = reprojections_of(seen, graph.newest)[self.rows]
        self.reprojections["landmark"] = np.flatnonzero(present)
        seen_as = graph.reproject(self.reprojections)
        terms = seen_as.terms(seen_as.residuals, np.full(len(self.rows), graph.noise_scale**-0.5))
        self._residuals = terms.residuals
        self._by_pose = terms.jacobians[..., BY_OWN_POSE]
        self._gain = covariances[present] @ transposed(terms.by_landmark)
        self._own = terms.by_landmark @ self._gain + IDENTITY

    def distances(self, pose_covariances: Array) -> Array:
        """The χ² of each reprojection against the prediction, whose pose has one covariance (6, 6) or one for each."""
        self._pull = np.linalg.solve(
            SLACK * self._own + sandwich(self._by_pose, pose_covariances), self._residuals[..., None]
        )[..., 0]
        return dot(self._pull, self._residuals)

    def misfit(self, passed: Array) -> float:
        """The median χ² of the reprojections that passed, were the predicted pose exact."""
        pull = np.linalg.solve(self._own[passed], self._residuals[passed, :, None])[..., 0]
        return float(np.median(dot(pull, self._residuals[passed]))) if passed.any() else 0.0

    def accept(self, passed: Array) -> None:
        """Add the reprojections that passed to the graph, and end the landmarks of the others.

        A landmark without stereo moves to the depth that this reprojection suggests.
        """
        graph = self._graph
        landmarks = self.reprojections["landmark"]
        graph.landmarks["id"][landmarks[~passed]] = ENDED
        graph.reprojections = np.append(graph.reprojections, self.reprojections[passed])
        vague = passed & (self.reprojections["root"][:, 2, 2] == 0) & ~graph.landmarks["kept"][landmarks]
        if vague.any():
            points = graph.values.points.copy()
            steps = -SLACK * apply(self._gain[vague], self._pull[vague])
            points[landmarks[vague]] = graph.form.plus(points[landmarks[vague]], steps)
            graph.values = replace(graph.values, points=points)


def can_start_landmark(seen: Observations) -> Array:
    """The mask of the features with a stereo match, or of all of them if none has one."""
    return seen.stereo if seen.stereo.any() else np.ones(len(seen.ids), bool)


def start_landmarks(graph: FactorGraph, seen: Observations, frame: int, usual_inverse_depth: float) -> None:
    """Add a landmark, anchored in this frame, for each feature that has none."""
    new = ~np.isin(seen.ids, graph.landmarks["id"]) & can_start_landmark(seen)
    reprojections = reprojections_of(seen, frame)[new]
    guessed = ~seen.stereo[new]
    usual_disparity = graph.baseline_m * usual_inverse_depth
    reprojections["measured"][guessed, 2] = usual_disparity
    reprojections["root"][guessed, 2, 2] = 1 / (DEPTH_PRIOR_SPREAD * usual_disparity)
    x, y, disparities = reprojections["measured"].T
    disparities = disparities - reprojections["by_stereo"] @ graph.values.shared[STEREO_ROTATION]
    in_left = np.column_stack([x + disparities if seen.from_right else x, y])
    points = graph.form.create(in_left, disparities / graph.baseline_m, graph.values, frame)
    reprojections["landmark"] = graph.add_landmarks(seen.ids[new], points, frame)
    graph.reprojections = np.append(graph.reprojections, reprojections)
