"""Tells the keyframes that show nothing new, because their camera has not moved."""

from __future__ import annotations

import numpy as np

from vio_node.estimators.interface import Keyframe
from vio_node.geometry import rotations
from vio_node.inertial.samples import SECOND_NS

MAX_MOVE_M = 0.02
MAX_TURN_DEG = 0.5
# A camera goes on looking for this long after it has stopped, which is enough to confirm a loop.
SETTLING_NS = 3 * SECOND_NS
# Then it looks this seldom, for what has moved around it.
GLANCE_PERIOD_NS = 10 * SECOND_NS


class Standstill:
    """One camera's keyframes."""

    def __init__(self) -> None:
        self._arrival: Keyframe | None = None  # the first at this spot
        self._looked_ns = 0

    def repeats(self, keyframe: Keyframe) -> bool:
        """Take the next keyframe. Returns whether it can be passed over."""
        if self._arrival is None or _has_moved(self._arrival, keyframe):
            self._arrival = keyframe
        has_settled = keyframe.frame_ns - self._arrival.frame_ns > SETTLING_NS
        if has_settled and keyframe.frame_ns - self._looked_ns < GLANCE_PERIOD_NS:
            return True
        self._looked_ns = keyframe.frame_ns
        return False


def _has_moved(then: Keyframe, now: Keyframe) -> bool:
    step = then.T_world_camera.inverse() @ now.T_world_camera
    return bool(
        now.frame_ns < then.frame_ns
        or np.linalg.norm(step.t) > MAX_MOVE_M
        or rotations.angle_deg(step.R) > MAX_TURN_DEG
    )
