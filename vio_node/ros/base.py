"""What the nodes share: checked parameters, dropping bad messages, and joining the graph."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from rcl_interfaces.msg import ParameterDescriptor
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile

from vio_node.errors import InputError
from vio_node.io.calibration.loading import load_rig
from vio_node.ros import graph
from vio_node.ros.session import spin_once
from vio_node.settings import entries

LATCHED = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
# Deep enough that the small messages between the nodes outlast a stall of a second or two.
INTERNAL_DEPTH = 100
WARNING_PERIOD_S = 5.0
JOIN_TIMEOUT_S = 5.0
# ROS's own parameters, and the version of a parameter file.
_FOREIGN = ("qos_overrides.", "start_type_description_service", "format_version")


@dataclass
class _Chore:
    period_s: float
    callback: Callable[[], None]
    due_s: float = 0.0


class VioNode(Node):
    def __init__(self, name: str) -> None:
        super().__init__(name)
        # rclpy has no public way to see parameters that were given but not declared, and typos must not pass.
        given = {key: item.value for key, item in self._parameter_overrides.items() if not key.startswith(_FOREIGN)}
        self.settings = graph.settings_of(given)
        self.topics = graph.sensor_topics(self.settings)
        files = graph.calibration_files(given.get("calibration", ""))
        if not files:
            raise InputError("the parameter calibration is empty: name a Kalibr file or an EuRoC folder")
        self.rig = load_rig(files)
        self._declare("calibration", [str(file) for file in files], "Calibration files.")
        for entry in entries(self.settings):
            self._declare(entry.key, entry.value, entry.meaning)
        self.dropped_messages = 0
        self._warned_at: dict[str, float] = {}
        self._chores: list[_Chore] = []

    def listen(self, kind: Any, topic: str, callback: Callable[[Any], None], qos: Any = INTERNAL_DEPTH) -> Any:
        """Subscribe. A message for which the callback raises InputError is dropped and counted."""

        def guarded(message: Any) -> None:
            try:
                callback(message)
            except InputError as error:
                self.dropped_messages += 1
                self.warn(topic, f"dropped a message ({self.dropped_messages} so far): {error}")

        return self.create_subscription(kind, topic, guarded, qos)

    def warn(self, subject: str, text: str) -> None:
        """At most once per subject every few seconds."""
        now = time.monotonic()
        if now - self._warned_at.get(subject, -WARNING_PERIOD_S) >= WARNING_PERIOD_S:
            self._warned_at[subject] = now
            self.get_logger().warning(text)

    def every(self, period_s: float, callback: Callable[[], None]) -> _Chore:
        self._chores.append(_Chore(period_s, callback))
        return self._chores[-1]

    def spin(self, executor: Any) -> None:
        # Not rclpy's timers: those stop with simulated time, and on a steady clock EventsExecutor spins a whole core.
        executor.add_node(self)
        while True:
            spin_once(executor, 0.05)
            now = time.monotonic()
            for chore in [chore for chore in self._chores if chore.due_s <= now]:
                chore.due_s = now + chore.period_s
                chore.callback()

    def when_joined(self, joined: Callable[[], bool], start: Callable[[], object]) -> None:
        """Call `start` once the other nodes are there, so that the first sensor messages are not lost on the way."""
        deadline = time.monotonic() + JOIN_TIMEOUT_S

        def check() -> None:
            if joined() or time.monotonic() > deadline:
                self._chores.remove(chore)
                start()

        chore = self.every(0.05, check)

    def _declare(self, key: str, value: Any, meaning: str) -> None:
        self.declare_parameter(
            key, value, ParameterDescriptor(description=meaning, read_only=True), ignore_override=True
        )
