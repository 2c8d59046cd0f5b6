"""Odometry to an autopilot over MAVLink, and its own sensors back as ROS topics."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from pymavlink.dialects.v20 import common as mavlink
from sensor_msgs.msg import FluidPressure, NavSatFix

from vio_node.autopilot.address import Address
from vio_node.autopilot.control import ControlOdometry
from vio_node.autopilot.link import SILENCE_S, Autopilot, Link
from vio_node.autopilot.messages import odometry_message, origin_message
from vio_node.autopilot.preflight import check_line, silent_autopilot
from vio_node.diagnosis.finding import Finding
from vio_node.geometry.geodesy import Datum
from vio_node.inertial.samples import SECOND_NS
from vio_node.ros import graph
from vio_node.ros.common import convert
from vio_node.ros.managed.node import VioNode

ASKING_PERIOD_S = 2.0
STREAM_PERIOD_US = 100_000
SENSOR_DEPTH = 100


class MavlinkOutput:
    """Asks for a sensor's stream only while its topic has a subscriber."""

    def __init__(self, node: VioNode, now_ns: Callable[[], int]) -> None:
        settings = node.settings.autopilot
        self._node = node
        self._now_ns = now_ns
        self._origin = Datum.from_text(settings.origin, "autopilot.origin")
        self._has_origin = False
        self._autopilot: Autopilot | None = None
        self._pressure = node.create_publisher(FluidPressure, graph.AUTOPILOT_PRESSURE, SENSOR_DEPTH)
        self._fix = node.create_publisher(NavSatFix, graph.AUTOPILOT_FIX, SENSOR_DEPTH)
        self._streams = {
            mavlink.MAVLINK_MSG_ID_SCALED_PRESSURE: self._pressure,
            mavlink.MAVLINK_MSG_ID_GPS_RAW_INT: self._fix,
        }
        self._heard: set[int] = set()  # the messages that have come since it last asked
        self._started_at = time.monotonic()
        self._link = Link(Address.of(settings.mavlink), now_ns)
        node.every(ASKING_PERIOD_S, self._ask)

    def send(self, odometry: ControlOdometry, reset_counter: int) -> None:
        """Send an odometry, whether or not the autopilot has been heard: its line to us may be the broken one."""
        self._link.send(odometry_message(odometry, reset_counter))

    def work(self) -> None:
        """Notice a new autopilot, and pass its sensors' readings on."""
        link = self._link
        if (autopilot := link.autopilot) != self._autopilot:
            self._autopilot = autopilot
            self._has_origin = False
            self._node.get_logger().info(f"{'found ' + autopilot.name if autopilot else 'lost it'} on {link.address}")
            self._ask()
        while link.received:
            message = link.received.popleft()
            self._heard.add(message.get_msgId())
            if message.get_type() == "SCALED_PRESSURE":
                self._publish_pressure(message)
            elif message.get_type() == "GPS_RAW_INT":
                self._publish_fix(message)
            elif message.get_type() == "GPS_GLOBAL_ORIGIN":
                self._has_origin = True

    def findings(self) -> list[Finding]:
        """A line that is too slow, or an autopilot that is not heard."""
        found = check_line(self._link, self._node.settings.autopilot.rate_hz)
        if self._autopilot is None and time.monotonic() - self._started_at > SILENCE_S:
            found.append(silent_autopilot(self._link))
        return found

    def close(self) -> None:
        """Let go of the link."""
        self._link.close()

    def _ask(self) -> None:
        if self._autopilot is None:
            return
        if self._origin is not None and not self._has_origin:
            self._link.send(origin_message(self._autopilot.system, self._origin, self._now_ns()))
            self._link.command(mavlink.MAV_CMD_REQUEST_MESSAGE, mavlink.MAVLINK_MSG_ID_GPS_GLOBAL_ORIGIN)
        for number, publisher in self._streams.items():
            if publisher.get_subscription_count() and number not in self._heard:
                self._link.command(mavlink.MAV_CMD_SET_MESSAGE_INTERVAL, number, STREAM_PERIOD_US)
        self._heard.clear()

    def _publish_pressure(self, message: Any) -> None:
        stamp_ns = self._link.on_our_clock(message.time_boot_ms * 1_000_000)
        if stamp_ns is not None and stamp_ns >= 0 and self._pressure.get_subscription_count():
            self._pressure.publish(FluidPressure(header=self._header(stamp_ns), fluid_pressure=100 * message.press_abs))

    def _publish_fix(self, message: Any) -> None:
        if not self._fix.get_subscription_count():
            return
        now_ns = self._now_ns()
        stamp_ns = self._link.on_our_clock(1000 * message.time_usec)
        # The field may hold the time of day instead.
        if stamp_ns is None or abs(stamp_ns - now_ns) > SECOND_NS:
            stamp_ns = now_ns
        fix = NavSatFix(header=self._header(stamp_ns), latitude=message.lat / 1e7, longitude=message.lon / 1e7)
        fix.altitude = (message.alt_ellipsoid or message.alt) / 1e3
        has_fix = message.fix_type >= mavlink.GPS_FIX_TYPE_3D_FIX
        fix.status.status = fix.status.STATUS_FIX if has_fix else fix.status.STATUS_NO_FIX
        if message.h_acc:
            sigmas_m = np.array([message.h_acc, message.h_acc, message.v_acc]) / 1e3
            fix.position_covariance = np.diag(sigmas_m**2).ravel()
            fix.position_covariance_type = fix.COVARIANCE_TYPE_DIAGONAL_KNOWN
        self._fix.publish(fix)

    def _header(self, stamp_ns: int) -> Any:
        return convert.header(stamp_ns, self._node.settings.output.base_frame)
