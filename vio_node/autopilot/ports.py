"""Bytes to and from an address. No call waits, and a port that has failed raises OSError.

Not pymavlink's own connections: those take a file's name for a log to read or a program to run.
"""

from __future__ import annotations

import os
import socket
from contextlib import suppress
from typing import Any

from vio_node.autopilot.address import Address

MAX_READ = 65_536
CONNECT_TIMEOUT_S = 1.0
# Odometry that would wait behind more than this in a serial port's queue is stale, and is dropped.
MAX_QUEUED_BYTES = 512


class SocketPort:
    """With udpin, it answers whoever has last sent to it."""

    def __init__(self, address: Address) -> None:
        self._is_stream = address.kind == "tcp"
        self._is_listening = address.kind == "udpin"
        self._peer: Any = None
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_STREAM if self._is_stream else socket.SOCK_DGRAM)
        try:
            self._socket.settimeout(CONNECT_TIMEOUT_S)
            self._peer = socket.gethostbyname(address.place), address.number
            if self._is_listening:
                self._socket.bind(self._peer)
                self._peer = None
            elif self._is_stream:
                self._socket.connect(self._peer)
                self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._socket.setblocking(False)
        except OSError:
            self._socket.close()
            raise

    def fileno(self) -> int:
        """What `select` waits on."""
        return self._socket.fileno()

    def read(self) -> bytes:
        """What has come."""
        data, sender = self._socket.recvfrom(MAX_READ)
        if self._is_stream and not data:
            raise ConnectionError("the other side has closed the connection")
        if self._is_listening:
            self._peer = sender
        return data if self._is_stream or sender[0] == self._peer[0] else b""

    def write(self, data: bytes) -> None:
        """Send a message, or drop it if there is no room or nobody to send it to."""
        if self._peer is not None:
            with suppress(BlockingIOError):
                self._socket.sendto(data, self._peer)

    def close(self) -> None:
        """Let go of it."""
        self._socket.close()


class SerialPort:
    """A UART, or a USB cable."""

    def __init__(self, address: Address) -> None:
        import serial

        try:
            self._serial = serial.Serial(address.place, address.number, timeout=0)
        except ValueError as error:
            raise OSError(str(error)) from error

    def fileno(self) -> int:
        """What `select` waits on."""
        return int(self._serial.fileno())

    def read(self) -> bytes:
        """What has come."""
        return bytes(self._serial.read(MAX_READ))

    def write(self, data: bytes) -> None:
        """Send a message, or drop it if the line is behind."""
        if self._serial.out_waiting < MAX_QUEUED_BYTES:
            with suppress(BlockingIOError):
                os.write(self.fileno(), data)

    def close(self) -> None:
        """Let go of it."""
        self._serial.close()


def open_port(address: Address) -> SocketPort | SerialPort:
    """The port at an address."""
    return SerialPort(address) if address.kind == "serial" else SocketPort(address)
