"""Each track's probability of being static, from how it has followed the camera's motion.

Every track has a small Kalman filter of its own. A static point leaves white innovations there. One that walks, sways
or slides along an edge leaves them with a lasting mean, long before any one of them fails a gate. A sequential
likelihood ratio weighs the two, for each track and for its neighbours together.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vio_node.estimators.ekf.landmarks_compiled import chi2_of
from vio_node.estimators.ekf.point_disparity import transfer
from vio_node.estimators.observations import Observations
from vio_node.geometry.arrays import Array, apply, sandwich, squared_norm
from vio_node.geometry.chi2 import chi2_gate
from vio_node.geometry.pose import Pose

# The evidence of a frame fades over this time.
MEMORY_S = 1.0
PRIOR_LOG_ODDS = 1.0  # of being static
# Past this χ² a track has jumped: its filter starts again, and the innovation counts as if it had this χ².
JUMP_GATE = chi2_gate(3, 0.999)
# Neighbours lie within this share of their depth of each other.
NEIGHBOURHOOD = 0.3
XV=1.0
XN=0.0
XA=0.0

@dataclass(frozen=True)
class Verdicts:
    """One row for each of a frame's features."""

    log_odds: Array  # of being static
    static_s: Array  # for how long that has been the likelier; zero for a new track
    disparities: Array  # as its whole record has them, from stereo or from motion
    disparity_variances: Array

    @property
    def moving(self) -> Array:
        """The mask of the features that more likely move than not."""
        return self.log_odds < 0

    @property
    def trusted(self) -> Array:
        """The mask of the features whose record speaks for a static point."""
        return (self.static_s > 0) & (self.log_odds > PRIOR_LOG_ODDS+XA)

    @property
    def proven(self) -> Array:
        """The mask of those whose record is long enough to have shown a slow mover too."""
        return self.trusted & (self.static_s > MEMORY_S / 2)

    @property
    def likely_static(self) -> Array:
        """The trusted features, and if those outnumber the moving ones, all that are not known to move."""
        mostly_static = np.count_nonzero(self.moving) <= np.count_nonzero(self.trusted)
        return ~self.moving if mostly_static else self.trusted


@dataclass(frozen=True)
class _Records:
    """One row for each track."""

    points: Array  # (n, 3): x, y and disparity in the latest camera
    covariances: Array  # (n, 3, 3)
    pulls: Array  # (n, 3): the fading sum of the innovations, each weighted by its information
    information: Array  # (n, 3, 3): the covariance of that sum, for a static point
    static_s: Array  # (n,)


class TrackRecords:
    """Carries every track along with the camera, and compares each new observation with it."""

    def __init__(self, baseline_m: float, first_depth_m: float, given) -> None:
        self._given = given
        self.usual_disparity = baseline_m / first_depth_m
        self._baseline_m = baseline_m
        self._previous: Observations | None = None
        self._records: _Records | None = None
        self._proven_ids = np.empty(0, np.int64)

    def judge(self, seen: Observations, T_old_new: Pose, step_covariance: Array, elapsed_s: float) -> Verdicts:
        """Take a frame, and the camera's motion since the last one with its covariance (6, 6)."""
        count = len(seen.ids)
        points = seen.measured.copy()
        noise = seen.covariance.copy()
        points[~seen.stereo, 2] = self.usual_disparity
        noise[~seen.stereo, 2, 2] = self.usual_disparity**2
        if self._given:
            given = np.array([self._given.get(key, np.nan) for key in seen.ids.tolist()]) * self._baseline_m
            placed = np.isfinite(given) & ~seen.stereo
            points[placed, 2] = given[placed]
            noise[placed, 2, 2] = (.3 * np.maximum(given[placed], self.usual_disparity)) ** 2
            self._given = {}
        to_left = np.zeros_like(noise) + np.eye(3)
        to_left[:, :2, 2] = -seen.by_disparity
        records = _Records(apply(to_left, points), sandwich(to_left, noise), np.zeros((count, 3)), np.zeros((count, 3, 3)), np.zeros(count))
        if self._previous is not None and self._records is not None:
            before, known = self._previous.find(seen.ids)
            rows = np.flatnonzero(known)
            before = before[rows]
            old = self._records
            moved = transfer(old.points[before], T_old_new, self._baseline_m)
            P = sandwich(moved.by_point, old.covariances[before])
            P += sandwich(moved.by_pose, step_covariance)
            P = (P + P.transpose(0,2,1))/2
            P[:, :2, :2] += noise[rows, :2, :2] * seen.slide[rows, None, None]
            H = np.zeros_like(P) + np.eye(3)
            H[:, :2, 2] = seen.by_disparity[rows]
            H[:, 2, 2] = seen.stereo[rows]
            innovations = points[rows] - apply(H, moved.value)
            innovations[~seen.stereo[rows], 2] = 0.0
            HP = H @ P
            weights = np.linalg.inv(HP @ H.transpose(0, 2, 1) + noise[rows])
            pulls = apply(weights, innovations)
            chi2 = (pulls * innovations).sum(axis=1)
            steady = chi2 < JUMP_GATE
            records.points[rows[steady]] = (moved.value + apply(HP.transpose(0, 2, 1), pulls))[steady]
            records.covariances[rows[steady]] = (P - sandwich(HP.transpose(0, 2, 1), weights))[steady]
            fading = np.exp(-elapsed_s / MEMORY_S)
            weights[~seen.stereo[rows],2,2]=0
            records.pulls[rows] = fading * old.pulls[before] + pulls / np.sqrt(np.maximum(chi2 / JUMP_GATE, 1))[:, None]
            records.information[rows] = fading**2 * old.information[before] + weights
            records.static_s[rows] = old.static_s[before] + elapsed_s
        log_odds = PRIOR_LOG_ODDS - _log_ratio(records.pulls, records.information, noise*XV)
        if XN:
            near = _neighbours(records.points)
            together = (near @ records.information.reshape(-1, 9)).reshape(-1, 3, 3)
            log_odds -= XN*np.maximum(_log_ratio(near @ records.pulls, together, noise*XV), 0.0)
        records.static_s[log_odds < 0] = 0.0
        verdicts = Verdicts(log_odds, records.static_s, records.points[:, 2], records.covariances[:, 2, 2])
        if np.count_nonzero(verdicts.trusted) >= 12:
            self.usual_disparity = max(float(np.median(records.points[verdicts.trusted, 2])), 1e-3)
        self._previous = seen
        self._records = records
        self._proven_ids = seen.ids[verdicts.proven]
        return verdicts

    def forget(self) -> None:
        """Start every record again."""
        self._records = None

    def shift(self, change: Array) -> None:
        """Move the last frame's features by (n, 3), as a refined calibration does."""
        if self._records is not None:
            self._records.points[:] += change

    def proven(self, ids: Array) -> Array:
        """The mask of the ids whose tracks were `proven` at the last frame."""
        return np.isin(ids, self._proven_ids)


def _log_ratio(pulls: Array, information: Array, mean_covariance: Array) -> Array:
    """The log likelihood (n,) of innovations whose mean has this covariance (n, 3, 3), over that of white ones."""
    spread = np.eye(3) + mean_covariance @ information
    return (chi2_of(pulls, information + np.linalg.inv(mean_covariance)) - np.log(np.linalg.det(spread))) / 2


def _neighbours(points: Array) -> Array:
    """For measurements (n, 3), the matrix (n, n) that is 1 where two others may lie on one thing."""
    places = np.column_stack([points[:, :2], np.log(np.maximum(points[:, 2], 1e-3))])
    lengths = squared_norm(places)
    near = (lengths[:, None] + lengths - 2 * places @ places.T < NEIGHBOURHOOD**2).astype(float)
    np.fill_diagonal(near, 0.0)
    return near
