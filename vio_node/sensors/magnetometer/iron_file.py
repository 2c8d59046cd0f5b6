"""The magnetometer's calibration file."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import yaml

from vio_node.io.text.documents import read_document
from vio_node.sensors.magnetometer.field import NO_IRON, Iron
from vio_node.sensors.magnetometer.settings import MagnetometerSettings

FORMAT_VERSION = 1


def read_iron(settings: MagnetometerSettings) -> Iron:
    """The hard and soft iron in the file that the settings name, or none if they name no file."""
    if not settings.calibration:
        return NO_IRON
    document = read_document(Path(settings.calibration).expanduser())
    if document["format_version"].number() > FORMAT_VERSION:
        raise document["format_version"].error(f"is newer than {FORMAT_VERSION}; update vio_node")
    iron = Iron(document["hard_iron"].numbers(3), document["soft_iron"].numbers(9).reshape(3, 3))
    if np.linalg.cond(iron.soft) > 100:
        raise document["soft_iron"].error("flattens the field; calibrate again")
    return iron


def dumps(iron: Iron) -> str:
    """The text of the magnetometer's calibration file."""
    fields = {"format_version": FORMAT_VERSION, "hard_iron": iron.hard.tolist(), "soft_iron": iron.soft.tolist()}
    return "# field = soft_iron @ (reading - hard_iron)\n" + yaml.safe_dump(
        fields, sort_keys=False, default_flow_style=None
    )
