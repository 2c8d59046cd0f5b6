"""The heartbeat by which Nav2's lifecycle manager knows that an active node is alive."""

from __future__ import annotations

import uuid
from importlib.util import find_spec

from rclpy.node import Node

BOND_TOPIC = "bond"
HEARTBEAT_PERIOD_S = 0.1
HEARTBEAT_TIMEOUT_S = 4.0
# A workspace that has no Nav2 may well lack the package, and then has no use for a bond.
HAS_BOND = find_spec("bond") is not None


class Bond:
    """Our side of it. The manager's heartbeat is not watched: odometry must outlive a manager that has died."""

    def __init__(self, node: Node) -> None:
        from bond.msg import Status

        self._node = node
        self._publisher = node.create_publisher(Status, BOND_TOPIC, 10)
        self._status = Status(
            id=node.get_name(), heartbeat_timeout=HEARTBEAT_TIMEOUT_S, heartbeat_period=HEARTBEAT_PERIOD_S
        )

    def form(self) -> None:
        """Begin a new bond, as the manager does at each activation."""
        self._status.instance_id = str(uuid.uuid4())
        self._status.active = True

    def beat(self) -> None:
        """Send a heartbeat, while there is a bond."""
        if self._status.active and self._publisher.get_subscription_count():
            self._send()

    def end(self) -> None:
        """Say that this side leaves, if there is a bond."""
        if self._status.active:
            self._status.active = False
            self._send()

    def _send(self) -> None:
        self._status.header.stamp = self._node.get_clock().now().to_msg()
        self._publisher.publish(self._status)
