"""A first depth for features that only one camera sees, from how they have moved while they waited for a slot."""

from __future__ import annotations

import numpy as np

from vio_node.estimators.observations import Observations
from vio_node.geometry.arrays import Array, homogeneous, squared_norm
from vio_node.geometry.pose import Pose

# What a feature's noise and the poses' errors do to the angle between two rays.
RAY_SIGMA_RAD = 0.002
MAX_MISS_RAD = 0.01
# A depth is known once its inverse is this sure, relative to the usual one.
KNOWN_SHARE = 0.25
MIN_SHARE = 0.05


class Ranger:
    """Works in inverse depths, in 1/m. `known` holds those that a start-up has found."""

    def __init__(self, known: dict[int, float]) -> None:
        self._known = known
        self._ids, self._firsts = np.empty(0, np.int64), np.empty((0, 2, 3))

    def __call__(self, seen: Observations, T_world_camera: Pose, usual: float) -> tuple[Array, Array, Array]:
        """Each feature's inverse depth, whether motion has shown it, and whether it fits a point that stands still."""
        rays = homogeneous(seen.measured[:, :2]) @ T_world_camera.R.T
        length = np.sqrt(squared_norm(rays))
        firsts = np.stack([rays / length[:, None], np.broadcast_to(T_world_camera.t, rays.shape)], axis=1)
        _, now, then = np.intersect1d(seen.ids, self._ids, assume_unique=True, return_indices=True)
        firsts[now] = self._firsts[then]
        self._ids, self._firsts = seen.ids, firsts

        turned, aside = np.cross(firsts[:, 0], rays), np.cross(firsts[:, 0], T_world_camera.t - firsts[:, 1])
        noise = (RAY_SIGMA_RAD * length) ** 2
        weight = squared_norm(aside) / noise + usual**-2
        nearness = (1 / usual - np.einsum("ni,ni->n", turned, aside) / noise) / weight
        fits = squared_norm(turned + nearness[:, None] * aside) < (MAX_MISS_RAD * length) ** 2
        fits &= nearness > -3 / np.sqrt(weight)
        known = weight > (KNOWN_SHARE * usual) ** -2
        if self._known:
            given = np.array([self._known.get(key, np.nan) for key in seen.ids.tolist()])
            known, nearness, self._known = np.isfinite(given), np.where(np.isfinite(given), given, usual), {}
        return np.maximum(nearness, MIN_SHARE * usual), known, fits
