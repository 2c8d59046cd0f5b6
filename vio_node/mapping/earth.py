"""Ties a map to the Earth by a run's fixes, and tells where in a map a fix lies."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from vio_node.estimators.interface import EarthFix
from vio_node.geometry.arrays import Array, squared_norm
from vio_node.geometry.geodesy import Datum
from vio_node.geometry.pose import Pose, level_fit
from vio_node.mapping.store.atlas import EarthAnchor

# The heading shows only once the path spreads over this many times the fixes' σ.
MIN_SPREAD_SIGMAS = 2.0
MAX_FIXES = 100_000


class EarthTie:
    """The fused fixes of a run's numbered keyframes."""

    def __init__(self) -> None:
        self._fixes: dict[int, EarthFix] = {}

    def add(self, number: int, fix: EarthFix | None) -> None:
        """Take a keyframe's fix."""
        if fix is not None and fix.fused and len(self._fixes) < MAX_FIXES:
            self._fixes[number] = fix

    def anchor(self, poses_of: Callable[[Array], dict[int, Pose]]) -> EarthAnchor | None:
        """What best fits the keyframes to their fixes, given the poses of those that are in the map."""
        poses = poses_of(np.array(list(self._fixes)))
        if not poses:
            return None
        fixes = [self._fixes[number] for number in poses]
        positions = np.array([pose.t for pose in poses.values()])
        sigmas_m = np.array([fix.sigma_m for fix in fixes])
        spread_m = np.sqrt(squared_norm(positions[:, :2] - positions[:, :2].mean(axis=0)).mean())
        if spread_m < MIN_SPREAD_SIGMAS * np.median(sigmas_m):
            return None
        datum = Datum(*fixes[0].place.tolist())
        T_enu_map = level_fit(positions, datum.to_enu(np.array([fix.place for fix in fixes])), sigmas_m**-2)
        return anchor_at(datum, T_enu_map)


def anchor_at(datum: Datum, T_enu_map: Pose) -> EarthAnchor:
    """The anchor of a map that has this pose in a datum's east-north-up frame."""
    heading_rad = float(np.arctan2(T_enu_map.R[1, 0], T_enu_map.R[0, 0]))
    return EarthAnchor(Datum(*datum.from_enu(T_enu_map.t).tolist()), heading_rad)


def position_in_map(anchor: EarthAnchor, fix: EarthFix) -> Array:
    """Where (3,) a fix lies in an anchored map."""
    return anchor.T_enu_map.inverse().apply(anchor.origin.to_enu(fix.place))
