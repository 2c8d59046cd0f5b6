"""How far an estimated trajectory is from the truth, and whether its covariance says so."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation, Slerp

from vio_node.errors import InputError
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array, apply, diagonal_covariance, mahalanobis, squared_norm, transposed
from vio_node.geometry.pose import Pose, level_move
from vio_node.geometry.rig import Rig
from vio_node.inertial.samples import SECOND_NS
from vio_node.io.text.trajectories import Trajectory

# Motion capture is itself no better than this. It also keeps the first pose's zero covariance invertible.
TRUTH_SIGMA_M = 0.005
TRUTH_SIGMA_RAD = 0.001
RELATIVE_SPAN_NS = SECOND_NS
MAX_FRECHET_POSES = 3000
FALSE_LOOP_M = 0.3
FALSE_LOOP_RAD = np.radians(5.0)


@dataclass(frozen=True)
class Comparison:
    """An estimate, and the truth at the same times, moved into the estimate's frame.

    An odometer's covariance is relative to its start, so the two share their first position and heading.
    """

    estimate: Trajectory
    truth: Trajectory

    @staticmethod
    def of(estimate: Trajectory, truth: Trajectory) -> Comparison:
        """Compare the poses that fall within the truth's time span. Raises InputError if there are under three."""
        estimate = estimate[(estimate.stamps_ns >= truth.stamps_ns[0]) & (estimate.stamps_ns <= truth.stamps_ns[-1])]
        if len(estimate) < 3 or len(truth) < 2:
            raise InputError("fewer than three poses fall within the ground truth's time span")
        truth = interpolate(truth, estimate.stamps_ns)
        move = level_move(truth.pose(0), estimate.pose(0))
        return Comparison(estimate, Trajectory(truth.stamps_ns, move.apply(truth.positions), move.R @ truth.attitudes))

    def errors(self) -> Array:
        """Truth minus estimate (n, 6): position, then rotation about the world's axes."""
        turn = rotations.log(self.truth.attitudes @ transposed(self.estimate.attitudes))
        return np.hstack([self.truth.positions - self.estimate.positions, turn])

    def ate_m(self) -> float:
        """RMS position error after the best rigid fit, without scale."""
        ours = self.estimate.positions
        true = self.truth.positions
        return _rms(rigid_fit(ours, true).apply(ours) - true)

    def relative_errors(self) -> Array:
        """Errors (m, 6) of the motion from each pose to the one a second later, in the first one's axes."""
        later = self.estimate.stamps_ns.searchsorted(self.estimate.stamps_ns + RELATIVE_SPAN_NS * 99 // 100)
        later = later[later < len(later)]
        if not len(later):
            return np.empty((0, 6))
        shift, turn = _motion(self.estimate, later)
        true_shift, true_turn = _motion(self.truth, later)
        return np.hstack([true_shift - shift, rotations.log(true_turn @ transposed(turn))])

    def nees(self, truth_sigma: tuple[float, float] = (TRUTH_SIGMA_M, TRUTH_SIGMA_RAD)) -> Array:
        """The NEES (n, 2) of each pose's position and orientation. An honest covariance gives 3 on average.

        `truth_sigma` is the ground truth's own error, in metres and radians.
        """
        assert self.estimate.covariances is not None
        errors = self.errors()
        P = self.estimate.covariances + diagonal_covariance(*truth_sigma)
        return np.column_stack([mahalanobis(errors[:, k], P[:, k, k]) for k in (slice(0, 3), slice(3, 6))])

    def figures(self) -> dict[str, float]:
        """The errors that `vio eval` prints and summary.json holds."""
        figures = {
            "ate_m": self.ate_m(),
            "path_m": float(np.linalg.norm(np.diff(self.truth.positions, axis=0), axis=1).sum()),
        }
        if len(relative := self.relative_errors()):
            figures["relative_error_m_per_s"] = _rms(relative[:, :3])
            figures["relative_error_deg_per_s"] = _rms(np.degrees(relative[:, 3:]))
        if self.estimate.covariances is not None:
            figures["position_nees"], figures["orientation_nees"] = self.nees().mean(axis=0).tolist()
        return figures


def interpolate(trajectory: Trajectory, stamps_ns: Array) -> Trajectory:
    """A trajectory's poses at other times. Past its ends, the first or last pose holds."""
    known, wanted = ((stamps - trajectory.stamps_ns[0]) * 1e-9 for stamps in (trajectory.stamps_ns, stamps_ns))
    positions = np.column_stack([np.interp(wanted, known, axis) for axis in trajectory.positions.T])
    attitudes = Slerp(known, Rotation.from_matrix(trajectory.attitudes))(np.clip(wanted, 0, known[-1])).as_matrix()
    return Trajectory(stamps_ns, positions, attitudes)


def rigid_fit(points: Array, targets: Array) -> Pose:
    """The rigid transform that takes points (n, 3) closest to their targets."""
    middle = points.mean(axis=0)
    goal = targets.mean(axis=0)
    R = rotations.nearest((targets - goal).T @ (points - middle))
    return Pose(R, goal - R @ middle)


def false_loops(loops_file: Path, truth: Trajectory, rig: Rig) -> Array:
    """For each edge in a loops.txt, whether the truth says that it joins two different places."""
    rows = np.array(loops_file.read_text().split(), float).reshape(-1, 10)
    mount = rig.T_imu_rectified
    if not len(rows):
        return np.zeros(0, bool)
    then, now = (
        interpolate(truth, ((rows[:, end] + rig.time_offset_s) * SECOND_NS).astype(np.int64)) for end in (1, 2)
    )
    back = transposed(then.attitudes @ mount.R)
    shift = apply(back, now.positions - then.positions + (now.attitudes - then.attitudes) @ mount.t) - rows[:, 3:6]
    turn = rotations.log(back @ now.attitudes @ mount.R @ transposed(rotations.from_quaternion(rows[:, 6:])))
    return (squared_norm(shift) > FALSE_LOOP_M**2) | (squared_norm(turn) > FALSE_LOOP_RAD**2)


def _motion(trajectory: Trajectory, later: Array) -> tuple[Array, Array]:
    back = transposed(trajectory.attitudes[: len(later)])
    shift = trajectory.positions[later] - trajectory.positions[: len(later)]
    return apply(back, shift), back @ trajectory.attitudes[later]


def _rms(vectors: Array) -> float:
    return float(np.sqrt(squared_norm(vectors).mean()))


def frechet_m(comparison: Comparison) -> float:
    """The discrete Fréchet distance between the two paths after the rigid fit: it compares shapes, not timing."""
    ours = comparison.estimate.positions
    true = comparison.truth.positions
    step = len(ours) // MAX_FRECHET_POSES + 1
    apart = cdist(rigid_fit(ours, true).apply(ours)[::step], true[::step])
    leash = np.full((len(apart) + 1, len(apart) + 1), np.inf)
    leash[0, 0] = 0.0
    for diagonal in range(2 * len(apart) - 1):
        i = np.arange(max(diagonal - len(apart) + 1, 0), min(diagonal + 1, len(apart)))
        j = diagonal - i
        leash[i + 1, j + 1] = np.maximum(
            apart[i, j], np.minimum(np.minimum(leash[i, j + 1], leash[i + 1, j]), leash[i, j])
        )
    return float(leash[-1, -1])
