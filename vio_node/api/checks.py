"""Checks what a caller hands to the odometer, and copies it, since camera SDKs reuse their buffers."""

from __future__ import annotations

import numbers

import cv2
import numpy as np
from numpy.typing import ArrayLike

from vio_node.errors import InputError
from vio_node.geometry.arrays import Array
from vio_node.geometry.cameras import Camera
from vio_node.inertial.samples import MAX_READING, jumped_back
from vio_node.io.images import to_eight_bits
from vio_node.io.text.stamps import MAX_STAMP_NS
from vio_node.tracking.frames import MISSING

_TO_GREY = {3: cv2.COLOR_BGR2GRAY, 4: cv2.COLOR_BGRA2GRAY}


def checked_stamp(stamp_ns: object, last_ns: int, method: str) -> int:
    """The stamp as an int, if it is a whole number of nanoseconds after `last_ns`, or a jump back from that."""
    if isinstance(stamp_ns, bool) or not isinstance(stamp_ns, numbers.Integral):
        raise InputError(f"{method}: the stamp must be an integer in nanoseconds, not {str(stamp_ns)[:40]!r}")
    whole_ns = int(stamp_ns)
    if not 0 <= whole_ns < MAX_STAMP_NS:
        raise InputError(f"{method}: the stamp {whole_ns} is not from 0 to 2^62 nanoseconds")
    # After a jump of the clock, or one stray stamp, the stream must be able to go on.
    if whole_ns <= last_ns and not jumped_back(whole_ns, last_ns):
        raise InputError(f"{method}: the stamp {whole_ns} is not after the last one, {last_ns}")
    return whole_ns


def checked_vector(values: ArrayLike, name: str) -> Array:
    """Three finite numbers of an IMU sample, as floats."""
    try:
        vector = np.array(values, float).ravel()
    except (TypeError, ValueError):
        vector = np.empty(0)
    if len(vector) != 3 or not (abs(vector) <= MAX_READING).all():
        raise InputError(f"add_imu: {name} must be three finite numbers up to {MAX_READING:g}, not {str(values)[:80]}")
    return vector


def checked_image(image: ArrayLike | None, side: str, camera: Camera) -> Array:
    """An 8-bit grey copy of an image of this camera's size. None gives MISSING."""
    if image is None:
        return MISSING
    try:
        pixels = np.asarray(image)
    except (TypeError, ValueError) as error:
        raise InputError(f"add_images: the {side} image is not an array") from error
    if pixels.ndim == 3 and pixels.shape[2] == 1:
        pixels = pixels[..., 0]
    is_colour = pixels.ndim == 3 and pixels.shape[2] in _TO_GREY
    if pixels.dtype not in (np.uint8, np.uint16) or not (pixels.ndim == 2 or is_colour):
        raise InputError(
            f"add_images: the {side} image must be uint8 or uint16, and grey, BGR or BGRA; "
            f"it is {pixels.dtype} of shape {pixels.shape}"
        )
    if difference := camera.size_mismatch(pixels.shape):
        raise InputError(f"add_images: the {side} image {difference}")
    if pixels.dtype == np.uint16:
        pixels = to_eight_bits(pixels)
    if is_colour:
        return cv2.cvtColor(np.ascontiguousarray(pixels), _TO_GREY[pixels.shape[2]])
    return pixels.copy()
