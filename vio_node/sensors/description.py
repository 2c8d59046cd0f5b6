"""What the rest of the package may know of a sensor. docs/adding-a-sensor.md has a worked example."""

from __future__ import annotations

import pkgutil
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from vio_node.settings import Settings, TopicSettings


class Stage(Enum):
    """Where a sensor's measurements are fused."""

    FILTER = "in the EKF"
    CLONING = "in the cloning filter"
    OUTPUT = "behind any estimator"


@dataclass(frozen=True, kw_only=True)
class Sensor:
    """Its parts are named as `module:name` within its folder, so that a node loads only those that it runs."""

    name: str  # of its option, its launch argument and its setting under `topics.`
    folder: str  # under sensors/
    about: str  # what its topic holds
    default_topic: str  # of our player and simulator, and its folder's name in a recording
    message_types: tuple[str, ...]  # the likeliest first
    messages: str  # a MessageFormat
    log: str  # a LogFormat
    models: Mapping[Stage, str] = field(default_factory=dict)  # none, if its measurements take the frames' place
    validation: str = ""  # a function of the settings that raises InputError
    check: str = ""  # a SensorCheck
    results: str = ""  # a SensorResults
    simulation: str = ""  # a function of a Simulation and the noise's σ
    simulated_sigma: float = 0.0
    measures_travel: bool = False  # it holds the horizontal velocity, so it can stand in for the cameras
    places_on_earth: bool = False
    part_of_imu: bool = False  # so it is read, and checked, wherever a recording has it

    def load(self, part: str) -> Any:
        """The class or function that one of these fields names."""
        return pkgutil.resolve_name(f"vio_node.sensors.{self.folder}.{part}")

    def topic(self, topics: TopicSettings) -> str:
        """The topic or the folder that is named for it, or "" if there is none."""
        return str(getattr(topics, self.name))

    def stage(self, settings: Settings) -> Stage | None:
        """Where it is fused under these settings, or None if it is not."""
        return next(iter(self.models), None) if self.topic(settings.topics) else None
