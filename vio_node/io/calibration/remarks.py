"""What a user should know of how a calibration was read."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from vio_node.geometry.cameras import Camera
from vio_node.io.calibration.parts import Part, gather, shows_right_lens
from vio_node.settings import TopicSettings

RAW_BEND_PX = 8.0  # calibrating a rectified image leaves less


def notes_on(parts: Sequence[Part], topics: TopicSettings) -> list[str]:
    """Each part's own notes, and those on how the parts fit the topics."""
    notes = [note for part in parts for note in part.notes]
    gathered = gather(parts)
    if shows_right_lens(gathered, topics):
        notes.append(f"{gathered.rest.source}: its right camera is used, as {topics.left} says")
    if topics.is_rectified() and 0 in gathered.cameras and (bend_px := _bend_px(gathered.cameras[0])) > RAW_BEND_PX:
        notes.append(
            f"{gathered.rest.source}: its lens bends the image by {bend_px:.0f} px, as a raw image's does, but the "
            "images are said to be rectified; use the raw topics, or the driver's CameraInfo"
        )
    return list(dict.fromkeys(notes))


def _bend_px(camera: Camera) -> float:
    """How far the lens moves the middle of the image's side from where a pinhole has it."""
    ray = np.array([[camera.width / 2 / camera.fx, 0.0, 1.0]])
    return float(abs(camera.project(ray)[0, 0] - camera.cx - camera.width / 2))
