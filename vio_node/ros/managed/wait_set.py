"""Waits for a node's messages and takes them, in place of an executor.

An executor wakes once for each message, and Humble's builds its wait set anew in Python each time. This takes all that
wait in one wake, and costs the same on every distribution. It uses the calls that `rclpy.wait_for_message` does.
"""

from __future__ import annotations

import time
from collections.abc import Container

from rclpy.impl.implementation_singleton import rclpy_implementation
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy

from vio_node.inertial.samples import nanoseconds

MAX_SUBSCRIPTIONS = 64
# A flood on one topic must not keep the node from its work.
MAX_TAKING_S = 0.1


class WaitSet:
    """The subscriptions and services of one node, as they are at each call."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._wait_set = rclpy_implementation.WaitSet(MAX_SUBSCRIPTIONS, 0, 0, 0, 0, 0, node.context.handle)

    def wait(self, topics: Container[str], timeout_s: float) -> None:
        """Sleep until a message waits on one of these topics, or for `timeout_s`."""
        waking = [subscription for subscription in self._node.subscriptions if subscription.topic in topics]
        if not waking:
            time.sleep(timeout_s)
            return
        self._wait_set.clear_entities()
        for subscription in waking:
            self._wait_set.add_subscription(subscription.handle)
        self._wait_set.wait(nanoseconds(timeout_s))

    def take_messages(self) -> None:
        """Call back with every message that waits, on any topic."""
        # A callback may end another subscription, so the node's own list is followed as it changes.
        for subscription in self._node.subscriptions:
            deadline = time.monotonic() + MAX_TAKING_S
            while taken := subscription.handle.take_message(subscription.msg_type, subscription.raw):
                subscription.callback(taken[0])
                if time.monotonic() > deadline:
                    break

    def discard_stale(self) -> None:
        """Throw away the messages that wait, but for the latched ones."""
        for subscription in self._node.subscriptions:
            if subscription.qos_profile.durability != DurabilityPolicy.TRANSIENT_LOCAL:
                while subscription.handle.take_message(subscription.msg_type, True):
                    pass

    def answer_requests(self) -> None:
        """Answer a request, if one waits."""
        for service in list(self._node.services):
            request, header = service.handle.service_take_request(service.srv_type.Request)
            if request is not None:
                service.send_response(service.callback(request, service.srv_type.Response()), header)
                # It may have cleaned the other services up.
                return
