"""Reads storage files from the front, for bags whose index or metadata is missing, which rosbags needs.

Each reader yields (topic, type, time of recording in ns, bytes) and raises where the damage begins.
"""

from __future__ import annotations

import bz2
import io
import sqlite3
import struct
import sys
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import IO, Any

from vio_node.errors import require

Raw = tuple[str, str, int, bytes]
MAX_RECORD_BYTES = 2**30
# The opcodes of the two formats' records.
_MCAP_FOOTER = 0x02
_MCAP_SCHEMA = 0x03
_MCAP_CHANNEL = 0x04
_MCAP_MESSAGE = 0x05
_MCAP_CHUNK = 0x06
_MCAP_DATA_END = 0x0F
_ROS1_MESSAGE = b"\x02"
_ROS1_CHUNK = b"\x05"
_ROS1_CONNECTION = b"\x07"


def zstd() -> Any:
    """The Zstandard module, which is in the standard library from Python 3.14 on."""
    return require("compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd", "a compressed bag")


def _take(stream: IO[bytes], size: int) -> bytes:
    data = stream.read(size) if size <= MAX_RECORD_BYTES else b""
    if len(data) < size:
        raise EOFError("it ends in mid-record")
    return data


def _sized(stream: IO[bytes]) -> bytes:
    return _take(stream, struct.unpack("<I", _take(stream, 4))[0])


def _unpacked(data: bytes, compression: str) -> IO[bytes]:
    """A stream, so that the readable start of a cut-off chunk still counts."""
    if compression in ("", "none"):
        return io.BytesIO(data)
    if compression == "zstd":
        module = zstd()
    elif compression == "bz2":
        module = bz2
    elif compression == "lz4":
        module = require("lz4.frame", "a compressed bag")
    else:
        raise ValueError(f"its compression {compression[:20]!r} is unknown")
    return module.open(io.BytesIO(data), "rb")


def read_mcap(path: Path) -> Iterator[Raw]:
    """The messages of an MCAP file, chunked or not."""
    schemas: dict[bytes, str] = {}
    channels: dict[bytes, tuple[str, str]] = {}

    def records(stream: IO[bytes], inner: bool) -> Iterator[Raw]:
        while (camera := stream.read(9)) or not inner:
            kind, size = struct.unpack("<BQ", camera)
            if kind in (_MCAP_FOOTER, _MCAP_DATA_END):
                return
            if kind == _MCAP_CHUNK and not inner:
                chunk = io.BytesIO(stream.read(min(size, MAX_RECORD_BYTES))[28:])
                compression = _sized(chunk).decode()
                yield from records(_unpacked(chunk.read()[8:], compression), inner=True)
                continue
            body = _take(stream, size)
            if kind == _MCAP_SCHEMA:
                schemas[body[:2]] = _sized(io.BytesIO(body[2:])).decode()
            elif kind == _MCAP_CHANNEL:
                channels[body[:2]] = _sized(io.BytesIO(body[4:])).decode(), schemas.get(body[2:4], "")
            elif kind == _MCAP_MESSAGE:
                yield *channels[body[:2]], int.from_bytes(body[6:14], "little"), body[22:]
            elif kind == 0:
                raise EOFError("it goes on with zeros")

    with path.open("rb") as file:
        if file.read(8) != b"\x89MCAP0\r\n":
            raise ValueError("it does not start as an MCAP file")
        yield from records(file, inner=False)


def read_ros1(path: Path) -> Iterator[Raw]:
    """The messages of a ROS 1 bag."""
    connections: dict[bytes, tuple[str, str]] = {}

    def fields(data: bytes) -> dict[bytes, bytes]:
        stream = io.BytesIO(data)
        found = {}
        while stream.tell() < len(data):
            key, _, value = _sized(stream).partition(b"=")
            found[key] = value
        return found

    def records(stream: IO[bytes]) -> Iterator[Raw]:
        while start := stream.read(4):
            header = fields(_take(stream, struct.unpack("<I", start)[0]))
            if header[b"op"] == _ROS1_CHUNK:
                # The chunk that was open at the power loss has no size yet, and runs to the end of the file.
                size = min(struct.unpack("<I", _take(stream, 4))[0] or MAX_RECORD_BYTES, MAX_RECORD_BYTES)
                yield from records(_unpacked(stream.read(size), header[b"compression"].decode()))
                continue
            body = _sized(stream)
            if header[b"op"] == _ROS1_CONNECTION:
                connections[header[b"conn"]] = (
                    header[b"topic"].decode(),
                    fields(body)[b"type"].decode().replace("/", "/msg/"),
                )
            elif header[b"op"] == _ROS1_MESSAGE:
                seconds, nanoseconds = struct.unpack("<II", header[b"time"])
                yield *connections[header[b"conn"]], seconds * 10**9 + nanoseconds, body

    with path.open("rb") as file:
        if file.read(13) != b"#ROSBAG V2.0\n":
            raise ValueError("it does not start as a ROS 1 bag")
        yield from records(file)


def read_sqlite(path: Path) -> Iterator[Raw]:
    """The messages of a ROS 2 bag's SQLite file."""
    # A write-ahead log holds the last messages before a power loss, and an immutable database would ignore it.
    mode = "mode=ro" if Path(f"{path}-wal").exists() else "immutable=1"
    with closing(sqlite3.connect(f"{path.resolve().as_uri()}?{mode}", uri=True)) as database:
        # This makes SQLite read a file that is shorter than its header says.
        database.execute("PRAGMA writable_schema = ON")
        topics = {key: (name, kind) for key, name, kind in database.execute("SELECT id, name, type FROM topics")}
        for key, time_ns, data in database.execute("SELECT topic_id, timestamp, data FROM messages"):
            yield *topics[key], time_ns, data


READERS = {".mcap": read_mcap, ".bag": read_ros1, ".active": read_ros1, ".db3": read_sqlite}
