"""What the nodes share: checked parameters, dropping bad messages, diagnostics and the main loop."""

from __future__ import annotations

import time
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any

from rcl_interfaces.msg import ParameterDescriptor
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from std_msgs.msg import String

import vio_node.msg as msg
from vio_node.diagnosis.finding import Finding
from vio_node.diagnosis.load import RecentCount
from vio_node.errors import InputError
from vio_node.estimators.interface import EarthPlace
from vio_node.geometry.pose import Pose
from vio_node.geometry.rig import Rig
from vio_node.geometry.rotations import heading_part
from vio_node.interrupts import deferred
from vio_node.io.calibration.loading import read_part
from vio_node.io.calibration.parts import assemble
from vio_node.io.messages import pose_of, stamp_of
from vio_node.io.text.documents import parse_document
from vio_node.ros import graph
from vio_node.ros.common.diagnostics import DiagnosticsPublisher
from vio_node.ros.common.wait_set import WaitSet
from vio_node.settings import entries

LATCHED = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
LATEST = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
# A mapper that starts after the others still gets the last seconds.
KEYFRAMES = QoSProfile(depth=30, durability=DurabilityPolicy.TRANSIENT_LOCAL)
# Deep enough that the small messages between the nodes outlast a stall of several seconds.
INTERNAL_DEPTH = 300
WARNING_PERIOD_S = 5.0
JOIN_TIMEOUT_S = 5.0
# Services are answered, and chores done, this often.
CHORE_PERIOD_S = 0.04
IDLE_WAIT_S = 0.1
# ROS's own parameters, and the version of a parameter file.
_FOREIGN = ("qos_overrides.", "start_type_description_service", "format_version")


@dataclass
class _Chore:
    period_s: float
    callback: Callable[[], None]
    due_s: float = 0.0


@dataclass(frozen=True)
class Wait:
    """The topics whose messages wake a node, and how long it sleeps without. Other messages wait until it wakes."""

    topics: Collection[str]
    timeout_s: float = IDLE_WAIT_S


class VioNode(Node):
    """Callbacks only queue what comes. `work` then sees the whole backlog, and can drop what is too old."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        # rclpy has no public way to see parameters that were given but not declared, and typos must not pass.
        given = {key: item.value for key, item in self._parameter_overrides.items() if not key.startswith(_FOREIGN)}
        self.settings = graph.settings_of(given)
        self.topics = graph.sensor_topics(self.settings)
        files = graph.calibration_files(given.get("calibration", ""))
        self.given_rig = graph.rig_of(files, self.settings)
        self._declare("calibration", [str(file) for file in files] or [""], "Calibration files.")
        for entry in entries(self.settings):
            self._declare(entry.key, entry.value, entry.meaning)
        self.T_map_world = Pose.identity()
        self.has_heard_mapper = False
        self._is_on_earth = False
        self.dropped_messages = 0
        self._recently_dropped = RecentCount()
        self._last_drop = ""
        self._warned_at: dict[str, float] = {}
        self._chores: list[_Chore] = []
        diagnostics = DiagnosticsPublisher(self)
        self.every(1.0, lambda: diagnostics.publish([*self.findings(), *self._drop_findings()]))

    def work(self) -> None:
        """Process what the callbacks have queued."""
        raise NotImplementedError

    def wait(self) -> Wait:
        """What the next `work` is waiting for."""
        raise NotImplementedError

    def findings(self) -> list[Finding]:
        """What is wrong at present, for /diagnostics."""
        raise NotImplementedError

    def close(self) -> None:
        """Clean up. It is called once, after an interrupt."""

    def feeds_mapper(self, publisher: Any) -> bool:
        """Whether a mapper is to get this publisher's messages, now or once it has started."""
        return self.settings.map.wanted() or publisher.get_subscription_count() > 0

    def follow_mapper(self) -> None:
        """Keep `T_map_world` at the mapper's correction."""

        def on_state(message: msg.MapState) -> None:
            pose = pose_of(message.correction.position, message.correction.orientation, graph.MAP_STATE)
            # Before its first keyframe, the mapper does not know where the body started.
            if stamp_of(message.header):
                self.T_map_world = Pose(heading_part(pose.R), pose.t)
                self.has_heard_mapper = True

        self.listen(msg.MapState, graph.MAP_STATE, on_state, LATEST)

    @property
    def mapper_owns_map(self) -> bool:
        """Whether a mapper, and not a receiver, says where the map lies."""
        return self.has_heard_mapper or self.settings.map.wanted()

    def follow_earth(self, earth: EarthPlace | None) -> None:
        """Make the map east-north-up, once a receiver has shown where that lies."""
        if earth is not None and not self.mapper_owns_map:
            self.T_map_world = earth.T_enu_world
            self._is_on_earth = True

    def start_map_at(self, T_world_origin: Pose) -> None:
        """Put the map's origin where the body started, unless the mapper, a loaded map or a receiver has the say."""
        if not (self.has_heard_mapper or self.settings.map.load or self._is_on_earth):
            self.T_map_world = T_world_origin.inverse()

    def spin(self) -> None:
        """Receive, work and do the periodic chores, until interrupted."""
        wait_set = WaitSet(self)
        # Not rclpy's timers: those stop with simulated time.
        chores_due_s = 0.0
        while True:
            wait = self.wait()
            wait_set.wait(wait.topics, wait.timeout_s)
            wait_set.take_messages()
            self.work()
            now = time.monotonic()
            if now >= chores_due_s:
                chores_due_s = now + CHORE_PERIOD_S
                # A service may be writing a file.
                with deferred():
                    wait_set.answer_requests()
                self._do_chores(now)

    def _do_chores(self, now: float) -> None:
        for chore in [chore for chore in self._chores if chore.due_s <= now]:
            chore.due_s = now + chore.period_s
            chore.callback()

    def listen(
        self, kind: Any, topic: str, callback: Callable[[Any], None], qos: Any = INTERNAL_DEPTH, raw: bool = False
    ) -> Any:
        """Subscribe. A message for which the callback raises InputError is dropped and counted."""

        def guarded(message: Any) -> None:
            try:
                callback(message)
            except InputError as error:
                self.drop(topic, error)

        return self.create_subscription(kind, topic, guarded, qos, raw=raw)

    def drop(self, topic: str, error: InputError) -> None:
        """Count a bad message, and warn at most once per topic every few seconds."""
        now = time.monotonic()
        self._last_drop = str(error)
        self.dropped_messages += 1
        self._recently_dropped.add()
        if now - self._warned_at.get(topic, -WARNING_PERIOD_S) >= WARNING_PERIOD_S:
            self._warned_at[topic] = now
            self.get_logger().warning(f"dropped a message ({self.dropped_messages} so far): {error}")

    def with_cameras(self, callback: Callable[[Rig], None]) -> None:
        """Call back once: now if files were given, or else when imu_buffer has put a calibration together.

        For a rig without cameras it never does.
        """
        if self.given_rig is not None:
            if isinstance(self.given_rig, Rig):
                callback(self.given_rig)
            return
        done = False

        def on_calibration(message: String) -> None:
            nonlocal done
            if not done:
                callback(assemble([read_part(parse_document(message.data, graph.CALIBRATION))], self.topics))
                done = True

        self.listen(String, graph.CALIBRATION, on_calibration, LATCHED)

    def every(self, period_s: float, callback: Callable[[], None]) -> _Chore:
        """Call back at this period of wall time, from the main loop."""
        chore = _Chore(period_s, callback)
        self._chores.append(chore)
        return chore

    def reaches(self, publisher: Any, nodes: Sequence[str]) -> bool:
        """Whether these nodes listen to a publisher. A count would not do, as a recorder may listen too."""
        listeners = self.get_subscriptions_info_by_topic(publisher.topic_name)
        names = {listener.node_name for listener in listeners}
        return names >= set(nodes) and publisher.get_subscription_count() >= len(listeners)

    def when_joined(self, joined: Callable[[], bool], start: Callable[[], object]) -> None:
        """Call `start` once the other nodes are there, so that the first sensor messages are not lost on the way."""
        deadline = time.monotonic() + JOIN_TIMEOUT_S

        def check() -> None:
            if joined() or time.monotonic() > deadline:
                self._chores.remove(chore)
                start()

        chore = self.every(0.05, check)

    def _drop_findings(self) -> list[Finding]:
        if not (count := self._recently_dropped.total()):
            return []
        return [
            Finding("bad-messages", f"{count} messages were dropped lately.", f"see the last cause, {self._last_drop}")
        ]

    def _declare(self, key: str, value: Any, meaning: str) -> None:
        descriptor = ParameterDescriptor(description=meaning, read_only=True)
        self.declare_parameter(key, value, descriptor, ignore_override=True)
