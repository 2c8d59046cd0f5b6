"""A first depth for features that only one camera sees, from how they have moved while they waited for a slot."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vio_node.estimators.observations import Observations
from vio_node.geometry.arrays import Array, dot, homogeneous, squared_norm
from vio_node.geometry.pose import Pose

# What a feature's noise and the poses' errors do to the angle between two rays.
RAY_SIGMA_RAD = 0.002
MAX_MISS_RAD = 0.01
# A depth is known once the σ of its inverse is this share of the usual inverse depth.
KNOWN_DEPTH_SHARE = 0.25
MIN_INVERSE_DEPTH_SHARE = 0.05


@dataclass(frozen=True)
class Triangulation:
    """One entry for each of a frame's features."""

    inverse_depths: Array  # in 1/m
    known: Array  # motion has shown the depth
    static: Array  # the feature fits a point that stands still


class Triangulator:
    """Intersects each feature's ray with its first one. `given` has the inverse depths that a start-up found, by id."""

    def __init__(self, given: dict[int, float]) -> None:
        self._given = given
        self._ids = np.empty(0, np.int64)
        self._first_directions = np.empty((0, 3))
        self._first_origins = np.empty((0, 3))

    def triangulate(self, seen: Observations, T_world_camera: Pose, usual: float) -> Triangulation:
        """Take a frame's features. `usual` is the inverse depth that serves as the prior."""
        rays = homogeneous(seen.measured[:, :2]) @ T_world_camera.R.T
        lengths = np.sqrt(squared_norm(rays))
        self._remember(seen.ids, rays / lengths[:, None], T_world_camera.t)

        # A static point has parallax + inverse depth * sideways = 0.
        parallax = np.cross(self._first_directions, rays)
        sideways = np.cross(self._first_directions, T_world_camera.t - self._first_origins)
        noise = (RAY_SIGMA_RAD * lengths) ** 2
        information = squared_norm(sideways) / noise + usual**-2
        inverse_depths = (1 / usual - dot(parallax, sideways) / noise) / information
        static = squared_norm(parallax + inverse_depths[:, None] * sideways) < (MAX_MISS_RAD * lengths) ** 2
        static &= inverse_depths > -3 / np.sqrt(information)
        known = information > (KNOWN_DEPTH_SHARE * usual) ** -2
        if self._given:
            given = np.array([self._given.get(key, np.nan) for key in seen.ids.tolist()])
            known = np.isfinite(given)
            inverse_depths = np.where(known, given, usual)
            self._given = {}
        return Triangulation(np.maximum(inverse_depths, MIN_INVERSE_DEPTH_SHARE * usual), known, static)

    def _remember(self, ids: Array, directions: Array, origin: Array) -> None:
        origins = np.tile(origin, (len(ids), 1))
        _, now, then = np.intersect1d(ids, self._ids, assume_unique=True, return_indices=True)
        directions[now] = self._first_directions[then]
        origins[now] = self._first_origins[then]
        self._ids = ids
        self._first_directions = directions
        self._first_origins = origins
