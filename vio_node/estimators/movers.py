"""Each track's record: for how long it has moved with the static world, and whether it has ever moved by itself."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vio_node.estimators.ekf import landmarks_compiled
from vio_node.estimators.ekf.point_disparity import transfer
from vio_node.estimators.observations import Observations
from vio_node.geometry.arrays import Array, sandwich, squared_norm
from vio_node.geometry.chi2 import chi2_gate
from vio_node.geometry.pose import Pose
from vio_node.kernels import doubles

STILL_GATE = chi2_gate(3, 0.9999)
# A track is compared with where it was up to this many frames ago. A slow mover passes one frame's gate, but not that.
MAX_SPAN = 12
# A lens that is not yet refined makes a static feature miss by this share of its way through the image.
FLOW_ERROR = 0.005
# One that has moved, or lies beside one that does, must keep still for this many frames before it is believed:
# once for each time that it has moved, up to the second figure.
PAROLE_FRAMES = 6
MAX_STRIKES = 3
# Two features are neighbours within this distance in normalised coordinates, and this ratio of their depths.
NEIGHBOURHOOD = 0.25
NEIGHBOUR_DEPTH_RATIO = 1.3
# One moving neighbour may be a false corner. This many are a moving thing.
MOVING_NEIGHBOURS = 2


@dataclass(frozen=True)
class Verdicts:
    """One row for each of a frame's features."""

    judged: Array  # it could be compared with an earlier frame
    moving: Array  # and was not where a static point would be
    still_frames: Array  # for how many frames it has been
    strikes: Array  # how often it has moved
    suspect: Array  # its neighbours move, or there is time to doubt every track

    @property
    def trusted(self) -> Array:
        """The mask of the features whose record is good enough for a landmark."""
        return self.still_frames >= np.maximum(
            PAROLE_FRAMES * np.where(self.suspect, np.maximum(self.strikes, 1), self.strikes), 1
        )

    @property
    def likely_static(self) -> Array:
        """The trusted ones, and those without a record if most of the others are still."""
        return self.trusted | (~self.judged & (self.strikes == 0) & ~self.suspect & self._mostly_still)

    @property
    def plausible(self) -> Array:
        """The same, and those that were off only once. That is good enough for an estimator with a robust loss."""
        return self.trusted | (~self.moving & (self.strikes <= 1) & ~self.suspect & self._mostly_still)

    @property
    def _mostly_still(self) -> bool:
        return bool(np.count_nonzero(self.moving) <= np.count_nonzero(self.still_frames))


class TrackRecords:
    """Carries an earlier sighting of every track along with the camera, and compares each new one with it."""

    def __init__(self, baseline_m: float) -> None:
        self._baseline_m = baseline_m
        self._previous: Observations | None = None
        self._anchors = np.zeros((0, 3))
        self._covariances = np.zeros((0, 3, 3))
        self._spans = np.zeros(0, int)  # frames since each anchor was set; -1 if it has no disparity
        self._still_frames = np.zeros(0, int)
        self._strikes = np.zeros(0, int)

    def judge(
        self, seen: Observations, T_old_new: Pose, step_covariance: Array, rejected: Array, standing: bool
    ) -> Verdicts:
        """Take a frame, and the camera's motion since the last one with its covariance (6, 6).

        `rejected` marks the features that the estimator has already found to be off. A rig that is `standing` needs no
        new landmarks soon, so it can afford to suspect every track.
        """
        count = len(seen.ids)
        anchors = seen.measured.copy()
        covariances = seen.covariance.copy()
        spans = np.where(seen.stereo, 0, -1)
        still_frames = np.zeros(count, int)
        strikes = np.zeros(count, int)
        judged = np.zeros(count, bool)
        moving = rejected.copy()
        if count and self._previous is not None and len(self._previous.ids):
            before, known = self._previous.find(seen.ids)
            strikes = np.where(known, self._strikes[before], 0)
            judged = known & (self._spans[before] >= 0)
            expected, spread = self._carried(before, seen, T_old_new, step_covariance)
            errors = seen.measured - expected
            errors[:, :2] -= seen.by_disparity * expected[:, 2:]
            errors[~seen.stereo, 2] = 0.0
            moving |= judged & (landmarks_compiled.chi2_of(errors, spread + seen.covariance) > STILL_GATE)
            still = judged & ~moving
            still_frames = np.where(still, self._still_frames[before] + 1, 0)
            kept = still & ((self._spans[before] < MAX_SPAN) | ~seen.stereo)
            anchors[kept] = expected[kept]
            covariances[kept] = spread[kept]
            spans[kept] = self._spans[before[kept]] + 1

        self._previous = seen
        self._anchors = anchors
        self._covariances = covariances
        self._spans = spans
        self._still_frames = still_frames
        self._strikes = np.minimum(strikes + moving, MAX_STRIKES)
        suspect = _beside(seen, moving | ((self._strikes > 1) & (still_frames < PAROLE_FRAMES))) | standing
        return Verdicts(judged, moving, still_frames, self._strikes, suspect)

    @property
    def struck_share(self) -> float:
        """The share of the last frame's tracks that have ever moved."""
        return np.count_nonzero(self._strikes) / max(len(self._strikes), 1)

    def shift(self, change: Array) -> None:
        """Move the anchors (n, 3) of the last frame's features, as a refined calibration moves the features."""
        self._anchors += change

    def proven(self, ids: Array) -> Array:
        """The mask of the ids whose tracks had kept still for a good while at the last frame."""
        if self._previous is None or not len(self._previous.ids):
            return np.zeros(len(ids), bool)
        rows, known = self._previous.find(ids)
        return known & (self._still_frames[rows] >= PAROLE_FRAMES)

    def _carried(
        self, before: Array, seen: Observations, T_old_new: Pose, step_covariance: Array
    ) -> tuple[Array, Array]:
        """The anchors in these rows as the new camera would see them, and their covariances."""
        anchors = self._anchors[before]
        covariances = self._covariances[before]
        # The steps' errors are mostly one error of the velocity, so after n steps they have n² times the variance.
        factors = 2.0 * np.maximum(self._spans[before], 0) + 1
        spread = np.zeros((len(before), 3, 3))
        spread[:, :2, :2] = seen.covariance[:, :2, :2] * seen.slide[:, None, None]
        if landmarks_compiled.LIBRARY is not None:
            carried = np.empty((len(before), 3))
            move = landmarks_compiled.move_of(T_old_new, self._baseline_m)
            errors = doubles(covariances), doubles(step_covariance), factors, FLOW_ERROR
            landmarks_compiled.LIBRARY("carry", *move, doubles(anchors), *errors, carried, spread)
            return carried, spread
        moved = transfer(anchors, T_old_new, self._baseline_m)
        spread += sandwich(moved.by_point, covariances)
        spread += sandwich(moved.by_pose, step_covariance) * factors[:, None, None]
        flow_variances = FLOW_ERROR**2 * squared_norm(moved.value[:, :2] - anchors[:, :2]) * factors
        spread[:, :2, :2] += flow_variances[:, None, None] * np.eye(2)
        return moved.value, spread


def _beside(seen: Observations, moving: Array) -> Array:
    """The mask of the features that seem to lie on the same thing as those that are moving."""
    movers = seen.measured[moving & seen.stereo]
    if len(movers) < MOVING_NEIGHBOURS:
        return np.zeros(len(moving), bool)
    near = squared_norm(seen.measured[:, None, :2] - movers[:, :2]) < NEIGHBOURHOOD**2
    disparities = seen.measured[:, 2:]
    near &= disparities < NEIGHBOUR_DEPTH_RATIO * movers[:, 2]
    near &= movers[:, 2] < NEIGHBOUR_DEPTH_RATIO * disparities
    return np.count_nonzero(near, axis=1) >= MOVING_NEIGHBOURS
