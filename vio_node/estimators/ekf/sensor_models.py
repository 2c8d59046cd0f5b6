"""What the filter asks of a further sensor, and the one route by which all of them update it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from vio_node.estimators.ekf.blocks import Block
from vio_node.estimators.ekf.pose_history import PoseHistory
from vio_node.estimators.ekf.state import FilterState
from vio_node.estimators.ekf.update import ImuMotion
from vio_node.estimators.interface import EarthFix, EarthPlace, Estimate
from vio_node.estimators.sensor_channels import Channel


class SensorModel(ABC):
    """It holds blocks of one filter's state, so each restart makes a new one.

    A measurement is used `lag_ns` after its stamp, or on arrival if that is later, and is compared with the pose
    history at its own time. So a delay within the lag changes no result, and no delay holds a pose back.
    """

    lag_ns: int
    span_ns = 0  # the least time between two updates
    blocks: Sequence[Block] = ()
    confirms_velocity = False  # its last measurements bore the filter's velocity out
    shows_motion = False  # they ruled a standstill out
    tracks = False  # they would do to track by, without cameras

    def __init__(self, channel: Channel) -> None:
        self.channel = channel
        self.health = channel.health
        self.taken_ns = 0  # the time up to which it has had the measurements

    @abstractmethod
    def update(
        self, state: FilterState, imu: ImuMotion, history: PoseHistory, measurements: Sequence[Any], tracking: bool
    ) -> None:
        """Test the measurements that are due, which may be none, and update a settled state with those that `health`
        admits.

        `tracking` says whether vision has confirmed the state.
        """

    @abstractmethod
    def reset_pose(self) -> None:
        """Position and heading have been set anew."""

    def report(self) -> Any:
        """What it has to tell with an estimate, if anything."""
        return None

    def earth(self, state: FilterState, imu: Callable[[], ImuMotion]) -> EarthPlace | None:
        """Where the filter's world lies on the Earth, if this sensor shows that."""
        return None

    def last_fix(self) -> EarthFix | None:
        """The last place on the Earth that this sensor has named, if it names any."""
        return None


class SensorModels:
    """One filter's models, and the pose history that they share."""

    def __init__(self, channels: Sequence[Channel], stamp_ns: int) -> None:
        self.each: list[SensorModel] = [channel.new_model() for channel in channels]
        self.blocks = [block for model in self.each for block in model.blocks]
        self.history = PoseHistory(stamp_ns)
        self.measure_travel = any(channel.sensor.measures_travel for channel in channels)

    @property
    def confirm_velocity(self) -> bool:
        """Whether any bears the filter's velocity out."""
        return any(model.confirms_velocity for model in self.each)

    @property
    def show_motion(self) -> bool:
        """Whether any rules a standstill out."""
        return any(model.shows_motion for model in self.each)

    @property
    def track(self) -> bool:
        """Whether any would do to track by."""
        return any(model.tracks for model in self.each)

    def update(self, state: FilterState, motion: Callable[[], ImuMotion], tracking: bool) -> None:
        """Update a settled state with what is due. `motion` gives the IMU's, as the state then has it."""
        history = self.history
        if len(history.stamps_ns) < 2:
            return
        for model in self.each:
            until_ns = history.now_ns - model.lag_ns
            if until_ns - max(model.taken_ns, history.first_ns) < model.span_ns:
                continue
            due = model.channel.take(history.first_ns, until_ns)
            model.update(state, motion(), history, due, tracking)
            model.taken_ns = until_ns

    def reset_pose(self) -> None:
        """Tell each that position and heading have been set anew."""
        for model in self.each:
            model.reset_pose()

    def reported(self, estimate: Estimate, state: FilterState, motion: Callable[[], ImuMotion]) -> Estimate:
        """An estimate with what the models have to tell."""
        if not self.each:
            return estimate
        reports = {model.channel.sensor.name: model.report() for model in self.each}
        places = (model.earth(state, motion) for model in self.each)
        last_fix = next(filter(None, (model.last_fix() for model in self.each)), None)
        return replace(estimate, reports=reports, earth=next(filter(None, places), None), last_fix=last_fix)
