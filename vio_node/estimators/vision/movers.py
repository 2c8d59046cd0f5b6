"""Each track's probability of being static, from how it has followed the camera's motion.

Every track has a small Kalman filter of its own. A static point leaves white innovations there. One that walks, sways
or slides along an edge leaves them with a lasting mean, long before any one of them fails a gate. A sequential
likelihood ratio weighs the two. Without stereo, the same filter triangulates the point.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from vio_node.estimators.ekf.landmarks import compiled
from vio_node.estimators.ekf.landmarks.point_disparity import transfer
from vio_node.estimators.interface import MIN_CONSENSUS
from vio_node.estimators.vision.observations import Observations
from vio_node.geometry.arrays import Array, apply, dot, mahalanobis, sandwich, transposed
from vio_node.geometry.chi2 import GATE_PROBABILITY, chi2_gate
from vio_node.geometry.pose import Pose
from vio_node.geometry.rotations import IDENTITY
from vio_node.kernels import doubles

# The evidence of a frame fades over this time.
MEMORY_S = 1.0
PROOF_S = MEMORY_S / 2  # a record this long has shown a slow mover too
PRIOR_LOG_ODDS = 1.0  # of being static
# Past this χ² a track has jumped: its filter starts again, and the innovation counts as if it had this χ².
JUMP_GATE = chi2_gate(3, GATE_PROBABILITY)
# A disparity that motion has shown has this σ, as a share of itself. The views that showed it have been used already.
TRIANGULATED_SPREAD = 0.3
# What a depth camera does not sense is most likely past its range, but one σ reaches to the second figure.
UNSENSED_DEPTH_M = 10.0
NEAR_DEPTH_M = 2.0


@dataclass(frozen=True)
class TrackClasses:
    """One row for each of a frame's features."""

    log_odds: Array  # of being static
    static_s: Array  # for how long that has been the likelier; zero for a new track
    disparities: Array  # as the whole record has them, from stereo or from motion
    disparity_variances: Array

    @property
    def moving(self) -> Array:
        """The mask of the features that more likely move than not."""
        return self.log_odds < 0

    @property
    def trusted(self) -> Array:
        """The mask of the features whose record speaks for a static point."""
        return (self.static_s > 0) & (self.log_odds > PRIOR_LOG_ODDS)

    @property
    def proven(self) -> Array:
        """The mask of those whose record is long enough to have shown a slow mover too."""
        return self.trusted & (self.static_s > PROOF_S)

    @property
    def likely_static(self) -> Array:
        """All that are not known to move, if the trusted features outnumber the moving ones. Otherwise the trusted."""
        mostly_static = np.count_nonzero(self.moving) <= np.count_nonzero(self.trusted)
        return ~self.moving if mostly_static else self.trusted


@dataclass(frozen=True)
class _Records:
    """One row for each track."""

    ids: Array
    points: Array  # (n, 3): x, y and disparity in the latest left camera
    covariances: Array  # (n, 3, 3)
    pulls: Array  # (n, 3): the fading sum of the innovations, each weighted by its information
    information: Array  # (n, 3, 3): the covariance of that sum, for a static point
    static_s: Array  # (n,)

    def filters(self) -> tuple[Array, Array, Array, Array]:
        """The columns that the kernel reads and writes."""
        return self.points, self.covariances, self.pulls, self.information


@dataclass(frozen=True)
class _Step:
    """The camera's motion between two frames, and the share of the evidence that lasts over it."""

    T_old_new: Pose
    covariance: Array  # (6, 6)
    baseline_m: float
    fading: float


class TrackRecords:
    """Carries every track along with the camera, and compares each new observation with it.

    `inverse_depths` has those of features that an earlier estimator had placed, in 1/m by their ids.
    """

    def __init__(
        self, baseline_m: float, has_depth: bool, first_depth_m: float, inverse_depths: dict[int, float]
    ) -> None:
        self._has_depth = has_depth
        self._baseline_m = baseline_m
        self._given_inverse_depths = inverse_depths
        self._records: _Records | None = None
        self._proven_ids = np.empty(0, np.int64)
        self._barred_ids = np.empty(0, np.int64)
        self._usual_disparity = baseline_m / first_depth_m

    def disparity_prior(self) -> tuple[float, float]:
        """The disparity that is guessed for a feature without one, and its σ.

        With one camera that carries the scale on. Beside sensed depths it must say nothing about the scale.
        """
        if self._has_depth:
            return self._baseline_m / UNSENSED_DEPTH_M, self._baseline_m / NEAR_DEPTH_M
        return self._usual_disparity, self._usual_disparity

    def classify(self, seen: Observations, T_old_new: Pose, step_covariance: Array, elapsed_s: float) -> TrackClasses:
        """Take a frame, and the camera's motion since the last one with its covariance (6, 6)."""
        noise = seen.covariance.copy()
        noise[~seen.stereo, 2, 2] = self.disparity_prior()[1] ** 2
        records = self._begun(seen, noise)
        if self._records is not None:
            rows, known = seen.find(self._records.ids)
            before = np.flatnonzero(known)
            rows = rows[before]
            step = _Step(T_old_new, step_covariance, self._baseline_m, math.exp(-elapsed_s / MEMORY_S))
            _follow(self._records, before, step, seen, records, rows)
            records.static_s[rows] = self._records.static_s[before] + elapsed_s

        # The mover that is hard to tell is one whose innovations have a mean as small as their noise.
        log_odds = PRIOR_LOG_ODDS - _log_likelihood_ratio(records.pulls, records.information, noise)
        if len(self._barred_ids):
            log_odds[np.isin(seen.ids, self._barred_ids)] = -PRIOR_LOG_ODDS
            self._barred_ids = self._barred_ids[:0]
        records.static_s[log_odds < 0] = 0.0
        classes = TrackClasses(log_odds, records.static_s, records.points[:, 2], records.covariances[:, 2, 2])
        self._records = records
        self._proven_ids = seen.ids[classes.proven]
        ahead = classes.disparities[classes.trusted & (classes.disparities > 0)]
        if len(ahead) >= MIN_CONSENSUS:
            self._usual_disparity = float(np.sort(ahead)[len(ahead) // 2])
        return classes

    def forget(self) -> None:
        """Start every record again."""
        self._records = None

    def bar(self, ids: Array) -> None:
        """Take these tracks for movers at the next frame, whatever their records say."""
        self._barred_ids = ids

    def shift(self, change: Array) -> None:
        """Move the last frame's features by (n, 3), as a refined calibration does."""
        if self._records is not None:
            self._records.points[:] += change

    def proven(self, ids: Array) -> Array:
        """The mask of the ids whose tracks were `proven` at the last frame."""
        return self._proven_ids.searchsorted(ids) < self._proven_ids.searchsorted(ids, "right")

    def _begun(self, seen: Observations, noise: Array) -> _Records:
        """The records that the features would have if all were new. Without stereo, the disparity is a guess."""
        points = seen.measured.copy()
        covariances = noise.copy()
        points[~seen.stereo, 2] = self.disparity_prior()[0]
        if self._given_inverse_depths:
            given = np.array([self._given_inverse_depths.get(key, np.nan) for key in seen.ids.tolist()])
            placed = np.isfinite(given) & ~seen.stereo
            points[placed, 2] = self._baseline_m * given[placed]
            covariances[placed, 2, 2] = (TRIANGULATED_SPREAD * points[placed, 2]) ** 2
            self._given_inverse_depths = {}
        count = len(points)
        points, covariances = seen.in_left_camera(points, covariances)
        return _Records(seen.ids, points, covariances, np.zeros((count, 3)), np.zeros((count, 3, 3)), np.zeros(count))


def _follow(old: _Records, before: Array, step: _Step, seen: Observations, records: _Records, rows: Array) -> None:
    """Carry the `old` records in the rows `before` over a step, update them, and put them into these rows."""
    if compiled.LIBRARY is not None:
        motion = *compiled.move_of(step.T_old_new, step.baseline_m), doubles(step.covariance), step.fading
        noise = seen.repeated_noise(np.arange(len(seen.ids)))
        frame = doubles(seen.measured), noise, seen.stereo, doubles(seen.drift), doubles(seen.by_disparity)
        pairs = before.astype(np.int64), rows.astype(np.int64)
        compiled.LIBRARY("follow_tracks", *motion, JUMP_GATE, *pairs, *frame, *old.filters(), *records.filters())
        return
    expected, by_point, by_pose = transfer(old.points[before], step.T_old_new, step.baseline_m)
    spread = sandwich(by_point, old.covariances[before]) + sandwich(by_pose, step.covariance)
    spread = (spread + transposed(spread)) / 2
    noise = seen.repeated_noise(rows)
    stereo = seen.stereo[rows]
    spread[:, :2, :2] += noise[:, :2, :2] * seen.drift[rows, None, None]
    H = np.zeros_like(spread) + IDENTITY
    H[:, :2, 2] = seen.by_disparity[rows]
    H[:, 2, 2] = stereo
    innovations = seen.measured[rows] - apply(H, expected)
    cross = spread @ transposed(H)
    weights = np.linalg.inv(H @ cross + noise)
    weights[~stereo, 2, 2] = 0.0
    pulls = apply(weights, innovations)
    chi2 = dot(pulls, innovations)
    steady = chi2 < JUMP_GATE
    records.points[rows[steady]] = (expected + apply(cross, pulls))[steady]
    records.covariances[rows[steady]] = (spread - sandwich(cross, weights))[steady]
    records.pulls[rows] = pulls / np.sqrt(np.maximum(chi2 / JUMP_GATE, 1))[:, None] + step.fading * old.pulls[before]
    records.information[rows] = weights + step.fading**2 * old.information[before]


def _log_likelihood_ratio(pulls: Array, information: Array, mean_covariance: Array) -> Array:
    """How much likelier (n,) the innovations are with a mean of this covariance (n, 3, 3) than with none."""
    if compiled.LIBRARY is not None:
        ratios = np.empty(len(pulls))
        compiled.LIBRARY("likelihood_ratios", pulls, information, doubles(mean_covariance), ratios)
        return ratios
    widening = IDENTITY + information @ mean_covariance
    chi2 = mahalanobis(apply(mean_covariance, pulls), mean_covariance @ widening)
    return (chi2 - np.log(np.linalg.det(widening))) / 2
