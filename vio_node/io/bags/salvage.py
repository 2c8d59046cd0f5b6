"""Reads storage files from the front, for bags whose index or metadata is missing, which rosbags needs.

Each reader yields (topic, type, bytes) and raises where the damage begins.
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

Raw = tuple[str, str, bytes]
MAX_RECORD_BYTES = 2**30


def zstd() -> Any:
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
    module = {"zstd": zstd, "bz2": lambda: bz2, "lz4": lambda: require("lz4.frame", "a compressed bag")}[compression]()
    return module.open(io.BytesIO(data), "rb")


def read_mcap(path: Path) -> Iterator[Raw]:
    schemas: dict[bytes, str] = {}
    channels: dict[bytes, tuple[str, str]] = {}

    def records(stream: IO[bytes], inner: bool) -> Iterator[Raw]:
        while (head := stream.read(9)) or not inner:
            kind, size = struct.unpack("<BQ", head)
            if kind in (0x02, 0x0F):  # footer, end of data
                return
            if kind == 0x06 and not inner:
                chunk = io.BytesIO(stream.read(min(size, MAX_RECORD_BYTES))[28:])
                compression = _sized(chunk).decode()
                yield from records(_unpacked(chunk.read()[8:], compression), inner=True)
                continue
            body = _take(stream, size)
            if kind == 0x03:
                schemas[body[:2]] = _sized(io.BytesIO(body[2:])).decode()
            elif kind == 0x04:
                channels[body[:2]] = _sized(io.BytesIO(body[4:])).decode(), schemas.get(body[2:4], "")
            elif kind == 0x05:
                yield *channels[body[:2]], body[22:]
            elif kind == 0:
                raise EOFError("it goes on with zeros")

    with path.open("rb") as file:
        if file.read(8) != b"\x89MCAP0\r\n":
            raise ValueError("it does not start as an MCAP file")
        yield from records(file, inner=False)


def read_ros1(path: Path) -> Iterator[Raw]:
    connections: dict[bytes, tuple[str, str]] = {}

    def fields(data: bytes) -> dict[bytes, bytes]:
        stream, found = io.BytesIO(data), {}
        while stream.tell() < len(data):
            key, _, value = _sized(stream).partition(b"=")
            found[key] = value
        return found

    def records(stream: IO[bytes]) -> Iterator[Raw]:
        while start := stream.read(4):
            header = fields(_take(stream, struct.unpack("<I", start)[0]))
            if header[b"op"] == b"\x05":
                # The chunk that was open at the power loss has no size yet, and runs to the end of the file.
                size = min(struct.unpack("<I", _take(stream, 4))[0] or MAX_RECORD_BYTES, MAX_RECORD_BYTES)
                yield from records(_unpacked(stream.read(size), header[b"compression"].decode()))
                continue
            body = _sized(stream)
            if header[b"op"] == b"\x07":
                connections[header[b"conn"]] = (
                    header[b"topic"].decode(),
                    fields(body)[b"type"].decode().replace("/", "/msg/"),
                )
            elif header[b"op"] == b"\x02":
                yield *connections[header[b"conn"]], body

    with path.open("rb") as file:
        if file.read(13) != b"#ROSBAG V2.0\n":
            raise ValueError("it does not start as a ROS 1 bag")
        yield from records(file)


def read_sqlite(path: Path) -> Iterator[Raw]:
    # A write-ahead log holds the last messages before a power loss, and an immutable database would ignore it.
    mode = "mode=ro" if Path(f"{path}-wal").exists() else "immutable=1"
    with closing(sqlite3.connect(f"{path.resolve().as_uri()}?{mode}", uri=True)) as database:
        # This makes SQLite read a file that is shorter than its header says.
        database.execute("PRAGMA writable_schema = ON")
        topics = {key: (name, kind) for key, name, kind in database.execute("SELECT id, name, type FROM topics")}
        for key, data in database.execute("SELECT topic_id, data FROM messages"):
            yield *topics[key], data


READERS = {".mcap": read_mcap, ".bag": read_ros1, ".active": read_ros1, ".db3": read_sqlite}
