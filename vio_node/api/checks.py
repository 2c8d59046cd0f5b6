"""Checks what a caller hands to the odometer, and copies it, since camera SDKs reuse their buffers."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from pathlib import Path

import cv2
import numpy as np
from numpy.typing import ArrayLike

from vio_node.errors import InputError
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array
from vio_node.geometry.cameras import Camera
from vio_node.geometry.pose import Pose
from vio_node.inertial.samples import MAX_READING
from vio_node.io.images import to_eight_bits
from vio_node.io.text.columns import Column
from vio_node.tracking.frames import MISSING

FilePath = str | os.PathLike[str]


def checked_path(file: object, where: str) -> Path:
    """One path, with `~` expanded."""
    if not isinstance(file, str | os.PathLike) or not os.fspath(file):
        raise InputError(f"{where}: needs a path, not {str(file)[:80]!r}")
    return Path(file).expanduser()


def checked_paths(files: object, where: str) -> list[Path]:
    """One path or several, as a list."""
    names = list(files) if isinstance(files, Iterable) and not isinstance(files, str | bytes) else [files]
    if not names:
        raise InputError(f"{where}: needs a path or a list of paths, not an empty list")
    return [checked_path(name, where) for name in names]


def as_floats(values: object) -> Array:
    """A copy in floats, or an empty array if these are no numbers."""
    try:
        return np.array(values, float)
    except (TypeError, ValueError):
        return np.empty(0)


def checked_vector(values: ArrayLike, name: str) -> Array:
    """Three finite numbers of an IMU sample, as floats."""
    vector = as_floats(values).ravel()
    if len(vector) != 3 or not (abs(vector) <= MAX_READING).all():
        raise InputError(f"add_imu: {name} must be three finite numbers up to {MAX_READING:g}, not {str(values)[:80]}")
    return vector


def checked_row(values: ArrayLike, columns: Sequence[Column], titles: str, where: str) -> Array:
    """A number for each of a sensor's columns. An optional one may be NaN, or be left out at the end."""
    given = as_floats(values).ravel()
    row = np.append(given, np.full(max(len(columns) - len(given), 0), np.nan))
    if not 0 < len(given) <= len(columns) or not all(
        abs(value) <= column.limit or (column.optional and np.isnan(value))
        for value, column in zip(row, columns, strict=True)
    ):
        raise InputError(f"{where}: takes the finite numbers {titles.replace(',', ', ')}; not {str(values)[:80]}")
    return row


def checked_transform(matrix: ArrayLike, where: str) -> Pose:
    """A rigid transform from a 4x4 matrix."""
    T = as_floats(matrix)
    if T.shape == (4, 4) and (abs(T) < 1e9).all() and (T[3] == (0, 0, 0, 1)).all():
        R = T[:3, :3]
        error = abs(R @ R.T - np.eye(3)).max()
        if error < 0.02 and np.linalg.det(R) > 0:
            return Pose(R.copy() if error < 1e-12 else rotations.nearest(R), T[:3, 3].copy())
    raise InputError(f"{where} must be a 4x4 rigid transform, whose last row is 0 0 0 1")


def checked_image(image: ArrayLike | None, side: str, camera: Camera) -> Array:
    """An 8-bit copy of an image of this camera's size, in grey or in BGR. None gives MISSING."""
    if image is None:
        return MISSING
    pixels = _pixels(image, side)
    is_colour = pixels.ndim == 3 and pixels.shape[2] in (3, 4)
    if pixels.dtype not in (np.uint8, np.uint16) or not (pixels.ndim == 2 or is_colour):
        raise InputError(
            f"add_images: the {side} image must be uint8 or uint16, and grey, BGR or BGRA; "
            f"it is {pixels.dtype} of shape {pixels.shape}"
        )
    if difference := camera.size_mismatch(pixels.shape):
        raise InputError(f"add_images: the {side} image {difference}")
    if pixels.dtype == np.uint16:
        pixels = to_eight_bits(pixels)
    return pixels[..., :3].copy() if is_colour else pixels.copy()


def in_grey(image: Array) -> Array:
    """What `checked_image` returns, in grey."""
    return cv2.cvtColor(image, cv2.COLOR_BGR2GRAY) if image.ndim == 3 else image


def checked_depth(depth: ArrayLike | None) -> Array:
    """A copy of a depth image, in 16 bits or in floats. None gives MISSING."""
    if depth is None:
        return MISSING
    pixels = _pixels(depth, "depth")
    if pixels.ndim != 2 or not pixels.size or not (pixels.dtype == np.uint16 or pixels.dtype.kind == "f"):
        raise InputError(
            "add_images: the depth must be rows of uint16 in millimetres, or of floats in metres; "
            f"it is {pixels.dtype} of shape {pixels.shape}"
        )
    return pixels.copy() if pixels.dtype == np.uint16 else pixels.astype(np.float32)


def _pixels(image: ArrayLike, name: str) -> Array:
    try:
        pixels = np.asarray(image)
    except (TypeError, ValueError) as error:
        raise InputError(f"add_images: the {name} image is not an array") from error
    return pixels[..., 0] if pixels.ndim == 3 and pixels.shape[2] == 1 else pixels
