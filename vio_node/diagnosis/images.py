"""Frozen, dark, blank and dotted images."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass

import cv2
import numpy as np

from vio_node.diagnosis.finding import Finding, spells
from vio_node.geometry.arrays import Array
from vio_node.tracking.frames import Frame
from vio_node.tracking.health import ailment, thinned

SIDES = ("left", "right")
MIN_FRAMES = 4
BLANK_PERIOD = 5  # frames
BLANK_CHECKS_HZ = 4
DOT_PERIOD = 10  # frames
CLEAR_DOT_PERIOD = 50  # while no image has shown a sign of them
# A projector's dots stay put while the scene moves: at least this many, and this share of all bright spots.
MIN_DOTS = 150
MIN_STAYING_SHARE = 0.4
MIN_DOT_VOTES = 2
# The scene has moved if its coarse picture has changed by this share of its own contrast.
MIN_SCENE_CHANGE = 0.25
# The change must also exceed that of a shift this long. After less, as in a hover, the scene's own spots stay put too.
MIN_SHIFT_PX = 3
# A picture is what neighbouring pixels share, and noise is not. It needs this standard deviation, in grey levels.
MIN_PICTURE = 1.0
MIN_PICTURE_SHARE = 0.3  # of the noise's standard deviation
_RING = np.pad(np.zeros((7, 7), np.uint8), 1, constant_values=1)


@dataclass(frozen=True)
class _Spots:
    mask: Array  # of the small spots that are brighter than everything on a ring around them
    scene: Array  # a coarse picture, in which they do not show
    least_change: float  # the scene has moved once that picture differs by more

    @staticmethod
    def of(image: Array) -> _Spots:
        while image.shape[1] > 1400:
            image = cv2.pyrDown(image)
        mask = (cv2.subtract(image, cv2.dilate(image, _RING)) > 20).astype(np.uint8)
        scene = _coarse(image[MIN_SHIFT_PX:, MIN_SHIFT_PX:])
        shifted = _coarse(image[:-MIN_SHIFT_PX, :-MIN_SHIFT_PX])
        return _Spots(mask, scene, float(max(MIN_SCENE_CHANGE * scene.std(), (scene - shifted).std())))

    def projected(self, earlier: _Spots) -> int | None:
        """How many look like a projector's dots, given an earlier image. None if the scene has not moved to tell."""
        if self.mask.shape != earlier.mask.shape or (self.scene - earlier.scene).std() <= self.least_change:
            return None
        staying = _count(self.mask & cv2.dilate(earlier.mask, np.ones((3, 3), np.uint8)))
        return staying if staying >= MIN_STAYING_SHARE * _count(self.mask) else 0


def _coarse(image: Array) -> Array:
    coarse = cv2.resize(image, (64, 40), interpolation=cv2.INTER_AREA).astype(np.float32)
    return coarse - cv2.blur(coarse, (9, 9))


def is_blank(image: Array) -> bool:
    """Whether an image is flat, or holds nothing but noise."""
    first, diagonal = thinned(image[:-1, :-1]), thinned(image[1:, 1:])
    covariance = np.cov(first.ravel(), diagonal.ravel())
    shared = covariance[0, 1]
    return bool(shared < max(MIN_PICTURE**2, MIN_PICTURE_SHARE**2 * (covariance[0, 0] - shared)))


def _count(mask: Array) -> int:
    return int(cv2.connectedComponents(mask)[0]) - 1


class ImageChecks:
    """Remembers when each camera's image was bad, over the last `horizon_s` seconds."""

    def __init__(self, horizon_s: int, cameras: int = 2) -> None:
        self._horizon_s = horizon_s
        self._cameras = cameras
        self._start_ns = -1
        self._frames = 0
        self._now_s = 0.0
        self._last: list[Array] = [np.empty(0), np.empty(0)]
        self._events: dict[tuple[str, str], deque[float]] = {}
        self._blank: list[deque[bool]] = [deque(maxlen=horizon_s * BLANK_CHECKS_HZ) for _ in SIDES]
        self._spots: _Spots | None = None
        self._dots: deque[int] = deque(maxlen=15)

    def add(self, frame: Frame) -> None:
        """Look at the next frame."""
        if self._start_ns < 0:
            self._start_ns = frame.stamp_ns
        self._now_s = (frame.stamp_ns - self._start_ns) * 1e-9
        for index, image in enumerate((frame.left, frame.right)[: self._cameras]):
            sparse = thinned(image)
            kind = ailment(sparse, self._last[index])
            if kind in ("", "frozen") and self._frames % BLANK_PERIOD == 0:
                self._blank[index].append(is_blank(image))
            # Two flat images are alike without being frozen.
            if kind and not (kind == "frozen" and self._blank[index] and self._blank[index][-1]):
                most = 100_000 if self._horizon_s > 600 else 4000
                self._events.setdefault((kind, SIDES[index]), deque(maxlen=most)).append(self._now_s)
            self._last[index] = sparse
        has_no_dots = len(self._dots) >= MIN_DOT_VOTES and not any(self._dots)
        if self._frames % (CLEAR_DOT_PERIOD if has_no_dots else DOT_PERIOD) == 0 and frame.left.size:
            spots = _Spots.of(frame.left)
            dots = None if self._spots is None else spots.projected(self._spots)
            if dots is not None:
                self._dots.append(dots)
            self._spots = spots
        self._frames += 1

    def findings(self) -> list[Finding]:
        """Missing, dark, frozen and blank images, and a projector's dots."""
        found = []
        for kind, what, fix in (
            ("missing", "missing, so the other camera works alone", "check the camera's cable and its driver"),
            ("dark", "dark", "add light, lengthen the exposure, or take off the lens cap"),
            (
                "frozen",
                "frozen: exactly like the one before",
                "restart the driver, and check its cable and USB bandwidth",
            ),
        ):
            recent = {
                side: [t for t in self._events.get((kind, side), ()) if 0 <= self._now_s - t < self._horizon_s]
                for side in SIDES
            }
            parts = [
                f"{len(times)} {side} images at {spells(times, 0.5)}"
                for side, times in recent.items()
                if len(times) >= MIN_FRAMES
            ]
            if parts:
                found.append(Finding(f"images-{kind}", f"Images are {what}. That is {' and '.join(parts)}.", fix))
        blank = [side for side, seen in zip(SIDES, self._blank, strict=True) if 2 * sum(seen) > max(len(seen), 2)]
        if blank:
            evidence = (
                f"Most {' and '.join(blank)} images hold no picture: they have next to no contrast, or only noise."
            )
            fix = (
                "look at them in RViz. Check the exposure and the lens, and that the encoding is labelled right: "
                "yuv422 is UYVY, and YUYV is yuv422_yuy2"
            )
            found.append(Finding("images-blank", evidence, fix))
        if len(self._dots) >= MIN_DOT_VOTES and np.median(self._dots) >= MIN_DOTS:
            found.append(
                Finding(
                    "infrared-dots",
                    f"The left image shows about {np.median(self._dots):.0f} bright dots that stay put while the scene "
                    "moves: an infrared dot pattern.",
                    "switch the projector off, as the camera's launch file in vio_node does; on a running RealSense, "
                    "ros2 param set /camera/camera depth_module.emitter_enabled 0",
                )
            )
        return found
