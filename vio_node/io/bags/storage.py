"""A bag's topics and messages."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from vio_node.errors import InputError, require

SUFFIXES = (".bag", ".mcap", ".db3")


@dataclass(frozen=True)
class Topic:
    kind: str  # the type's last part, such as Imu
    count: int


def is_bag(path: Path) -> bool:
    return path.suffix in SUFFIXES if path.is_file() else (path / "metadata.yaml").exists()


class Bag:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.notes: list[str] = []
        with self._open() as reader:
            self.topics = {
                name: Topic(str(info.msgtype).rpartition("/")[2], info.msgcount) for name, info in reader.topics.items()
            }

    def messages(self, topics: Collection[str]) -> Iterator[tuple[str, Any]]:
        with self._open() as reader:
            connections = [connection for connection in reader.connections if connection.topic in topics]
            for connection, _, data in reader.messages(connections) if connections else ():
                yield connection.topic, reader.deserialize(data, connection.msgtype)

    @contextmanager
    def _open(self) -> Iterator[Any]:
        highlevel, typesys = (require(f"rosbags.{name}", "reading a bag") for name in ("highlevel", "typesys"))
        # Humble's bags carry no message definitions.
        types = typesys.get_typestore(typesys.Stores.ROS2_HUMBLE)
        try:
            with highlevel.AnyReader([self.path], default_typestore=types) as reader:
                yield reader
        except Exception as error:  # a damaged bag fails in whichever library meets the damage
            raise InputError(f"{self.path}: cannot be read as a bag: {' '.join(str(error).split())[:200]}") from error
