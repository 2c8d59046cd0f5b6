"""A MAVLink 2 link that keeps itself open, sends our heartbeat, and keeps the two clocks in step."""

from __future__ import annotations

import select
import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pymavlink.dialects.v20 import common as mavlink

from vio_node.autopilot.address import Address
from vio_node.autopilot.ports import SerialPort, SocketPort, open_port
from vio_node.inertial.samples import SECOND_NS

COMPONENT = mavlink.MAV_COMP_ID_VISUAL_INERTIAL_ODOMETRY
HEARTBEAT_PERIOD_S = 1.0
REOPENING_PERIOD_S = 0.5
SILENCE_S = 3.0
MAX_WAITING = 1000
ROUND_TRIPS = 10  # of which the quickest gives the autopilot's clock
# Beyond any round trip, so one of the two clocks has been set.
CLOCK_STEP_NS = SECOND_NS
_KEPT = ("PARAM_VALUE", "ATTITUDE", "GPS_GLOBAL_ORIGIN", "GPS_RAW_INT", "SCALED_PRESSURE")


@dataclass(frozen=True)
class Autopilot:
    """One spell of contact with one boot of an autopilot. `kind` is a MAV_AUTOPILOT."""

    system: int
    component: int
    kind: int
    found_at: float

    @property
    def name(self) -> str:
        """What its makers call it."""
        names = {mavlink.MAV_AUTOPILOT_PX4: "PX4", mavlink.MAV_AUTOPILOT_ARDUPILOTMEGA: "ArduPilot"}
        return names.get(self.kind, "an autopilot of another kind")


class Link:
    """A thread of its own reads the port, since PX4 takes only those TIMESYNC answers that come within 10 ms.

    `now_ns` is the sensors' clock. A link without one answers no TIMESYNC, and so disturbs no other's.
    `received` holds the autopilot's messages that may be of use, and `failure` why the port is not open.
    """

    def __init__(self, address: Address, now_ns: Callable[[], int] | None) -> None:
        self.address = address
        self.received: deque[Any] = deque(maxlen=MAX_WAITING)
        self.failure = ""
        self._now_ns = now_ns or time.monotonic_ns
        self._answers_timesync = now_ns is not None
        self._autopilot: Autopilot | None = None
        self._heard_at = 0.0
        self._port: SocketPort | SerialPort | None = None
        self._encoder = mavlink.MAVLink(None, 1, COMPONENT)
        self._asked_ns = 0
        self._its_last_ns = 0
        self._round_trips: deque[tuple[int, int]] = deque(maxlen=ROUND_TRIPS)  # each one's length, and our clock's lead
        self._lock = threading.Lock()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    @property
    def autopilot(self) -> Autopilot | None:
        """The one whose heartbeat has lately been heard."""
        return self._autopilot if time.monotonic() - self._heard_at < SILENCE_S else None

    @property
    def round_trip_ns(self) -> int | None:
        """The quickest of late."""
        return min(list(self._round_trips), default=(None, 0))[0]

    def on_our_clock(self, boot_ns: int) -> int | None:
        """A time since the autopilot's boot, once its clock is known."""
        trips = list(self._round_trips)
        return boot_ns + min(trips)[1] if trips else None

    def send(self, message: Any) -> None:
        """Send a message, or drop it while the port is not open."""
        with self._lock:
            if self._port is not None:
                data = message.pack(self._encoder)
                self._encoder.seq = (self._encoder.seq + 1) % 256
                try:
                    self._port.write(data)
                except OSError as error:
                    self.failure = error.strerror or str(error)

    def command(self, command: int, *parameters: float) -> None:
        """Send the autopilot a MAV_CMD, if there is one."""
        if (to := self.autopilot) is not None:
            padded = (*parameters, *[0.0] * (7 - len(parameters)))
            self.send(mavlink.MAVLink_command_long_message(to.system, to.component, command, 0, *padded))

    def close(self) -> None:
        """Stop the thread, and let go of the port."""
        self._closing.set()
        self._thread.join()

    def _run(self) -> None:
        while not self._closing.is_set():
            try:
                port = open_port(self.address)
                try:
                    self._port = port
                    self._listen(port)
                finally:
                    with self._lock:
                        self._port = None
                        port.close()
            except OSError as error:
                self.failure = error.strerror or str(error)
                self._closing.wait(REOPENING_PERIOD_S)

    def _listen(self, port: SocketPort | SerialPort) -> None:
        decoder = mavlink.MAVLink(None)
        decoder.robust_parsing = True
        beat_at = 0.0
        while not self._closing.is_set():
            if time.monotonic() >= beat_at:
                beat_at = time.monotonic() + HEARTBEAT_PERIOD_S
                self._beat()
            if select.select([port], [], [], HEARTBEAT_PERIOD_S / 4)[0]:
                for message in decoder.parse_buffer(port.read()) or ():
                    self._take(message)

    def _beat(self) -> None:
        self.failure = ""
        kind = mavlink.MAV_TYPE_ONBOARD_CONTROLLER
        self.send(
            mavlink.MAVLink_heartbeat_message(kind, mavlink.MAV_AUTOPILOT_INVALID, 0, 0, mavlink.MAV_STATE_ACTIVE, 3)
        )
        self._ask_the_time()

    def _ask_the_time(self) -> None:
        self._asked_ns = self._now_ns()
        self.send(mavlink.MAVLink_timesync_message(0, self._asked_ns))

    def _take(self, message: Any) -> None:
        kind = message.get_type()
        source = message.get_srcSystem(), message.get_srcComponent()
        if kind == "TIMESYNC" and message.tc1 == 0:
            if self._answers_timesync:
                self.send(mavlink.MAVLink_timesync_message(self._now_ns(), message.ts1))
            return
        if kind == "HEARTBEAT" and message.autopilot != mavlink.MAV_AUTOPILOT_INVALID and self.autopilot is None:
            self._meet(Autopilot(*source, message.autopilot, time.monotonic()))
            self._ask_the_time()
        known = self.autopilot
        if known is None or source != (known.system, known.component):
            return
        if kind == "HEARTBEAT":
            self._heard_at = time.monotonic()
        elif kind == "TIMESYNC" and message.ts1 == self._asked_ns:
            self._note_round_trip(known, message.tc1)
        elif kind in _KEPT:
            self.received.append(message)

    def _meet(self, autopilot: Autopilot) -> None:
        self._autopilot = autopilot
        self._heard_at = time.monotonic()
        self._round_trips.clear()
        self._its_last_ns = 0
        # We are a component of the same vehicle.
        self._encoder.srcSystem = autopilot.system

    def _note_round_trip(self, known: Autopilot, its_ns: int) -> None:
        length_ns = self._now_ns() - self._asked_ns
        lead_ns = self._asked_ns + length_ns // 2 - its_ns
        if its_ns < self._its_last_ns:
            # It has booted again.
            self._meet(Autopilot(known.system, known.component, known.kind, time.monotonic()))
        elif self._round_trips and abs(lead_ns - self._round_trips[-1][1]) > CLOCK_STEP_NS:
            self._round_trips.clear()
        self._its_last_ns = its_ns
        self._round_trips.append((abs(length_ns), lead_ns))
