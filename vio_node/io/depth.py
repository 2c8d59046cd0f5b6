"""Depth images from files and from ROS messages, as a Frame holds them: millimetres in 16 bits, or metres as floats."""

from __future__ import annotations

import struct
from typing import Any

import cv2
import numpy as np

from vio_node.errors import InputError
from vio_node.geometry.arrays import Array
from vio_node.io.images import UnknownEncodingError, check_size, decoded

MILLIMETRE = 1e-3
_ENCODINGS = {"16uc1": "u2", "mono16": "u2", "16sc1": "i2", "32sc1": "i4", "32fc1": "f4", "64fc1": "f8"}
# image_transport's compressedDepth starts with its format and two numbers. RVL then has the width and the height.
_HEADER = struct.Struct("<iff")
_RVL_SIZE = struct.Struct("<II")
_MAX_RVL_DIGITS = 10  # of three bits each


def depth_of(message: Any, source: str, unit_m: float = 0.0) -> Array:
    """The depth in an Image or a CompressedImage. `unit_m` is as in `in_usual_units`."""
    data = np.frombuffer(message.data, np.uint8)
    if hasattr(message, "format"):
        return in_usual_units(_decompressed(data, message.format, source), unit_m)
    kind = _ENCODINGS.get(message.encoding.lower())
    if kind is None:
        known = ", ".join(name.upper() for name in _ENCODINGS)
        raise UnknownEncodingError(f"{source}: depth must be one of {known}, not {message.encoding[:40]!r}")
    check_size(message.width, message.height, source)
    row_bytes = message.width * np.dtype(kind).itemsize
    if message.step < row_bytes or len(data) < message.step * message.height:
        raise InputError(f"{source}: {len(data)} bytes cannot hold a {message.width}x{message.height} depth image")
    rows = np.ascontiguousarray(data[: message.step * message.height].reshape(message.height, -1)[:, :row_bytes])
    return in_usual_units(rows.view((">" if message.is_bigendian else "<") + kind).astype(kind, copy=False), unit_m)


def decode_depth(data: Array, source: str) -> Array:
    """The 16-bit depth in a PNG or PGM file's bytes."""
    depth = decoded(data, source, cv2.IMREAD_GRAYSCALE)
    if depth.dtype != np.uint16:
        raise InputError(f"{source}: a depth image must have 16 bits")
    return depth


def in_usual_units(depth: Array, unit_m: float) -> Array:
    """A depth whose values count `unit_m` each. With 0, integers count millimetres and floats metres."""
    unit_m = unit_m or (1.0 if depth.dtype.kind == "f" else MILLIMETRE)
    if (depth.dtype, unit_m) in ((np.uint16, MILLIMETRE), (np.float32, 1.0)):
        return depth
    with np.errstate(over="ignore"):
        return depth.astype(np.float32) * np.float32(unit_m)


def _decompressed(data: Array, form: str, source: str) -> Array:
    start = data[:64].tobytes().find(b"\x89PNG")
    if "rvl" in form.lower():
        depth = _decode_rvl(data[_HEADER.size :], source)
    elif start >= 0:
        depth = decode_depth(data[start:], source)
    elif not data.size:
        raise InputError(f"{source}: a message is empty; compress depth with the transport compressedDepth")
    else:
        raise UnknownEncodingError(
            f"{source}: depth that is compressed as {form[:60]!r} is not supported; use compressedDepth, as png or rvl"
        )
    if not form.upper().startswith("32FC1") or 0 <= start < _HEADER.size:
        return depth
    # Floats are stored as whole inverse depths, under the header's two numbers.
    _, gain, offset = _HEADER.unpack(data[: _HEADER.size].tobytes())
    return np.where(depth > 0, gain / np.maximum(depth - np.float32(offset), 1e-6), 0).astype(np.float32)


def _decode_rvl(data: Array, source: str) -> Array:
    """Wilson's code (2017): a count of holes, a count of depths, each depth's step from the last, and so on."""
    corrupt = InputError(f"{source}: the RVL depth is corrupt or cut off")
    if len(data) < _RVL_SIZE.size + 4:
        raise corrupt
    width, height = _RVL_SIZE.unpack(data[: _RVL_SIZE.size].tobytes())
    check_size(width, height, source)
    numbers = _rvl_numbers(data[_RVL_SIZE.size :][: 4 * width * height + 16])
    is_step = np.zeros(len(numbers), bool)
    has_depth = np.zeros(width * height, bool)
    at = 0
    pixel = 0
    while pixel < width * height:
        if at + 2 > len(numbers):
            raise corrupt
        holes, depths = numbers[at : at + 2].tolist()
        at += 2 + depths
        pixel += holes + depths
        if at > len(numbers) or pixel > width * height or not holes + depths:
            raise corrupt
        is_step[at - depths : at] = True
        has_depth[pixel - depths : pixel] = True
    steps = numbers[is_step]
    depth = np.zeros(width * height, np.uint16)
    # A step's lowest bit is its sign.
    depth[has_depth] = np.cumsum((steps >> 1) ^ -(steps & 1)).astype(np.uint16)
    return depth.reshape(height, width)


def _rvl_numbers(data: Array) -> Array:
    """Each half byte holds three bits of a number, lowest first, and a fourth that is set if more follow."""
    # A little-endian word of 32 bits is filled from its top.
    in_order = data[: len(data) // 4 * 4].reshape(-1, 4)[:, ::-1].ravel()
    halves = np.column_stack([in_order >> 4, in_order & 15]).ravel()
    lasts = np.flatnonzero(halves < 8)
    lengths = np.diff(lasts, prepend=-1)
    numbers = halves[lasts].astype(np.int64)
    for back in range(1, min(int(lengths.max(initial=1)), _MAX_RVL_DIGITS)):
        longer = np.flatnonzero(lengths > back)
        numbers[longer] = numbers[longer] * 8 + (halves[lasts[longer] - back] & 7)
    return numbers
