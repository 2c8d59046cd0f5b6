"""8-bit images from files and from ROS messages, whether rclpy or rosbags made them."""

from __future__ import annotations

import struct
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from vio_node.errors import InputError
from vio_node.geometry.arrays import Array
from vio_node.geometry.cameras import Camera
from vio_node.geometry.rig import ImuRig, Rig
from vio_node.io.files import read_bytes
from vio_node.settings import TrackerSettings
from vio_node.tracking.frames import Masks

MAX_IMAGE_SIDE_PX = 16384
MAX_PIXELS = 64_000_000
MAX_FILE_BYTES = 256 * 2**20

# Channels, bytes per channel and OpenCV's conversion. OpenCV names a Bayer pattern from its second row.
_ENCODINGS: dict[str, tuple[int, int, str | None]] = {
    "mono8": (1, 1, None), "8uc1": (1, 1, None), "mono16": (1, 2, None), "16uc1": (1, 2, None),
    "8uc3": (3, 1, "BGR2{}"), "8uc4": (4, 1, "BGRA2{}"),
    "yuv422": (2, 1, "YUV2{}_UYVY"), "uyvy": (2, 1, "YUV2{}_UYVY"),
    "yuv422_yuy2": (2, 1, "YUV2{}_YUY2"), "yuyv": (2, 1, "YUV2{}_YUY2"),
    # These start with their whole luma plane.
    "nv12": (1, 1, None), "nv21": (1, 1, None), "nv24": (1, 1, None),
    **{
        f"{name}{8 * depth}": (channels, depth, code)
        for depth in (1, 2)
        for name, channels, code in (
            ("rgb", 3, "RGB2{}"), ("bgr", 3, "BGR2{}"),
            ("rgba", 4, "RGBA2{}"), ("bgra", 4, "BGRA2{}"),
            ("bayer_rggb", 1, "BayerBG2{}"), ("bayer_bggr", 1, "BayerRG2{}"),
            ("bayer_gbrg", 1, "BayerGR2{}"), ("bayer_grbg", 1, "BayerGB2{}"),
        )
    },
}  # fmt: skip


class UnknownEncodingError(InputError):
    """An image's encoding or frame will not do, so none of the later images will either."""


def from_message(message: Any, source: str, colour: bool = False) -> Array:
    """An Image or a CompressedImage in grey, or with `colour` in BGR if it has any. Unpadded mono8 is not copied."""
    data = np.frombuffer(message.data, np.uint8)
    if hasattr(message, "format"):
        return decode(data, source, colour)
    width = message.width
    height = message.height
    step = message.step
    check_size(width, height, source)
    if message.encoding.lower() not in _ENCODINGS:
        raise UnknownEncodingError(f"{source}: the image encoding {message.encoding[:40]!r} is not supported")
    channels, depth, conversion = _ENCODINGS[message.encoding.lower()]
    if step < width * channels * depth or len(data) < step * height:
        raise InputError(
            f"{source}: {len(data)} bytes in rows of {step} cannot hold a {width}x{height} {message.encoding} image"
        )
    image: Array = np.ascontiguousarray(data[: step * height].reshape(height, step)[:, : width * channels * depth])
    if depth == 2:
        image = to_eight_bits(image.view(">u2" if message.is_bigendian else "<u2"))
    if conversion is None:
        return image
    image = image.reshape(height, width, channels)
    conversion = conversion.format("BGR" if colour else "GRAY")
    try:
        return image if conversion == "BGR2BGR" else cv2.cvtColor(image, getattr(cv2, f"COLOR_{conversion}"))
    except cv2.error as error:
        raise InputError(f"{source}: a {message.encoding} image cannot be {width}x{height}") from error


def read_masks(settings: TrackerSettings, rig: ImuRig | None) -> Masks:
    """The masks that the settings name: true where the image may be used. With cameras, their sizes are checked."""
    left, right = (rig.left, rig.right) if isinstance(rig, Rig) else (None, None)
    return _read_mask(settings.left_mask, left), _read_mask(settings.right_mask, right)


def _read_mask(name: str, camera: Camera | None) -> Array | None:
    if not name:
        return None
    mask = read_image(Path(name).expanduser()) > 0
    if camera is not None and (difference := camera.size_mismatch(mask.shape)):
        raise InputError(f"{name}: the mask {difference}")
    return mask


def read_image(path: Path, colour: bool = False) -> Array:
    """A PNG, JPEG or PGM file in 8-bit grey, or with `colour` in BGR if it has any."""
    return decode(np.frombuffer(read_bytes(path, MAX_FILE_BYTES), np.uint8), str(path), colour)


def decode(data: Array, source: str, colour: bool = False) -> Array:
    """The same from a file's bytes. `source` names them in an error."""
    image = decoded(data, source, cv2.IMREAD_ANYCOLOR if colour else cv2.IMREAD_GRAYSCALE)
    return image if image.dtype == np.uint8 else to_eight_bits(image)


def decoded(data: Array, source: str, kind: int) -> Array:
    """A file's image with all its bits. `kind` is one of OpenCV's IMREAD flags."""
    # The header is read first: a few bytes can claim gigabytes.
    check_size(*_claimed_size(data.tobytes(), source), source)
    try:
        image = cv2.imdecode(data, kind | cv2.IMREAD_ANYDEPTH | cv2.IMREAD_IGNORE_ORIENTATION)
    except cv2.error:
        image = None
    if image is None:
        raise InputError(f"{source}: the image is corrupt or cut off")
    return image


def to_eight_bits(image: Array) -> Array:
    """A 16-bit image in 8 bits. Sensors fill 8, 10, 12 or all 16, so the brightest pixel says which to keep."""
    unused = max(int(image.max()).bit_length() - 8, 0)
    return (image >> (unused + unused % 2)).astype(np.uint8)


def check_size(width: int, height: int, source: str) -> None:
    """Raise InputError for an image that is empty or too large."""
    if not (0 < width <= MAX_IMAGE_SIDE_PX and 0 < height <= MAX_IMAGE_SIDE_PX and width * height <= MAX_PIXELS):
        raise InputError(f"{source}: an image of {width}x{height} is empty or over {MAX_PIXELS // 10**6} megapixels")


def _claimed_size(data: bytes, source: str) -> tuple[int, int]:
    try:
        if data.startswith(b"\x89PNG"):
            return struct.unpack_from(">II", data, 16)
        if data.startswith(b"\xff\xd8"):
            at = 2
            for _ in range(1000):
                marker, length = struct.unpack_from(">xBH", data, at)
                if 0xC0 <= marker <= 0xCF and marker not in (0xC4, 0xC8, 0xCC):
                    return struct.unpack_from(">HH", data, at + 5)[::-1]
                at += 1 if marker == 0xFF else 2 + length
        if data.startswith((b"P5", b"P6")):
            words = [word for line in data[:512].splitlines() for word in line.partition(b"#")[0].split()]
            return int(words[1]), int(words[2])
    except (struct.error, ValueError, IndexError):
        pass
    raise InputError(f"{source}: not a whole PNG, JPEG or PGM image")
