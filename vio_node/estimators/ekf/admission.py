"""Chooses which features become landmarks, and puts them into the state."""

from __future__ import annotations

import numpy as np

from vio_node.estimators.ekf.observations import Observations
from vio_node.estimators.ekf.point_disparity import transfer
from vio_node.estimators.ekf.state import FREE, STEREO_ROTATION, FilterState, rows_of
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array, mahalanobis, squared_norm
from vio_node.geometry.pose import Pose

# χ² with three degrees of freedom, for a feature's last step against the camera's motion.
PROBATION_GATE = 12.0


class Admission:
    """A feature gets a slot once it has moved with the static world for a frame, which keeps moving objects out."""

    def __init__(self, baseline_m: float) -> None:
        self._baseline_m = baseline_m
        self._previous: Observations | None = None

    def __call__(self, state: FilterState, seen: Observations, R_stereo_used: Array, motion: Pose | None) -> None:
        """`motion` is the camera's T_old_new, or None where vision did not confirm it."""
        previous, self._previous = self._previous, seen
        free = np.flatnonzero(state.ids == FREE)
        waiting = seen.stereo.copy()
        rows, present = seen.find(state.ids)
        waiting[rows[present]] = False
        candidates = np.flatnonzero(waiting)
        if not len(free) or not len(candidates):
            return
        if motion is not None and previous is not None and len(previous.ids):
            before, known = previous.find(seen.ids[candidates])
            known &= previous.stereo[before]
            expected = transfer(previous.measured[before], motion, self._baseline_m)[0]
            noise = seen.covariance[candidates] + previous.covariance[before]
            steady = mahalanobis(seen.measured[candidates] - expected, noise) < PROBATION_GATE
            # With half the slots empty, waiting a frame costs more than it protects.
            starving = 2 * len(free) > len(state.ids)
            candidates = candidates[np.where(known, steady, starving)]
        if len(candidates) > len(free):
            worth = _worth(seen, candidates, seen.measured[rows[present], :2])
            candidates = candidates[np.argsort(-worth, kind="stable")[: len(free)]]
        if len(candidates):
            _insert(state, free[: len(candidates)], seen, candidates, R_stereo_used)


def _worth(seen: Observations, candidates: Array, held: Array) -> Array:
    """A sharp feature far from the others tells most. Depth does not count: far points fix the rotation."""
    points, covariance = seen.measured[candidates, :2], seen.covariance[candidates]
    gaps = squared_norm(points[:, None] - np.vstack([held, points]))
    # Of two candidates side by side, only the later one is crowded.
    gap = gaps.min(axis=1, initial=0.1, where=np.tri(len(gaps), gaps.shape[1], len(held) - 1) > 0)
    return gap / (covariance[:, 0, 0] + covariance[:, 1, 1])


def _insert(state: FilterState, slots: Array, seen: Observations, rows: Array, R_stereo_used: Array) -> None:
    """A new landmark is its own measurement. Only its disparity is tied to the state, by the stereo rotation."""
    by_stereo = -seen.by_stereo_rotation[rows, 0]
    change = state.R_stereo @ R_stereo_used.T - rotations.IDENTITY
    state.ids[slots], state.landmarks[slots] = seen.ids[rows], seen.measured[rows]
    state.landmarks[slots, 2] += by_stereo @ change[(2, 0, 1), (1, 2, 0)]
    disparities = rows_of(slots)[2::3]
    cross = by_stereo @ state.P[STEREO_ROTATION]
    cross[:, disparities] = cross[:, STEREO_ROTATION] @ by_stereo.T
    state.P[disparities], state.P[:, disparities] = cross, cross.T
    state.landmark_blocks[slots] += seen.covariance[rows]
