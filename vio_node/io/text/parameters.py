"""Settings from a ROS 2 parameter file."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

from vio_node.errors import InputError, NoCameraError, OneCameraError
from vio_node.estimators.choice import check_estimator
from vio_node.io.text.documents import Document, read_document
from vio_node.sensors import named_sensors
from vio_node.settings import Settings, configure, entries

Found = TypeVar("Found")
FORMAT_VERSION = 1
# Parameters of every node that are not settings.
NODE_PARAMETERS = ("calibration", "use_sim_time")


def read_parameters(path: Path, our_nodes: Collection[str] = ()) -> dict[str, Any]:
    """Values by dotted key. The nodes share their settings, so it does not matter under which node one stands.

    With `our_nodes`, the file may be a whole robot's: a section for any other node that is not made of our settings
    is passed over, and so are foreign keys under a wildcard.
    """
    document = read_document(path)
    sections = list(_sections(document))
    if not sections:
        raise document.error("has no ros__parameters section; see config/vio.yaml")
    foreign = [section for section in sections if our_nodes and _is_foreign(section, our_nodes)]
    values: dict[str, Any] = {}
    for section in sections:
        if section in foreign:
            continue
        if "format_version" in section and section["format_version"].number() > FORMAT_VERSION:
            raise section["format_version"].error(f"is newer than {FORMAT_VERSION}; update vio_node")
        shared = bool(foreign) and "*" in _node_of(section)
        values.update((key, value) for key, value in _flatten(section.value, "") if not shared or _is_ours(key))
    values.pop("format_version", None)
    try:
        configure({key: value for key, value in values.items() if key not in NODE_PARAMETERS})
    except InputError as error:
        raise document.error(str(error)) from error
    return values


def _node_of(section: Document) -> str:
    return section.key.removesuffix("ros__parameters").rstrip(".").replace("/", ".").rpartition(".")[2]


def _is_ours(key: str) -> bool:
    return key in (*NODE_PARAMETERS, "format_version") or any(entry.key == key for entry in entries(Settings()))


def _is_foreign(section: Document, our_nodes: Collection[str]) -> bool:
    node = _node_of(section)
    keys = [key for key, _ in _flatten(section.value, "") if key != "use_sim_time"]
    return node not in our_nodes and "*" not in node and not any(map(_is_ours, keys))


def _sections(document: Document) -> Iterator[Document]:
    for key in document.value if isinstance(document.value, dict) else ():
        if key == "ros__parameters":
            yield document[key]
        else:
            yield from _sections(document[key])


def _flatten(value: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _flatten(inner, f"{prefix}.{key}" if prefix else key)
    elif prefix:
        yield prefix, value


def checked_settings(values: Mapping[str, Any]) -> Settings:
    """The settings among a node's parameters. Raises InputError unless they fit together."""
    settings = configure({key: value for key, value in values.items() if key not in NODE_PARAMETERS})
    check_estimator(settings)
    return settings


def with_cameras_at_hand(
    values: Mapping[str, Any], attempt: Callable[[Settings], Found]
) -> tuple[dict[str, Any], Found]:
    """Make an attempt with these parameters; for `submap`, again with one camera if it finds no second; and with a
    sensor that measures the travel, again without cameras if it finds none.

    Returns the parameters that worked, and the attempt's result.
    """
    settings = checked_settings(values)
    try:
        return dict(values), attempt(settings)
    except OneCameraError:
        if settings.estimator != "submap":
            raise
        values = {**values, "topics.mono": True}
    except NoCameraError:
        if not any(sensor.measures_travel for sensor in named_sensors(settings.topics)):
            raise
        values = {**values, "topics.cameras": False}
    return values, attempt(checked_settings(values))
