"""The filter's wheels and receiver, with the recent way that both are compared with."""

from __future__ import annotations

from collections.abc import Callable

from vio_node.estimators.ekf.blocks import Block
from vio_node.estimators.ekf.pose_history import PoseHistory
from vio_node.estimators.ekf.state import FilterState
from vio_node.estimators.ekf.update import ImuMotion
from vio_node.estimators.sensor_channels import Aiding
from vio_node.sensors.gnss.model import GnssSource
from vio_node.sensors.wheels.model import WheelSource
from vio_node.settings import Settings


class Aids:
    """Either source is None on a rig without that sensor, and so is the `way` without both."""

    def __init__(self, aiding: Aiding, settings: Settings, stamp_ns: int) -> None:
        self.wheels = WheelSource(aiding.wheels) if aiding.has_wheels else None
        self.gnss = GnssSource(aiding, settings.gnss) if aiding.has_gnss else None
        self.way = PoseHistory(stamp_ns) if self.wheels or self.gnss else None

    @property
    def blocks(self) -> list[Block]:
        """What they add to the state."""
        return [block for each in (self.wheels, self.gnss) if each for block in each.blocks]

    @property
    def wheels_agree(self) -> bool:
        """Whether there are wheels that grip, and bear the filter out."""
        return self.wheels is not None and self.wheels.agree

    @property
    def wheels_roll(self) -> bool:
        """Whether such wheels say that the robot moves."""
        return self.wheels is not None and self.wheels.agree and self.wheels.rolling

    def update(self, state: FilterState, motion: Callable[[], ImuMotion], tracking: bool) -> None:
        """Update a settled state with what is due. `motion` gives the IMU's, as the state then has it."""
        if self.way is None or len(self.way.stamps_ns) < 2:
            return
        if self.wheels and self.wheels.is_due(self.way):
            self.wheels.update(state, motion(), self.way, tracking)
        if self.gnss and (fix := self.gnss.next_fix(self.way)):
            self.gnss.update(state, motion(), self.way, fix)
