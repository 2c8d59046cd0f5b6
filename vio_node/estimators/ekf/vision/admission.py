"""Chooses which features become landmarks, and puts them into the state."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vio_node.estimators.ekf.landmarks.point_disparity import has_position
from vio_node.estimators.ekf.mechanisation import Mechanisation, chained
from vio_node.estimators.ekf.state import FREE_SLOT, FilterState
from vio_node.estimators.ekf.vision.scale import carry_scale_error, scale_error
from vio_node.estimators.ekf.vision.view import CorrectedView
from vio_node.estimators.vision.movers import TRIANGULATED_SPREAD, TrackClasses, TrackRecords
from vio_node.estimators.vision.observations import Observations
from vio_node.geometry.arrays import Array, sandwich, squared_norm, traces
from vio_node.geometry.rig import Rig
from vio_node.settings import FilterSettings

# A feature this far from all others has the view to itself: a squared distance in normalised coordinates.
UNCROWDED = 0.1


@dataclass(frozen=True)
class _Applicants:
    """The landmark that each of a frame's features would start as."""

    measured: Array  # (n, 3): x, y and disparity in the left camera
    covariance: Array  # (n, 3, 3)
    ready: Array  # (n,): whether it is good enough to start from


class Admission:
    """A feature gets a slot once it has a record that speaks for a static point, which keeps moving objects out."""

    def __init__(self, model: Mechanisation, records: TrackRecords, settings: FilterSettings, rig: Rig) -> None:
        self._records = records
        self._rig = rig
        self._model = model
        self._triangulate = settings.triangulate
        self._hold_scale = settings.hold_scale

    def admit(
        self, state: FilterState, view: CorrectedView, classes: TrackClasses, recalibrated: Array, allowance: int
    ) -> None:
        """Fill a settled state's free slots, until this camera holds `allowance` of them.

        `recalibrated` (n, 3) is how far the frame's own update of the calibration has moved the features.
        """
        seen = view.seen
        rows, present = seen.find(state.ids_of(view.blocks))
        in_state = rows[present]
        free = np.flatnonzero(state.ids == FREE_SLOT)[: max(allowance - len(in_state), 0)]
        # With half the slots empty, waiting costs more than it protects.
        starving = 2 * len(free) > allowance
        applicants = self._applicants(seen, classes, starving)
        applicants.ready[in_state] = False
        chosen = np.flatnonzero(applicants.ready)
        if len(chosen) > len(free):
            worth = _worth(seen, chosen, seen.measured[in_state, :2])
            chosen = chosen[np.argsort(-worth, kind="stable")[: len(free)]]
        if not len(chosen) or len(free) < self._model.batch:
            return
        slots = free[: len(chosen)]
        state.ids[slots] = seen.ids[chosen]
        state.owners[slots] = view.blocks.number
        measured = applicants.measured[chosen] + recalibrated[chosen]
        by_calibration = view.by_calibration(chosen, measured)
        by_calibration[~seen.stereo[chosen], 2] = 0.0
        self._insert(state, slots, measured, applicants.covariance[chosen], by_calibration)
        self._model.note_admitted(state, len(slots))

    def _applicants(self, seen: Observations, classes: TrackClasses, starving: bool) -> _Applicants:
        ready = classes.likely_static if starving else classes.trusted
        disparities = classes.disparities
        if seen.stereo.any() and not self._rig.has_depth:
            ready = ready & seen.stereo
            if self._model.form.finite:
                ready &= has_position(seen.measured, seen.covariance)
            return _Applicants(seen.measured, seen.covariance, ready)
        guess, sigma = self._records.disparity_prior()
        variances = np.full(len(disparities), sigma**2)
        # A depth camera leaves out much that makes a good landmark, such as all that is far. Its sensed depths hold the
        # scale, so the others enter at once, as vague as they are.
        if not self._rig.has_depth and self._triangulate:
            least_variances = (TRIANGULATED_SPREAD * np.maximum(disparities, guess)) ** 2
            variances = np.maximum(classes.disparity_variances, least_variances)
            ready = ready & (starving | (classes.disparity_variances <= least_variances))
        elif not self._rig.has_depth:
            disparities = np.full(len(disparities), guess)
        if self._model.form.finite or not self._rig.has_depth:
            disparities = np.maximum(disparities, TRIANGULATED_SPREAD**2 * guess)
        measured = seen.measured.copy()
        covariance = seen.covariance.copy()
        measured[~seen.stereo, 2] = disparities[~seen.stereo]
        covariance[~seen.stereo, 2, 2] = variances[~seen.stereo]
        return _Applicants(*seen.in_left_camera(measured, covariance), ready)

    def _insert(
        self, state: FilterState, slots: Array, measured: Array, covariance: Array, by_calibration: Array
    ) -> None:
        """A new landmark is tied to the state by the camera's pose, and by the calibration that corrected it."""
        model = self._model
        camera = model.settled_camera(state)
        is_guessed = not (self._rig.has_depth or by_calibration[:, 2].any())
        scale_row = scale_error(state, model) if self._hold_scale and is_guessed else None
        created = model.form.create(measured, camera.pose, model.baseline_m)
        state.landmarks[slots] = created.value
        jacobian = chained(created, camera)
        by_disparity = jacobian.own[..., 2]
        jacobian.shared[:] += jacobian.own @ by_calibration
        rows = state.rows_of(slots)
        by_shared = jacobian.shared.reshape(len(rows), -1)
        cross = by_shared @ state.P[camera.shared.rows]
        cross[:, rows] = cross[:, camera.shared.rows] @ by_shared.T
        state.P[rows] = cross
        state.P[:, rows] = cross.T
        state.landmark_covariances[slots] += sandwich(jacobian.own, covariance)
        if scale_row is not None:
            # A guessed depth is in the filter's own scale, and shares its error.
            change = np.zeros(state.size)
            change[rows] = (by_disparity * -measured[:, 2:]).ravel()
            carry_scale_error(state, change, scale_row)


def _worth(seen: Observations, chosen: Array, state_points: Array) -> Array:
    """A sharp feature far from the others tells most. Depth does not count: far points fix the rotation."""
    points = seen.measured[chosen, :2]
    gaps = squared_norm(points[:, None] - np.vstack([state_points, points]))
    # Of two candidates side by side, only the later one is crowded.
    earlier = np.tri(len(points), gaps.shape[1], len(state_points) - 1, dtype=bool)
    gap = gaps.min(axis=1, initial=UNCROWDED, where=earlier)
    return gap / traces(seen.covariance[chosen, :2, :2])
