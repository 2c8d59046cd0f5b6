"""A bag's topics and messages: through rosbags where the bag is whole, and salvaged where it is not."""

from __future__ import annotations

import re
import shutil
import tempfile
import weakref
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from vio_node.errors import InputError, require
from vio_node.io import px4
from vio_node.io.bags import salvage
from vio_node.io.span import WHOLE, Span
from vio_node.io.text.documents import read_document
from vio_node.settings import TopicSettings

_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"


@dataclass(frozen=True)
class Topic:
    """A topic's message type, and how many messages it has."""

    kind: str  # the type's last part, such as Imu
    count: int


def storage_files(path: Path) -> list[Path]:
    """A bag's data files in the order of their numbers, so that part 10 follows part 9."""
    files = [file for file in (path.iterdir() if path.is_dir() else [path]) if _suffix(file) in salvage.READERS]
    files = [
        file for file in files if file.is_file() and not (file.suffix == ".zstd" and file.with_suffix("") in files)
    ]
    return sorted(files, key=lambda file: re.sub(r"\d+", lambda digits: digits[0].zfill(20), file.name))


def is_bag(path: Path) -> bool:
    """Whether a path is a bag's data file, or a folder with any."""
    return bool(storage_files(path))


class Bag:
    """An open ROS 1 or ROS 2 bag. `notes` tell of any damage that was met."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.notes: list[str] = []
        self._cleanup = ExitStack()
        weakref.finalize(self, self._cleanup.close)
        highlevel, typesys = (require(f"rosbags.{name}", "reading a bag") for name in ("highlevel", "typesys"))
        self._files = storage_files(path)
        self._ros1 = all(_suffix(file) in (".bag", ".active") for file in self._files)
        # Humble's bags carry no message definitions, and salvaging does not read any.
        self._types = typesys.get_typestore(typesys.Stores["ROS1_NOETIC" if self._ros1 else "ROS2_HUMBLE"])
        self._reader: Any = None
        # A damaged bag fails in whichever library meets the damage, with any kind of error.
        try:
            if (path / "metadata.yaml").exists():
                read_document(path / "metadata.yaml")  # refuses an oversized one before rosbags expands it
            reader = highlevel.AnyReader(self._files if self._ros1 else [path], default_typestore=self._types)
            self._reader = self._cleanup.enter_context(reader)
            self.topics = {name: Topic(_kind(info.msgtype), info.msgcount) for name, info in reader.topics.items()}
        except Exception as error:
            self._reader = None
            self._files = [self._unpack(file) for file in self._files]
            counts = Counter((topic, kind) for topic, kind, _, _ in self._salvaged())
            self.topics = {topic: Topic(_kind(kind), count) for (topic, kind), count in counts.items()}
            if not counts:
                raise InputError(f"{path}: cannot be read as a bag: {_brief(error)}") from error
            self.note(
                f"{path}: its index or metadata is unusable ({_brief(error)}); read {counts.total()} messages without"
            )

    def span(self, chosen: TopicSettings) -> Span:
        """The times of recording that the settings choose, from the first message of the IMU or the left camera."""
        if not chosen.has_span():
            return WHOLE
        times_ns = (time_ns for _, _, time_ns, _ in self._raw({chosen.imu, chosen.left}, WHOLE))
        first_ns = next(times_ns, 0)
        last_ns = self._reader.end_time if self._reader else max(times_ns, default=first_ns)
        return Span.of(chosen, first_ns, last_ns, self.path)

    def count(self, topic: str, span: Span) -> int:
        """How many messages a topic has in a span."""
        return self.topics[topic].count if span == WHOLE else sum(1 for _ in self._raw([topic], span))

    def messages(self, topics: Collection[str], span: Span = WHOLE) -> Iterator[tuple[str, Any]]:
        """The topic and message of all on these topics that can be decoded. A note tells of the others."""
        decode = self._types.deserialize_ros1 if self._ros1 else self._types.deserialize_cdr
        for topic, kind, _, data in self._raw(topics, span):
            try:
                plain = salvage.zstd().decompress(data) if not self._reader and data[:4] == _ZSTD_MAGIC else data
                if _kind(kind) == px4.SENSOR_COMBINED:
                    message = px4.as_imu_message(plain)
                else:
                    message = self._reader.deserialize(plain, kind) if self._reader else decode(plain, kind)
            except Exception:
                self.note(f"{self.path}: messages on {topic} are corrupt and were skipped")
                continue
            yield topic, message

    def _raw(self, topics: Collection[str], span: Span) -> Iterator[salvage.Raw]:
        for topic, kind, time_ns, data in self._indexed(topics, span) if self._reader else self._salvaged():
            if topic in topics and time_ns in span:
                yield topic, kind, time_ns, data

    def _indexed(self, topics: Collection[str], span: Span) -> Iterator[salvage.Raw]:
        connections = [connection for connection in self._reader.connections if connection.topic in topics]
        limits_ns = () if span == WHOLE else (span.start_ns, span.end_ns)
        try:
            for connection, time_ns, data in self._reader.messages(connections, *limits_ns) if connections else ():
                yield connection.topic, connection.msgtype, time_ns, data
        except Exception as error:
            self.note(f"{self.path}: is damaged part-way ({_brief(error)}); read what comes before")

    def _salvaged(self) -> Iterator[salvage.Raw]:
        for file in self._files:
            try:
                yield from salvage.READERS[_suffix(file)](file)
            except Exception:
                self.note(f"{file.name}: is cut off or damaged; read what comes before")

    def _unpack(self, file: Path) -> Path:
        if file.suffix != ".zstd":
            return file
        plain = Path(self._cleanup.enter_context(tempfile.TemporaryDirectory(prefix="vio_node_")), file.stem)
        # What is cut off shows when the unpacked file is read.
        with (
            suppress(EOFError, salvage.zstd().ZstdError),
            salvage.zstd().open(file) as source,
            plain.open("wb") as target,
        ):
            shutil.copyfileobj(source, target)
        return plain

    def note(self, text: str) -> None:
        """Add a note, unless it is there."""
        if text not in self.notes:
            self.notes.append(text)


def _suffix(file: Path) -> str:
    return Path(file.name.removesuffix(".zstd")).suffix


def _kind(message_type: object) -> str:
    return str(message_type).rpartition("/")[2]


def _brief(error: Exception) -> str:
    return " ".join(str(error).split())[:160].rstrip(".") or type(error).__name__
