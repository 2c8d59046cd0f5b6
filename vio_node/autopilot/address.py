"""Where an autopilot is, in pymavlink's form. Nothing else is ever opened."""

from __future__ import annotations

import re
from dataclasses import dataclass

from vio_node.errors import InputError, require

DEFAULT_BAUD = 115_200  # as pymavlink's
_NETWORK = re.compile(r"(udpout|udpin|udp|tcp):([\w.-]+):(\d{1,5})", re.ASCII)
_SERIAL = re.compile(r"(/.+?)(?:[,:](\d{3,8}))?")


@dataclass(frozen=True)
class Address:
    """`kind` is udpout, udpin, tcp or serial. `number` is the port, or the baud rate."""

    kind: str
    place: str
    number: int

    @staticmethod
    def of(url: str) -> Address:
        """Read an address, and see that the packages which it needs are there."""
        require("pymavlink", "a link to an autopilot")
        if (match := _NETWORK.fullmatch(url)) and 0 < int(match[3]) < 2**16:
            return Address("udpin" if match[1] == "udp" else match[1], match[2], int(match[3]))
        if match := _SERIAL.fullmatch(url):
            require("serial", "a serial link to an autopilot", "pyserial")
            return Address("serial", match[1], int(match[2] or DEFAULT_BAUD))
        raise InputError(
            f"{url[:200]!r} is no MAVLink address; give udpout:HOST:PORT, udpin:HOST:PORT, tcp:HOST:PORT or DEVICE,BAUD"
        )

    def __str__(self) -> str:
        return f"{self.place},{self.number}" if self.kind == "serial" else f"{self.kind}:{self.place}:{self.number}"
