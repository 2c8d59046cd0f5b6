"""From paths to a rig."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from vio_node.errors import InputError
from vio_node.geometry.rig import Rig
from vio_node.io.calibration import euroc, kalibr
from vio_node.io.calibration.parts import Part, assemble
from vio_node.io.documents import Document, read_document

FORMATS = {"Kalibr": kalibr, "EuRoC": euroc}


def read_part(document: Document) -> Part:
    for reader in FORMATS.values():
        if reader.recognises(document):
            return reader.read(document)
    raise document.error(f"is not a calibration in a known format ({', '.join(FORMATS)})")


def read_parts(paths: Sequence[Path]) -> list[Part]:
    """An EuRoC folder stands for its sensor files."""
    files = []
    for path in paths:
        found = [euroc.root_of(path) / name / "sensor.yaml" for name in euroc.SENSORS] if path.is_dir() else [path]
        if path.is_dir() and not any(file.exists() for file in found):
            raise InputError(f"{path}: is a folder without EuRoC's cam0/sensor.yaml; name the calibration files")
        files += [file for file in found if file.exists() or not path.is_dir()]
    return [read_part(read_document(file)) for file in files]


def load_rig(paths: Sequence[Path]) -> Rig:
    return assemble(read_parts(paths))
