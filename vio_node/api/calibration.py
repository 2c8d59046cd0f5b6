"""A rig's calibration, as the Python API holds it."""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path
from typing import cast

from vio_node.errors import InputError
from vio_node.geometry.rig import Rig
from vio_node.io.calibration.loading import parts_of, read_documents
from vio_node.io.calibration.parts import assemble
from vio_node.io.text.documents import Document
from vio_node.settings import TopicSettings


class Calibration:
    """The calibration of a rig, to give to an `Odometer`. Make one with `load_calibration`."""

    def __init__(self, documents: list[Document]) -> None:
        # Not a rig yet: the odometer's settings say which sensors are needed, and whether the images are rectified.
        self._documents = documents

    def __repr__(self) -> str:
        return f"<calibration from {', '.join(document.source for document in self._documents)}>"


def load_calibration(files: str | os.PathLike[str] | Iterable[str | os.PathLike[str]]) -> Calibration:
    """Read one or several calibration files, in any format that `vio run --calibration` takes.

    Later files override earlier ones, and an EuRoC folder stands for its sensor files. Raises InputError if a file
    cannot be read, or if none describes a camera.
    """
    names = list(files) if isinstance(files, Iterable) and not isinstance(files, str | bytes) else [files]
    if not names or not all(isinstance(name, str | os.PathLike) for name in names):
        raise InputError(f"load_calibration: needs a path or a list of paths, not {str(files)[:80]}")
    paths = [Path(name).expanduser() for name in cast("list[str]", names)]
    calibration = Calibration(read_documents(paths))
    rig_of_calibration(calibration, TopicSettings(mono=True, inertial=False))
    return calibration


def rig_of_calibration(calibration: Calibration, topics: TopicSettings) -> Rig:
    """The rig with the sensors that the settings ask for. Raises InputError if one of them is missing."""
    return assemble(parts_of(calibration._documents, topics), topics)
