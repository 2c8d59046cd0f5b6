"""Settings from a ROS 2 parameter file."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from vio_node.errors import InputError
from vio_node.io.documents import Document, read_document
from vio_node.settings import configure

FORMAT_VERSION = 1
# Parameters of every node that are not settings.
NODE_PARAMETERS = ("calibration", "use_sim_time")


def read_parameters(path: Path) -> dict[str, Any]:
    """Values by dotted key. The nodes share their settings, so it does not matter under which node one stands."""
    document = read_document(path)
    sections = list(_sections(document))
    if not sections:
        raise document.error("has no ros__parameters section; see config/vio.yaml")
    values: dict[str, Any] = {}
    for section in sections:
        if "format_version" in section and section["format_version"].number() > FORMAT_VERSION:
            raise section["format_version"].error(f"is newer than {FORMAT_VERSION}; update vio_node")
        values.update(_flatten(section.value, ""))
    values.pop("format_version", None)
    try:
        configure({key: value for key, value in values.items() if key not in NODE_PARAMETERS})
    except InputError as error:
        raise document.error(str(error)) from error
    return values


def _sections(document: Document) -> Iterator[Document]:
    for key in document.value if isinstance(document.value, dict) else ():
        yield from [document[key]] if key == "ros__parameters" else _sections(document[key])


def _flatten(value: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _flatten(inner, f"{prefix}.{key}" if prefix else key)
    elif prefix:
        yield prefix, value
