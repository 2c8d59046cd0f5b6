"""Gives the right image its own time, where two cameras are not synchronised.

Each feature is moved to where the left camera had it at that time, by its last two images: along the gyro's turn,
and by a share of the rest of its flow. The disparity is measured there, and then carried on to the left image's time.
"""

from __future__ import annotations

import numpy as np

from vio_node.geometry.arrays import Array, homogeneous, squared_norm

MIN_FITTED = 8
# The share of a disparity that is unknown while no flow has shown the camera's shift, and of any correction by it.
UNKNOWN_SHARE = 0.3
CORRECTION_SHARE = 0.03


class RightImageTime:
    """One frame's correction. `points` (n, 2) are the left features at the right image's time, as far as known.

    `last_points` are those in the last left image, NaN for a new track. `share` is how far back toward that image
    the right one was taken, which is negative if it came later, and the rotations take the present camera's rays into
    those two.
    """

    def __init__(self, now: Array, last_points: Array, share: float, R_right_now: Array, R_last_now: Array) -> None:
        self._now = now
        self._share = share
        self._flows = last_points - _turned(now, R_last_now)
        self._is_new = np.isnan(self._flows[:, 0])
        self._flows[self._is_new] = 0.0 if self._is_new.all() else np.median(self._flows[~self._is_new], axis=0)
        self.points = _turned(now, R_right_now) + share * self._flows

    def at_left_time(self, parallax: Array) -> tuple[Array, Array]:
        """From the parallax (n, 2) of `points`: that at the left image's time, and the variance that this adds."""
        fitted = ~self._is_new & np.isfinite(parallax[:, 0])
        if np.count_nonzero(fitted) < MIN_FITTED:
            return parallax, np.nan_to_num(UNKNOWN_SHARE * parallax[:, 0]) ** 2
        motion = _fit(self._flow_model(parallax)[fitted], self._flows[fitted])
        corrected = parallax
        for _ in range(3):
            missed = np.where(self._is_new[:, None], self._flow_model(corrected) @ motion - self._flows, 0.0)
            corrected = parallax + self._share * missed
        # A point that the camera nears had less disparity then.
        corrected[:, 0] /= np.clip(1 + self._share * motion[-1] * corrected[:, 0], 0.5, 2.0)
        doubts = CORRECTION_SHARE * self._share * np.sqrt(squared_norm(self._flows + missed))
        return corrected, np.nan_to_num(doubts) ** 2

    def _flow_model(self, parallax: Array) -> Array:
        """The flows' Jacobian (n, 2, 5): by a turn that the gyro missed, and by the camera's shift in baselines."""
        disparities = parallax[:, :1, None]
        unit = np.broadcast_to(np.eye(2), (len(parallax), 2, 2))
        return np.concatenate([unit, unit * disparities, self._now[..., None] * disparities], axis=2)


def _turned(points: Array, R: Array) -> Array:
    rays = homogeneous(points) @ R.T
    return rays[:, :2] / rays[:, 2:]


def _fit(jacobians: Array, flows: Array) -> Array:
    """By reweighted least squares, since some tracks lie on movers."""
    weights = np.ones(len(flows))
    for _ in range(4):
        weighted = (jacobians * weights[:, None, None]).reshape(-1, 5).T
        motion = np.linalg.solve(weighted @ jacobians.reshape(-1, 5) + 1e-7 * np.eye(5), weighted @ flows.ravel())
        misfits = squared_norm(flows - jacobians @ motion)
        weights = 1 / (1 + misfits / (np.median(misfits) + 1e-12))
    return motion
