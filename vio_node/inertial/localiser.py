"""map → odom, where `odom` is another node's: a wheel controller's, or robot_localization's."""

from __future__ import annotations

from collections import deque
from itertools import pairwise

from vio_node.geometry import rotations
from vio_node.geometry.pose import Pose, level_move
from vio_node.inertial.samples import SECOND_NS, jumped_back

# Seconds of each, at usual rates.
MAX_ODOMETRY_POSES = 500
MAX_ESTIMATES = 60
# Between two poses that are further apart, nothing is known.
MAX_ODOMETRY_GAP_NS = SECOND_NS


class Localiser:
    """Compares the body's pose in the map with its pose in `odom` at the same time.

    While no estimate comes, as in the dark, `T_map_odom` stays as it is: wheels coast better than an IMU.
    """

    def __init__(self) -> None:
        self.T_map_odom: Pose | None = None
        self._odometry: deque[tuple[int, Pose]] = deque(maxlen=MAX_ODOMETRY_POSES)
        self._estimates: deque[tuple[int, Pose]] = deque(maxlen=MAX_ESTIMATES)  # that the odometry has not reached

    @property
    def waiting(self) -> int:
        """How many estimates in a row have found no odometry of their time."""
        return len(self._estimates)

    def add_odometry(self, stamp_ns: int, T_odom_body: Pose) -> None:
        """Take the other node's next pose."""
        if self._odometry and jumped_back(stamp_ns, self._odometry[-1][0]):
            self._odometry.clear()
        if not self._odometry or stamp_ns > self._odometry[-1][0]:
            self._odometry.append((stamp_ns, T_odom_body))

    def add_estimate(self, stamp_ns: int, T_map_body: Pose) -> None:
        """Take a pose that vision bears out, and bring the link up to the newest that the odometry has reached."""
        self._estimates.append((stamp_ns, T_map_body))
        for later, (at_ns, T_map_then) in enumerate(reversed(self._estimates)):
            if (T_odom_then := self._odometry_at(at_ns)) is not None:
                self.T_map_odom = level_move(T_odom_then, T_map_then)
                while len(self._estimates) > later:
                    self._estimates.popleft()
                return

    def forget(self) -> None:
        """The robot's place in the map is no longer known."""
        self.T_map_odom = None
        self._estimates.clear()

    def _odometry_at(self, stamp_ns: int) -> Pose | None:
        if not self._odometry or not self._odometry[0][0] <= stamp_ns <= self._odometry[-1][0]:
            return None
        for (after_ns, after), (before_ns, before) in pairwise(reversed(self._odometry)):
            if before_ns <= stamp_ns:
                if after_ns - before_ns > MAX_ODOMETRY_GAP_NS:
                    return None
                share = (stamp_ns - before_ns) / (after_ns - before_ns)
                turn = rotations.exp(share * rotations.log(after.R @ before.R.T))
                return Pose(turn @ before.R, before.t + share * (after.t - before.t))
        return None
