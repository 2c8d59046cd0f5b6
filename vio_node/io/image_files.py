"""What recordings share whose images are files: pairing them by stamp, and getting past one that is missing."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from vio_node.errors import InputError
from vio_node.io.images import read_image
from vio_node.io.matching import RecordedPairs
from vio_node.io.recording import PAIR_TOLERANCE_NS
from vio_node.tracking.frames import MISSING, Frame
from vio_node.tracking.health import LEFT, RIGHT

# If none of the first frames can be read, the rest will not be either.
MAX_FIRST_FAILURES = 20


@dataclass(frozen=True)
class ImageFiles:
    """The files of one frame. A camera that is absent or dead has None."""

    stamp_ns: int
    left: Path | None
    right: Path | None


def paired(left: Mapping[int, Path], right: Mapping[int, Path] | None, source: Path) -> list[ImageFiles]:
    """The frames of two cameras' files, which are given by their stamps; or of one camera's."""
    if right is None:
        return [ImageFiles(stamp_ns, file, None) for stamp_ns, file in left.items()]
    matcher: RecordedPairs[int] = RecordedPairs(PAIR_TOLERANCE_NS, depth=10)
    frames = []
    for stamp_ns, side in sorted([*((stamp, LEFT) for stamp in left), *((stamp, RIGHT) for stamp in right)]):
        for first, second in matcher.add(side, stamp_ns, stamp_ns):
            if first is not None:
                frames.append(ImageFiles(first, left[first], None if second is None else right[second]))
            elif second is not None:
                frames.append(ImageFiles(second, None, right[second]))
    if not frames:
        raise InputError(f"{source}: no stamp of cam0 is within {PAIR_TOLERANCE_NS / 1e6:g} ms of one of cam1")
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
    return Frame(
        stamp_ns=files.stamp_ns,
        left=read_image(files.left) if files.left else MISSING,
        right=read_image(files.right) if files.right else MISSING,
        colour=partial(read_image, first, colour=True),
    )
