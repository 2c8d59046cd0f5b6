"""Chooses which features become landmarks, and puts them into the state."""

from __future__ import annotations

import numpy as np

from vio_node.estimators.ekf.mechanisation import Mechanisation, chained
from vio_node.estimators.ekf.point_disparity import transfer
from vio_node.estimators.ekf.ranging import Ranger
from vio_node.estimators.ekf.scale import follow, scale_error
from vio_node.estimators.ekf.state import FREE, SHARED, STEREO_COLUMNS, FilterState
from vio_node.estimators.observations import Observations
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array, mahalanobis, sandwich, squared_norm
from vio_node.geometry.pose import Pose
from vio_node.settings import FilterSettings

# χ² with three degrees of freedom, for a feature's last step against the camera's motion.
PROBATION_GATE = 12.0
# Without stereo, a new inverse depth has this σ relative to itself, or the second once motion has shown it.
# That is wider than its triangulation, whose last view is about to be used again.
DEPTH_SPREAD, KNOWN_SPREAD = 1.0, 0.3
_RIGHT_TO_LEFT = np.array([[1.0, 0.0, 1.0], [0.0, 1.0, 0.0], [0.0, 0.0, 1.0]])


class Admission:
    """A feature gets a slot once it has moved with the static world for a frame, which keeps moving objects out."""

    def __init__(self, model: Mechanisation, settings: FilterSettings, known: dict[int, float]) -> None:
        self._model, self._triangulate = model, settings.triangulate
        self._hold_scale = settings.hold_scale
        self._previous: Observations | None = None
        self._ranger, self._usual = Ranger(known), 1 / settings.first_depth_m

    def __call__(self, state: FilterState, seen: Observations, R_stereo_used: Array, motion: Pose | None) -> None:
        """`motion` is the camera's T_old_new, or None where vision did not confirm it."""
        previous, self._previous = self._previous, seen
        free, (rows, present) = np.flatnonzero(state.ids == FREE), seen.find(state.ids)
        # With half the slots empty, waiting costs more than it protects.
        starving = 2 * len(free) > len(state.ids)
        if seen.stereo.any():
            measured, covariance, waiting = seen.measured, seen.covariance, seen.stereo.copy()
            if self._model.form.finite:
                waiting &= measured[:, 2] > 3 * np.sqrt(covariance[:, 2, 2])
        else:
            measured, covariance, waiting = self._without_stereo(state, seen, starving)
        waiting[rows[present]] = False
        candidates = np.flatnonzero(waiting)
        if not len(free) or not len(candidates):
            return
        if motion is not None and previous is not None and len(previous.ids) and seen.stereo.any():
            before, known = previous.find(seen.ids[candidates])
            known &= previous.stereo[before]
            expected = transfer(previous.measured[before], motion, self._model.baseline_m)[0]
            noise = covariance[candidates] + previous.covariance[before]
            steady = mahalanobis(measured[candidates] - expected, noise) < PROBATION_GATE
            candidates = candidates[np.where(known, steady, starving)]
        if len(candidates) > len(free):
            worth = _worth(seen, candidates, seen.measured[rows[present], :2])
            candidates = candidates[np.argsort(-worth, kind="stable")[: len(free)]]
        if len(candidates):
            slots, measured = free[: len(candidates)], measured[candidates]
            state.ids[slots] = seen.ids[candidates]
            by_stereo = -seen.by_stereo_rotation[candidates, 0] * seen.stereo[candidates, None]
            change = state.R_stereo @ R_stereo_used.T - rotations.IDENTITY
            measured[:, 2] += by_stereo @ change[(2, 0, 1), (1, 2, 0)]
            self._insert(state, slots, measured, covariance[candidates], by_stereo)

    def _without_stereo(self, state: FilterState, seen: Observations, starving: bool) -> tuple[Array, Array, Array]:
        """Measurements with a guessed disparity, their covariances, and which of them may enter."""
        model, nearness, waiting = self._model, np.full(len(seen.ids), self._usual), np.ones(len(seen.ids), bool)
        known = ~waiting
        if self._triangulate and len(seen.ids):
            eye = Pose(rotations.IDENTITY, np.array([model.baseline_m * seen.from_right, 0.0, 0.0]))
            nearness, known, waiting = self._ranger(
                seen, model.navigation(state)[0] @ state.T_imu_camera @ eye, self._usual
            )
            if np.count_nonzero(known & waiting) >= 10:
                self._usual = float(np.median(nearness[known & waiting]))
            waiting = waiting & known | starving
        measured, covariance = seen.measured.copy(), seen.covariance.copy()
        measured[:, 2] = model.baseline_m * nearness
        covariance[:, 2, 2] = (
            np.where(known, KNOWN_SPREAD, DEPTH_SPREAD) * model.baseline_m * np.maximum(nearness, self._usual)
        ) ** 2
        if seen.from_right:
            measured, covariance = measured @ _RIGHT_TO_LEFT.T, sandwich(_RIGHT_TO_LEFT, covariance)
        return measured, covariance, waiting

    def _insert(self, state: FilterState, slots: Array, measured: Array, covariance: Array, by_stereo: Array) -> None:
        """A new landmark is tied to the state by the camera's pose, and by the stereo rotation in its disparity."""
        model, rows = self._model, state.rows_of(slots)
        camera, by_shared = model.settled_camera(state)
        row = scale_error(state, model) if self._hold_scale and not by_stereo.any() else None
        state.landmarks[slots], jacobian = chained(model.form.create(measured, camera, model.baseline_m), by_shared)
        jacobian.shared[..., STEREO_COLUMNS] = jacobian.own[..., 2:] * by_stereo[:, None]
        shared = jacobian.shared.reshape(len(rows), -1)
        cross = shared @ state.P[SHARED]
        cross[:, rows] = cross[:, SHARED] @ shared.T
        state.P[rows], state.P[:, rows] = cross, cross.T
        state.landmark_blocks[slots] += sandwich(jacobian.own, covariance)
        if row is not None:
            # A guessed depth is in the filter's own scale, and shares its error.
            change = np.zeros(len(state.x))
            change[rows] = (jacobian.own[..., 2] * -measured[:, 2:]).ravel()
            follow(state, change, row)


def _worth(seen: Observations, candidates: Array, held: Array) -> Array:
    """A sharp feature far from the others tells most. Depth does not count: far points fix the rotation."""
    points, covariance = seen.measured[candidates, :2], seen.covariance[candidates]
    gaps = squared_norm(points[:, None] - np.vstack([held, points]))
    # Of two candidates side by side, only the later one is crowded.
    gap = gaps.min(axis=1, initial=0.1, where=np.tri(len(gaps), gaps.shape[1], len(held) - 1) > 0)
    return gap / (covariance[:, 0, 0] + covariance[:, 1, 1])
