"""autopilot: ControlOdometry in; MAVLink's ODOMETRY or PX4's VehicleOdometry out."""

from __future__ import annotations

import time
from typing import TYPE_CHECKING

import vio_node.msg as msg
from vio_node.autopilot.control import ControlOdometry
from vio_node.diagnosis.finding import Finding, warning
from vio_node.diagnosis.load import RateMeter
from vio_node.inertial.odometry import MAX_GAP_NS
from vio_node.inertial.samples import SECOND_NS
from vio_node.ros import graph
from vio_node.ros.common.control import control_of
from vio_node.ros.managed.node import VioNode
from vio_node.ros.managed.worker import Wait, Worker

if TYPE_CHECKING:
    from vio_node.ros.autopilot.mavlink_output import MavlinkOutput
    from vio_node.ros.autopilot.px4_output import Px4Output

# After a stall, no more than this many are sent late.
CONTROL_DEPTH = 5
# Stamps this far from ROS's clock are on another, as in a replay.
OTHER_CLOCK_NS = SECOND_NS
SILENCE_S = 0.3


class AutopilotWorker(Worker):
    """Passes the usable odometry on. Only silence tells both autopilots that there is none."""

    def __init__(self, node: VioNode) -> None:
        super().__init__(node)
        self._waiting: list[ControlOdometry] = []
        self._sent: ControlOdometry | None = None
        self._sent_at = 0.0
        self._is_sending = False
        self._rate = RateMeter()
        self._sensors_lead_ns = 0  # of their clock over ROS's
        # A node that is started again must not go on with the count that the autopilot has last seen.
        self._reset_counter = int(time.time())
        self._outputs: list[MavlinkOutput | Px4Output] = []
        # Imported late: each needs a package that the other does without.
        if self.settings.autopilot.px4_topic:
            from vio_node.ros.autopilot.px4_output import Px4Output

            self._outputs.append(Px4Output(node, self._now_ns))
        if self.settings.autopilot.mavlink:
            from vio_node.ros.autopilot.mavlink_output import MavlinkOutput

            self._outputs.append(MavlinkOutput(node, self._now_ns))
        node.listen(msg.ControlOdometry, graph.CONTROL, self._on_odometry, CONTROL_DEPTH)

    def work(self) -> None:
        """Send what has come, and tend the links."""
        for odometry in self._waiting:
            if odometry.is_usable:
                self._send(odometry)
        self._waiting = []
        for output in self._outputs:
            output.work()
        if self._is_sending != (time.monotonic() - self._sent_at < SILENCE_S):
            self._is_sending = not self._is_sending
            self.node.get_logger().info("sending odometry" if self._is_sending else "stopped sending odometry")

    def wait(self) -> Wait:
        """For the next odometry."""
        return Wait([graph.CONTROL])

    def findings(self) -> list[Finding]:
        """What is wrong with the links, and a warning while nothing is sent."""
        found = [finding for output in self._outputs for finding in output.findings()]
        if not self._is_sending:
            found.append(warning("not-sending", "The autopilot gets no odometry, since none is good enough to fly by."))
        return found

    def values(self) -> dict[str, object]:
        """What the autopilot gets."""
        quality = self._sent.quality if self._sent is not None and self._is_sending else -1
        return {"rate_hz": self._rate.read_hz(), "quality": quality, "reset_counter": self._reset_counter % 256}

    def follow_settings(self) -> None:
        """Does nothing: none of its settings may change."""

    def close(self) -> None:
        """Let go of the links."""
        for output in self._outputs:
            output.close()

    def _on_odometry(self, message: msg.ControlOdometry) -> None:
        odometry = control_of(message)
        lead_ns = odometry.stamp_ns - self.node.get_clock().now().nanoseconds
        if abs(lead_ns) < OTHER_CLOCK_NS:
            self._sensors_lead_ns = 0
        elif not 0 <= self._sensors_lead_ns - lead_ns < MAX_GAP_NS:
            # The message that took the least time to come tells that clock best.
            self._sensors_lead_ns = lead_ns
        self._waiting.append(odometry)

    def _now_ns(self) -> int:
        """The time on the sensors' clock."""
        return int(self.node.get_clock().now().nanoseconds) + self._sensors_lead_ns

    def _send(self, odometry: ControlOdometry) -> None:
        last = self._sent
        if last is None or odometry.resets != last.resets or not 0 < odometry.stamp_ns - last.stamp_ns <= MAX_GAP_NS:
            self._reset_counter += 1
        for output in self._outputs:
            output.send(odometry, self._reset_counter % 256)
        self._sent = odometry
        self._sent_at = time.monotonic()
        self._rate.count += 1
