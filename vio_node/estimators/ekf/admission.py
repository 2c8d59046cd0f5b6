"""Chooses which features become landmarks, and puts them into the state."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vio_node.estimators.ekf.mechanisation import Mechanisation, chained
from vio_node.estimators.ekf.point_disparity import has_position
from vio_node.estimators.ekf.scale import carry_scale_error, scale_error
from vio_node.estimators.ekf.state import FREE_SLOT, FilterState
from vio_node.estimators.ekf.triangulation import Triangulator
from vio_node.estimators.ekf.view import CorrectedView
from vio_node.estimators.movers import Verdicts
from vio_node.estimators.observations import Observations
from vio_node.geometry.arrays import Array, sandwich, squared_norm, traces
from vio_node.geometry.pose import Pose
from vio_node.geometry.rotations import IDENTITY
from vio_node.settings import FilterSettings

# Without stereo, a new inverse depth has this σ relative to itself.
GUESSED_DEPTH_SPREAD = 1.0
# The same once motion has shown it. That is wider than its triangulation, whose last view is about to be used again.
TRIANGULATED_DEPTH_SPREAD = 0.3
MIN_DEPTHS_FOR_MEDIAN = 10
# A feature this far from all others has the view to itself: a squared distance in normalised coordinates.
UNCROWDED = 0.1
_RIGHT_TO_LEFT = np.array([[1.0, 0.0, 1.0], [0.0, 1.0, 0.0], [0.0, 0.0, 1.0]])


@dataclass(frozen=True)
class _Applicants:
    """The landmark that each of a frame's features would start as."""

    measured: Array  # (n, 3): x, y and disparity in the left camera
    covariance: Array  # (n, 3, 3)
    ready: Array  # (n,): whether it is good enough to start from


class Admission:
    """A feature gets a slot once it has moved with the static world for a frame, which keeps moving objects out."""

    def __init__(
        self, model: Mechanisation, settings: FilterSettings, inverse_depths: dict[int, float], has_depth: bool
    ) -> None:
        self._has_depth = has_depth
        self._model = model
        self._triangulator = Triangulator(inverse_depths) if settings.triangulate else None
        self._hold_scale = settings.hold_scale
        self._usual_inverse_depth = 1 / settings.first_depth_m

    def admit(self, state: FilterState, view: CorrectedView, verdicts: Verdicts, allowance: int) -> None:
        """Fill a settled state's free slots, until the head that is looking holds `allowance` of them."""
        seen = view.seen
        rows, present = seen.find(state.own_ids)
        held = rows[present]
        free = np.flatnonzero(state.ids == FREE_SLOT)[: max(allowance - len(held), 0)]
        # With half the slots empty, waiting costs more than it protects.
        starving = 2 * len(free) > allowance
        if seen.stereo.any() and self._has_depth:
            applicants = self._with_depth(state, seen, verdicts, starving)
        elif seen.stereo.any():
            applicants = self._with_stereo(seen, verdicts, starving)
        else:
            applicants = self._without_stereo(state, seen, starving)
        applicants.ready[held] = False
        chosen = np.flatnonzero(applicants.ready)
        if len(chosen) > len(free):
            worth = _worth(seen, chosen, seen.measured[held, :2])
            chosen = chosen[np.argsort(-worth, kind="stable")[: len(free)]]
        if not len(chosen) or len(free) < self._model.batch:
            return
        slots = free[: len(chosen)]
        state.ids[slots] = seen.ids[chosen]
        state.owners[slots] = state.looking
        measured = applicants.measured[chosen]
        change = view.recalibrated(state)[chosen]
        change[~seen.stereo[chosen], 2] = 0.0
        measured += change
        by_calibration = view.by_calibration(state, chosen, measured)
        by_calibration[~seen.stereo[chosen], 2] = 0.0
        self._insert(state, slots, measured, applicants.covariance[chosen], by_calibration)
        self._model.note_admitted(state, len(slots))

    def _with_stereo(self, seen: Observations, verdicts: Verdicts, starving: bool) -> _Applicants:
        ready = seen.stereo & (verdicts.likely_static if starving else verdicts.trusted)
        if self._model.form.finite:
            ready &= has_position(seen.measured, seen.covariance)
        return _Applicants(seen.measured, seen.covariance, ready)

    def _with_depth(self, state: FilterState, seen: Observations, verdicts: Verdicts, starving: bool) -> _Applicants:
        """A depth camera leaves out much that makes a good landmark, such as all that is far. Motion places that."""
        sensed = self._with_stereo(seen, verdicts, starving)
        moved = self._without_stereo(state, seen, starving)
        return _Applicants(
            np.where(seen.stereo[:, None], sensed.measured, moved.measured),
            np.where(seen.stereo[:, None, None], sensed.covariance, moved.covariance),
            np.where(seen.stereo, sensed.ready, moved.ready & (verdicts.strikes == 0)),
        )

    def _without_stereo(self, state: FilterState, seen: Observations, starving: bool) -> _Applicants:
        """The disparity is triangulated from the camera's motion, or guessed."""
        baseline_m = self._model.baseline_m
        inverse_depths = np.full(len(seen.ids), self._usual_inverse_depth)
        known = np.zeros(len(seen.ids), bool)
        ready = np.ones(len(seen.ids), bool)
        if self._triangulator and len(seen.ids):
            T_left_seeing = Pose(IDENTITY, np.array([baseline_m if seen.from_right else 0.0, 0.0, 0.0]))
            T_world_camera = self._model.settled_imu_motion(state).T_world_imu @ state.T_imu_camera @ T_left_seeing
            found = self._triangulator.triangulate(seen, T_world_camera, self._usual_inverse_depth)
            inverse_depths = found.inverse_depths
            known = found.known
            trusted = found.known & found.static
            if np.count_nonzero(trusted) >= MIN_DEPTHS_FOR_MEDIAN:
                self._usual_inverse_depth = float(np.median(inverse_depths[trusted]))
            ready = trusted | starving
        measured = seen.measured.copy()
        measured[:, 2] = baseline_m * inverse_depths
        spread = np.where(known, TRIANGULATED_DEPTH_SPREAD, GUESSED_DEPTH_SPREAD)
        covariance = seen.covariance.copy()
        covariance[:, 2, 2] = (spread * baseline_m * np.maximum(inverse_depths, self._usual_inverse_depth)) ** 2
        if seen.from_right:
            return _Applicants(measured @ _RIGHT_TO_LEFT.T, sandwich(_RIGHT_TO_LEFT, covariance), ready)
        return _Applicants(measured, covariance, ready)

    def _insert(
        self, state: FilterState, slots: Array, measured: Array, covariance: Array, by_calibration: Array
    ) -> None:
        """A new landmark is tied to the state by the camera's pose, and by the calibration that corrected it."""
        model = self._model
        camera = model.settled_camera(state)
        scale_row = scale_error(state, model) if self._hold_scale and not by_calibration[:, 2].any() else None
        created = model.form.create(measured, camera.pose, model.baseline_m)
        state.landmarks[slots] = created.value
        jacobian = chained(state, created, camera)
        by_disparity = jacobian.own[..., 2]
        jacobian.shared[:] += jacobian.own @ by_calibration
        rows = state.rows_of(slots)
        by_shared = jacobian.shared.reshape(len(rows), -1)
        cross = by_shared @ state.P[state.shared.rows]
        cross[:, rows] = cross[:, state.shared.rows] @ by_shared.T
        state.P[rows] = cross
        state.P[:, rows] = cross.T
        state.landmark_covariances[slots] += sandwich(jacobian.own, covariance)
        if scale_row is not None:
            # A guessed depth is in the filter's own scale, and shares its error.
            change = np.zeros(state.size)
            change[rows] = (by_disparity * -measured[:, 2:]).ravel()
            carry_scale_error(state, change, scale_row)


def _worth(seen: Observations, chosen: Array, held_points: Array) -> Array:
    """A sharp feature far from the others tells most. Depth does not count: far points fix the rotation."""
    points = seen.measured[chosen, :2]
    gaps = squared_norm(points[:, None] - np.vstack([held_points, points]))
    # Of two candidates side by side, only the later one is crowded.
    earlier = np.tri(len(points), gaps.shape[1], len(held_points) - 1, dtype=bool)
    gap = gaps.min(axis=1, initial=UNCROWDED, where=earlier)
    return gap / traces(seen.covariance[chosen, :2, :2])
