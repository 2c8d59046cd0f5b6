"""The corners of a whole recording: detected in its images, or read from a file."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from vio_node.calibration.detection import detect
from vio_node.calibration.targets import Target
from vio_node.errors import InputError
from vio_node.geometry.arrays import Array
from vio_node.io.text.columns import untitled
from vio_node.io.text.tables import read_rows
from vio_node.tracking.frames import Frame

CORNER = np.dtype([("stamp_ns", "i8"), ("camera", "i8"), ("pixel", "f8", 2), ("point", "f8", 2)])
MIN_CORNERS = 12
# Images that come faster add time and little else.
MIN_PERIOD_NS = 95_000_000


def table_of(stamp_ns: int | Array, camera: int | Array, pixels: Array, points: Array) -> Array:
    """CORNER rows from pixels (n, 2) and the points on the board (n, 2) that they show."""
    rows = np.zeros(len(pixels), CORNER)
    rows["stamp_ns"] = stamp_ns
    rows["camera"] = camera
    rows["pixel"] = pixels
    rows["point"] = points
    return rows


def views_of(corners: Array) -> list[Array]:
    """CORNER rows split by image, in order of time, without the images that have too few."""
    corners = corners[np.lexsort((corners["camera"], corners["stamp_ns"]))]
    views = np.split(corners, np.flatnonzero(np.diff(corners["stamp_ns"]) | np.diff(corners["camera"])) + 1)
    return [
        view
        for view in views
        if len(view) >= MIN_CORNERS and np.linalg.matrix_rank(view["point"] - view["point"][0], 1e-4) == 2
    ]


def detect_all(target: Target, frames: Iterable[Frame]) -> tuple[Array, dict[int, tuple[int, int]]]:
    """The CORNER rows of some frames, and each camera's width and height."""
    found = [np.zeros(0, CORNER)]
    sizes = {}
    last_ns = -MIN_PERIOD_NS
    heading = None
    for frame in frames:
        if abs(frame.stamp_ns - last_ns) < MIN_PERIOD_NS:
            continue
        last_ns = frame.stamp_ns
        for camera, image in enumerate((frame.left, frame.right)):
            if image.size:
                sizes[camera] = image.shape[1], image.shape[0]
                indices, pixels = detect(target, image, heading)
                found.append(table_of(frame.stamp_ns, camera, pixels, target.points[indices]))
                heading = pixels[1] - pixels[0] if len(pixels) > 1 else heading
    return np.concatenate(found), sizes


def read_corners(path: Path, target: Target) -> Array:
    """CORNER rows from a table whose columns are stamp, camera, tag, corner, u, v, and the board's x and y."""
    stamps, values = read_rows(path, untitled(7))
    if not np.isin(values[:, 0], (0, 1)).all():
        raise InputError(f"{path}: the second column must be the camera, 0 or 1")
    points = np.unique(values[:, 5:], axis=0)[: 4 * len(target.points)]
    apart = (points - points.min(axis=0))[:, None] - (target.points - target.points.min(axis=0))
    off = np.linalg.norm(apart, axis=2).min(axis=1)
    if (off > 0.02 * target.size_m).any():
        spans = (" by ".join(f"{side:.3f}" for side in np.ptp(each, axis=0)) for each in (points, target.points))
        raise InputError(f"{path}: its board spans {next(spans)} m, but the target is of another size, {next(spans)} m")
    return table_of(stamps, values[:, 0], values[:, 3:5], values[:, 5:])
