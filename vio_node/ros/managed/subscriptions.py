"""Subscriptions to drivers: they adapt to the publisher's QoS and type, and notice silence."""

from __future__ import annotations

import difflib
import time
from collections.abc import Callable
from importlib import import_module
from typing import Any

from rclpy.qos import QoSProfile, ReliabilityPolicy

from vio_node.diagnosis.finding import Finding
from vio_node.inertial.intake import STUCK_FIX, StampWatch
from vio_node.io.messages import stamp_of
from vio_node.ros.managed.node import VioNode

# A player must open its recording, and `ros2 bag play --delay` lets /clock run before the first message.
PLAYER_START_S = 10.0
MATCHING_PERIOD_S = 0.25


class DriverTopic:
    """A subscription that is reliable, so that nothing is lost, until a best-effort publisher shows up.

    `kinds` are the message types that will do, the likeliest first. With `read`, the callback gets what that makes of
    the serialised message, which must have a `stamp_ns`.
    """

    def __init__(
        self,
        node: VioNode,
        kinds: tuple[Any, ...],
        topic: str,
        callback: Callable[[Any], None],
        depth: int,
        read: Callable[[bytes, str], Any] | None = None,
    ) -> None:
        self._node = node
        self._callback = callback
        self._depth = depth
        self._read = read
        self._kinds = {f"{kind.__module__.partition('.')[0]}/msg/{kind.__name__}": kind for kind in kinds}
        self.topic = node.resolve_topic_name(topic)
        self.heard_at = time.monotonic()
        self._choice = kinds[-1] if topic.endswith("/compressed") else kinds[0], ReliabilityPolicy.RELIABLE
        self._subscription: Any = None
        self._stamps = StampWatch()
        self._stuck = False
        self._has_heard = False
        self._clock_ns = 0
        self._paused_at = 0.0
        self._match()
        node.every(MATCHING_PERIOD_S, self._match)
        node.when_deafened(self._close)

    def findings(self, patience_s: float) -> list[Finding]:
        """A finding if the stamps are stuck, or if the topic has been silent for `patience_s`."""
        if self._stuck:
            return [Finding("stamps-stuck", f"The stamps on {self.topic} do not advance.", STUCK_FIX)]
        self._note_pause()
        # A node that has been busy or starved has not yet seen what came meanwhile.
        silent_s = self._node.looked_at - max(self.heard_at, self._paused_at)
        if silent_s < patience_s:
            return []
        offers = [
            f"{info.node_name} offers {info.topic_type} as {_name(info.qos_profile.reliability)}"
            for info in self._node.get_publishers_info_by_topic(self.topic)
        ]
        others = [
            name
            for name, types in self._node.get_topic_names_and_types()
            if name != self.topic
            and set(types) & set(self._kinds)
            and "/vio/" not in name
            and self._node.count_publishers(name)
        ]
        similar = difflib.get_close_matches(self.topic, others, 5, 0.0)
        hint = "No other topic has that type."
        if similar:
            hint = f"Similar topics that are published: {', '.join(similar)}."
        evidence = (
            f"{self.topic} has been silent for {silent_s:.0f} s. Its QoS here is {_name(self._choice[1])}, and "
            f"{'; '.join(offers) or 'nobody publishes it'}. {hint}"
        )
        fix = (
            "enable the stream in the driver, and give it the DDS profile"
            if offers
            else "correct the topic or ROS_DOMAIN_ID, or start the driver"
        )
        return [Finding("topic-silent", evidence, fix)]

    def awaits_player(self) -> bool:
        """Whether time is simulated, and nothing has come yet."""
        return not self._has_heard and bool(self._node.get_parameter("use_sim_time").value)

    def _note_pause(self) -> None:
        """While simulated time stands, a recording is paused, over or about to begin, and no sensor is at fault."""
        clock_ns = self._node.get_clock().now().nanoseconds
        # A clock at zero that nobody publishes is missing, not paused.
        if clock_ns == self._clock_ns and (clock_ns > 0 or self._node.count_publishers("/clock") > 0):
            self._paused_at = time.monotonic()
        self._clock_ns = clock_ns

    def _is_flowing(self) -> bool:
        return self._has_heard and time.monotonic() - self.heard_at < MATCHING_PERIOD_S

    def _receive(self, message: Any) -> None:
        self.heard_at = time.monotonic()
        self._has_heard = True
        if self._read is None:
            self._stuck = self._stamps.is_stuck(stamp_of(message.header))
        else:
            message = self._read(message, self.topic)
            self._stuck = self._stamps.is_stuck(message.stamp_ns)
        self._callback(message)

    def _close(self) -> None:
        if self._subscription is not None:
            self._node.destroy_subscription(self._subscription)
            # This lets go of the topic, which keeps its type until then.
            self._subscription = None

    def _match(self) -> None:
        """Subscribe, or subscribe again if the publishers' type or reliability calls for it."""
        if not self._node.hears_sensors or (self._subscription is not None and self._is_flowing()):
            return
        if self._subscription is None:
            self.heard_at = time.monotonic()
        kind, reliability = self._choice
        for publisher in self._node.get_publishers_info_by_topic(self.topic):
            kind = self._kinds.get(publisher.topic_type, kind)
            if publisher.qos_profile.reliability == ReliabilityPolicy.BEST_EFFORT:
                reliability = ReliabilityPolicy.BEST_EFFORT
        if self._subscription is not None:
            if (kind, reliability) == self._choice:
                return
            self._close()
        self._choice = (kind, reliability)
        qos = QoSProfile(depth=self._depth, reliability=reliability)
        self._subscription = self._node.listen(kind, self.topic, self._receive, qos, raw=self._read is not None)


def silences(inputs: list[DriverTopic], patience_s: float) -> list[Finding]:
    """One finding for all of a node's silent topics."""
    if all(source.awaits_player() for source in inputs):
        patience_s = max(patience_s, PLAYER_START_S)
    found = [finding for source in inputs for finding in source.findings(patience_s)]
    return [Finding(found[0].code, " ".join(finding.evidence for finding in found), found[0].fix)] if found else []


def _name(reliability: Any) -> str:
    return "best effort" if reliability == ReliabilityPolicy.BEST_EFFORT else "reliable"


def message_class(name: str) -> Any:
    """The class of a type such as `sensor_msgs/Imu`."""
    package, _, kind = name.partition("/")
    return getattr(import_module(f"{package}.msg"), kind)
