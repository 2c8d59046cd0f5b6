"""Names what would make an autopilot ignore or misuse our odometry. It only asks, and changes nothing."""

from __future__ import annotations

import struct
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from pymavlink.dialects.v20 import common as mavlink

from vio_node.autopilot.control import ControlOdometry
from vio_node.autopilot.frames import SIGNS
from vio_node.autopilot.link import Link
from vio_node.autopilot.messages import ODOMETRY_BYTES
from vio_node.diagnosis.finding import Finding, note

ASKING_PERIOD_S = 0.5
BITS_PER_BYTE = 10  # on a serial line
MAX_LINE_SHARE = 0.8  # the rest is for heartbeats and clocks
MAX_SYNC_ROUND_TRIP_MS = 10.0
MAX_DELAY_ERROR_MS = 15.0
MAX_TILT_ERROR_DEG = 8.0
EXTERNAL_NAV = 6  # ArduPilot's number for us, as a source


@dataclass(frozen=True)
class _Rule:
    """A parameter, whether a value of it will do, the right one, and what a wrong one does."""

    name: str
    is_right: Callable[[float], bool]
    right: str
    harm: str


def _equal(name: str, value: float, harm: str) -> _Rule:
    return _Rule(name, lambda given: abs(given - value) < 1e-4, f"{value:g}", harm)


_LEVER_ARM = "we send the body's pose, so the lever arm would count twice"
_PX4 = (
    _Rule("EKF2_EV_CTRL", lambda bits: int(bits) & 9 == 9, "15", "our position or our heading is not fused"),
    _equal("EKF2_EV_NOISE_MD", 0, "our covariance is ignored"),
    _Rule("EKF2_EV_QMIN", lambda least: least <= 50, "0", "good odometry would be refused for its quality"),
    _Rule("EKF2_EV_DELAY", lambda ms: abs(ms) <= 5, "0", "our stamps already are the measurement's time"),
    *(_equal(f"EKF2_EV_POS_{axis}", 0, _LEVER_ARM) for axis in "XYZ"),
    _equal("EKF2_HGT_REF", 3, "indoors, the height should follow ours"),
    _equal("EKF2_GPS_CTRL", 0, "while GNSS is fused, our heading is refused"),
)
_ARDUPILOT = (
    _equal("VISO_TYPE", 1, "our odometry is not read as it is"),
    _Rule("VISO_QUAL_MIN", lambda least: least <= 50, "0", "good odometry would be refused for its quality"),
    *(_equal(f"VISO_POS_{axis}", 0, _LEVER_ARM) for axis in "XYZ"),
    *(
        _equal(f"EK3_SRC1_{state}", EXTERNAL_NAV, "that state does not come from us")
        for state in ("POSXY", "VELXY", "POSZ", "VELZ", "YAW")
    ),
)
_ARDUPILOT_DELAY = "VISO_DELAY_MS"


class Preflight:
    """Collects what a link's autopilot and our own odometry say, for as long as `poll` is called."""

    def __init__(self, link: Link, rate_hz: float) -> None:
        self._link = link
        self._rate_hz = rate_hz
        self._parameters: dict[str, float] = {}
        self._asked_at = 0.0
        self._odometry: ControlOdometry | None = None
        self._delays_ms: list[float] = []
        self._tilt_errors_deg: list[float] = []

    def add(self, odometry: ControlOdometry, now_ns: int) -> None:
        """Take our odometry as it comes, at this time on the sensors' clock."""
        if odometry.is_usable:
            self._odometry = odometry
            self._delays_ms.append((now_ns - odometry.stamp_ns) / 1e6)

    def poll(self) -> None:
        """Read the autopilot's answers, and ask for what is missing."""
        link = self._link
        autopilot = link.autopilot
        if autopilot is None:
            return
        while link.received:
            message = link.received.popleft()
            if message.get_type() == "PARAM_VALUE":
                self._parameters[message.param_id] = _value_of(message, autopilot.kind)
            elif message.get_type() == "ATTITUDE" and self._odometry is not None:
                self._tilt_errors_deg.append(_tilt_error_deg(message, self._odometry))
        if time.monotonic() - self._asked_at > ASKING_PERIOD_S:
            self._asked_at = time.monotonic()
            link.command(mavlink.MAV_CMD_REQUEST_MESSAGE, mavlink.MAVLINK_MSG_ID_ATTITUDE)
            for name in {rule.name for rule in self._rules(autopilot.kind)} - self._parameters.keys():
                link.send(
                    mavlink.MAVLink_param_request_read_message(autopilot.system, autopilot.component, name.encode(), -1)
                )

    def findings(self) -> list[Finding]:
        """All that is wrong, and a note for each check that could not run."""
        autopilot = self._link.autopilot
        found = check_line(self._link, self._rate_hz)
        if autopilot is None:
            return [*found, silent_autopilot(self._link)]
        found += _check_parameters(self._rules(autopilot.kind), self._parameters, autopilot.name)
        round_trip_ms = (self._link.round_trip_ns or 0) / 1e6
        if autopilot.kind == mavlink.MAV_AUTOPILOT_PX4 and round_trip_ms > MAX_SYNC_ROUND_TRIP_MS:
            evidence = f"A round trip takes {round_trip_ms:.0f} ms, and PX4 syncs its clock only by those under 10 ms."
            found.append(Finding("link-slow", evidence, "use a cable, at 921600 baud or over Ethernet"))
        if not self._tilt_errors_deg:
            return [
                *found,
                note("autopilot-unchecked", "Delay and tilt need our odometry and the autopilot's attitude."),
            ]
        if (tilt_deg := float(np.median(self._tilt_errors_deg))) > MAX_TILT_ERROR_DEG:
            evidence = (
                f"Our tilt is {tilt_deg:.0f}° from the autopilot's, so the camera is not mounted as we were told."
            )
            found.append(Finding("autopilot-tilt", evidence, "place the IMU on base_link, by tf or output.imu_in_base"))
        return [*found, note("autopilot-delay", f"Our odometry reaches it {self._delay_ms():.0f} ms after its stamp.")]

    def _delay_ms(self) -> float:
        """The least that the odometry takes, which is the part that ArduPilot cannot see."""
        address = self._link.address
        sending_ms = 1e3 * BITS_PER_BYTE * ODOMETRY_BYTES / address.number if address.kind == "serial" else 0.0
        return float(np.percentile(self._delays_ms, 5)) + (self._link.round_trip_ns or 0) / 2e6 + sending_ms

    def _rules(self, kind: int) -> tuple[_Rule, ...]:
        if kind != mavlink.MAV_AUTOPILOT_ARDUPILOTMEGA:
            return _PX4 if kind == mavlink.MAV_AUTOPILOT_PX4 else ()
        # A recording's old stamps tell no delay.
        if not self._delays_ms or not 0 <= (delay_ms := self._delay_ms()) < 1e3:
            return _ARDUPILOT
        harm = "our poses are fused at the wrong time"
        rule = _Rule(_ARDUPILOT_DELAY, lambda ms: abs(ms - delay_ms) < MAX_DELAY_ERROR_MS, f"{delay_ms:.0f}", harm)
        return *_ARDUPILOT, rule


def check_line(link: Link, rate_hz: float) -> list[Finding]:
    """A finding if a serial line cannot carry the odometry at this rate."""
    needed = BITS_PER_BYTE * ODOMETRY_BYTES * rate_hz
    if link.address.kind != "serial" or needed <= MAX_LINE_SHARE * link.address.number:
        return []
    evidence = (
        f"Odometry at {rate_hz:g} Hz takes {needed:.0f} baud, and {link.address.place} has {link.address.number}."
    )
    return [Finding("link-slow", evidence, "set both ends to 921600 baud")]


def silent_autopilot(link: Link) -> Finding:
    """The finding for a link on which no autopilot is heard."""
    evidence = f"No autopilot's heartbeat comes on {link.address}{': ' if link.failure else ''}{link.failure}."
    return Finding("autopilot-silent", evidence, "check the cable, the address, and that this port speaks MAVLink 2")


def _check_parameters(rules: tuple[_Rule, ...], values: Mapping[str, float], autopilot: str) -> list[Finding]:
    found = [
        Finding(
            "autopilot-parameter",
            f"{autopilot}'s {rule.name} is {values[rule.name]:g}: {rule.harm}.",
            f"set {rule.name} to {rule.right}",
        )
        for rule in rules
        if rule.name in values and not (np.isfinite(values[rule.name]) and rule.is_right(values[rule.name]))
    ]
    missing = [rule.name for rule in rules if rule.name not in values]
    if missing or not rules:
        found.append(note("autopilot-unchecked", f"{autopilot} did not give {', '.join(missing) or 'any parameter'}."))
    return found


def _value_of(message: Any, kind: int) -> float:
    """PX4 puts an integer's own bytes into the float, where ArduPilot converts it."""
    if kind == mavlink.MAV_AUTOPILOT_PX4 and message.param_type == mavlink.MAV_PARAM_TYPE_INT32:
        return float(struct.unpack("<i", struct.pack("<f", message.param_value))[0])
    return float(message.param_value)


def _tilt_error_deg(attitude: Any, odometry: ControlOdometry) -> float:
    level = np.cos(attitude.pitch)
    down = np.array([-np.sin(attitude.pitch), level * np.sin(attitude.roll), level * np.cos(attitude.roll)])
    our_down = -SIGNS * odometry.T_odom_body.R[2]
    return float(np.degrees(np.arccos(np.clip(down @ our_down, -1.0, 1.0))))
