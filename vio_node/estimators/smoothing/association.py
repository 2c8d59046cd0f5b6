"""Joins a frame's features to the graph's landmarks, and starts new ones."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from vio_node.estimators.observations import Observations
from vio_node.estimators.smoothing.graph import Graph
from vio_node.estimators.smoothing.reprojection import views_of
from vio_node.estimators.smoothing.values import STEREO_ROTATION
from vio_node.geometry.arrays import Array, apply, sandwich, transposed
from vio_node.geometry.rotations import IDENTITY

ENDED = -1  # in place of a feature's id
# Without stereo, a new landmark gets the usual inverse depth with this σ relative to it. That only keeps the scene
# from shrinking to nothing while the IMU has not yet shown its size.
DEPTH_SPREAD = 15.0
# The prediction leaves out the errors of the last pose and of the calibration.
SLACK = 4.0


class Candidates:
    """The newest frame's views of landmarks that the graph has, under the pose that the IMU predicts.

    `rows` are their features. `covariances` are the landmarks' own.
    """

    def __init__(self, graph: Graph, seen: Observations, covariances: Array) -> None:
        rows, present = seen.find(graph.landmarks["id"])
        self.rows, self._graph = rows[present], graph
        self.views = views_of(seen, len(graph.frames) - 1)[self.rows]
        self.views["landmark"] = np.flatnonzero(present)
        seen_as = graph.reproject(self.views)
        terms = seen_as.terms(seen_as.residuals, np.full(len(self.rows), graph.noise_scale**-0.5))
        self._residuals, self._by_pose = terms.residuals, terms.jacobians[..., 9:15]
        self._gain = covariances[present] @ transposed(terms.by_landmark)
        self._own = terms.by_landmark @ self._gain + IDENTITY

    def distances(self, pose_covariances: Array) -> Array:
        """χ² of each against the prediction."""
        self._pull = np.linalg.solve(
            SLACK * self._own + sandwich(self._by_pose, pose_covariances), self._residuals[..., None]
        )[..., 0]
        return np.einsum("ni,ni->n", self._pull, self._residuals)

    def misfit(self, passed: Array) -> float:
        """The median χ² that the pose has to explain."""
        pull = np.linalg.solve(self._own[passed], self._residuals[passed, :, None])[..., 0]
        return float(np.median(np.einsum("ni,ni->n", pull, self._residuals[passed]))) if passed.any() else 0.0

    def accept(self, passed: Array) -> None:
        """The others end their landmarks. Those without stereo get the depth that this view suggests."""
        graph, landmarks = self._graph, self.views["landmark"]
        graph.landmarks["id"][landmarks[~passed]] = ENDED
        graph.views = np.append(graph.views, self.views[passed])
        vague = passed & (self.views["root"][:, 2, 2] == 0) & ~graph.landmarks["kept"][landmarks]
        if vague.any():
            points, steps = graph.values.points.copy(), -SLACK * apply(self._gain[vague], self._pull[vague])
            points[landmarks[vague]] = graph.form.plus(points[landmarks[vague]], steps)
            graph.values = replace(graph.values, points=points)


def start_landmarks(graph: Graph, seen: Observations, frame: int, usual_nearness: float) -> None:
    """For the features that have none."""
    new = ~np.isin(seen.ids, graph.landmarks["id"]) & (seen.stereo | ~seen.stereo.any())
    views, guessed = views_of(seen, frame)[new], ~seen.stereo[new]
    views["measured"][guessed, 2] = disparity = graph.baseline_m * usual_nearness
    views["root"][guessed, 2, 2] = 1 / (DEPTH_SPREAD * disparity)
    x, y, disparities = views["measured"].T
    disparities = disparities - views["by_stereo"] @ graph.values.shared[STEREO_ROTATION]
    points = np.column_stack([x + views["from_right"] * disparities, y])
    points = graph.form.create(points, disparities / graph.baseline_m, graph.values, frame)
    views["landmark"] = graph.add_landmarks(seen.ids[new], points, frame)
    graph.views = np.append(graph.views, views)
