"""How sure the robot can be of its place in a loaded map, and what it has been told of that."""

from __future__ import annotations

import numpy as np

from vio_node.estimators.interface import EarthFix, RelativePose
from vio_node.estimators.pose_reset import Hint
from vio_node.geometry.arrays import Array, diagonal_covariance, sandwich, squared_norm
from vio_node.geometry.pose import lever_arm_jacobian, turn_covariance
from vio_node.mapping.earth import position_in_map
from vio_node.mapping.loops.observation import Search
from vio_node.mapping.store.atlas import Atlas

ANYWHERE = diagonal_covariance(100.0, np.pi)
# The landmarks' own errors are shared, which a fit cannot see.
FIT_INFLATION = 2.0
# A hint favours the places within this many σ and this distance.
HINT_SIGMAS = 3.0
HINT_REACH_M = 3.0
# The odometry is doubted once this many keyframes in a row have missed at least this many mapped landmarks.
DOUBT_KEYFRAMES = 4
DOUBT_LANDMARKS = 20


class Localisation:
    """`covariance` (6, 6) is that of the newest node among the loaded places around it, in the map's axes.

    `anchored` is the last node that saw one of those.
    """

    def __init__(self, loaded: int) -> None:
        self._loaded = loaded
        self.covariance = ANYWHERE
        self.anchored = loaded
        self._hint_sigma_m: float | None = None
        self._misses = 0

    @property
    def doubted(self) -> bool:
        """Whether the map is not where the odometry says that it is."""
        return self._misses >= DOUBT_KEYFRAMES

    def move(self, atlas: Atlas, relative_pose: RelativePose | None) -> None:
        """Go on to the newest node, by this relative pose from the one before. None is a break."""
        if relative_pose is None:
            self.covariance = ANYWHERE
            self._hint_sigma_m = None
            self._misses = 0
            return
        R_last = atlas.nodes["R"][-2]
        carried = sandwich(lever_arm_jacobian(R_last @ relative_pose.T_then_now.t), self.covariance)
        self.covariance = carried + turn_covariance(R_last, relative_pose.covariance)

    def take_hint(self, hint: Hint) -> None:
        """The newest node stands where the hint has put it. That says where to look, and may be quite wrong."""
        self._hint_sigma_m = hint.sigma_m
        self.covariance = ANYWHERE

    def note(self, atlas: Atlas, search: Search) -> None:
        """Take the newest node's search for the map."""
        whole = search.whole
        if whole is None or whole.node >= self._loaded:
            missed = np.count_nonzero(atlas.landmarks["anchor"][search.sought] < self._loaded)
            self._misses += 1 if missed >= DOUBT_LANDMARKS else 0
            return
        self.covariance = FIT_INFLATION * turn_covariance(atlas.nodes["R"][whole.node], whole.covariance)
        self.anchored = len(atlas.nodes) - 1
        self._hint_sigma_m = None
        self._misses = 0

    def favoured(self, atlas: Atlas, fix: EarthFix | None) -> Array:
        """The mask of the places that a hint points to, or else a fix."""
        if self._hint_sigma_m is not None:
            position = atlas.nodes["t"][-1]
            sigma_m = self._hint_sigma_m
        elif fix is not None and atlas.earth is not None:
            position = position_in_map(atlas.earth, fix)
            # The map's own fixes were about as far off.
            sigma_m = np.sqrt(2) * fix.sigma_m
        else:
            return np.zeros(len(atlas.places), bool)
        offsets = atlas.nodes["t"][atlas.places["node"]] - position
        return squared_norm(offsets[:, :2]) < (HINT_SIGMAS * sigma_m + HINT_REACH_M) ** 2
