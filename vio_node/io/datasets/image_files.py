"""What recordings share whose images are files: pairing them by stamp, and getting past one that is missing."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from vio_node.errors import InputError
from vio_node.geometry.arrays import Array
from vio_node.io.alignment import at_size
from vio_node.io.depth import MILLIMETRE, decode_depth, in_usual_units
from vio_node.io.files import read_bytes
from vio_node.io.images import MAX_FILE_BYTES, read_image
from vio_node.io.matching import DEPTH_TOLERANCE_SHARE, RecordedPairs
from vio_node.tracking.frames import MISSING, PAIR_TOLERANCE_NS, Frame
from vio_node.tracking.health import LEFT, RIGHT

# If none of the first frames can be read, the rest will not be either.
MAX_FIRST_FAILURES = 20


@dataclass(frozen=True)
class ImageFiles:
    """The files of one frame. A camera that is absent or dead has None. One file given twice holds both views."""

    stamp_ns: int
    left: Path | None
    right: Path | None
    camera: int = 0
    depth_unit_m: float = 0.0  # if `right` is a depth image
    right_lag_ns: int = 0


def paired(left: Mapping[int, Path], right: Mapping[int, Path] | None, source: Path) -> list[ImageFiles]:
    """The frames of two cameras' files, which are given by their stamps; or of one camera's."""
    if right is None:
        return [ImageFiles(stamp_ns, file, None) for stamp_ns, file in left.items()]
    matcher: RecordedPairs[int] = RecordedPairs(depth=10)
    frames = []
    for stamp_ns, side in sorted([*((stamp, LEFT) for stamp in left), *((stamp, RIGHT) for stamp in right)]):
        for first, second in matcher.add(side, stamp_ns, stamp_ns):
            if first is not None and second is not None:
                frames.append(ImageFiles(first, left[first], right[second], right_lag_ns=second - first))
            elif first is not None:
                frames.append(ImageFiles(first, left[first], None))
            elif second is not None:
                frames.append(ImageFiles(second, None, right[second]))
    if not frames:
        raise InputError(f"{source}: no stamp of the left camera is within half a frame of one of the right")
    return frames


def with_depth(left: Mapping[int, Path], depth: Mapping[int, Path], source: Path, unit_m: float) -> list[ImageFiles]:
    """The frames of a camera's files, each with the depth that is nearest in time, if that is within half a frame."""
    stamps_ns = np.array(list(depth))
    periods_ns = [np.median(np.diff(list(files))) for files in (left, depth) if len(files) > 1]
    tolerance_ns = DEPTH_TOLERANCE_SHARE * max(periods_ns, default=PAIR_TOLERANCE_NS)
    frames = []
    for stamp_ns, file in left.items():
        later = int(stamps_ns.searchsorted(stamp_ns))
        lag_ns = min((stamps_ns[max(later - 1, 0) : later + 1] - stamp_ns).tolist(), key=abs)
        partner = depth[stamp_ns + lag_ns] if abs(lag_ns) <= tolerance_ns else None
        frames.append(ImageFiles(stamp_ns, file, partner, depth_unit_m=unit_m or MILLIMETRE, right_lag_ns=lag_ns))
    if not any(frame.right for frame in frames):
        raise InputError(f"{source}: no depth image is within half a frame of an image")
    return frames


def read_frames(listed: list[ImageFiles], notes: list[str]) -> Iterator[Frame]:
    """The frames, each read when its turn comes. One with a missing or corrupt file is dropped with a note."""
    dropped = 0
    first_cause = ""
    for number, files in enumerate(listed, 1):
        try:
            frame = _frame(files)
        except InputError as error:
            dropped += 1
            first_cause = first_cause or str(error)
            if dropped == number == min(MAX_FIRST_FAILURES, len(listed)):
                raise InputError(first_cause) from error
            continue
        yield frame
    if dropped:
        notes.append(f"{dropped} frames were dropped for an image that cannot be read; the first: {first_cause}")


def _frame(files: ImageFiles) -> Frame:
    first = files.left or files.right
    assert first is not None
    left = read_image(files.left) if files.left else MISSING
    width = None
    if files.right is None:
        right = MISSING
    elif files.depth_unit_m:
        depth = decode_depth(np.frombuffer(read_bytes(files.right, MAX_FILE_BYTES), np.uint8), str(files.right))
        right = at_size(in_usual_units(depth, files.depth_unit_m), left.shape)
    elif files.right == files.left:
        width = left.shape[1] // 2
        left, right = left[:, :width].copy(), left[:, width:].copy()
    else:
        right = read_image(files.right)

    def colour() -> Array:
        return read_image(first, colour=True)[:, :width]

    return Frame(files.stamp_ns, left, right, colour, files.camera, files.right_lag_ns)
