"""Frozen, dark and dotted images."""

from __future__ import annotations

from collections import deque

import cv2
import numpy as np

from vio_node.diagnosis.finding import Finding, spells
from vio_node.geometry.arrays import Array
from vio_node.tracking.frames import Frame
from vio_node.tracking.health import ailment, thinned

SIDES = ("left", "right")
MIN_FRAMES = 4
DOT_PERIOD = 20  # frames
MIN_DOTS = 200
_RING = np.pad(np.zeros((7, 7), np.uint8), 1, constant_values=1)


def count_dots(image: Array) -> int:
    """How many small spots are brighter than everything on a ring around them."""
    while image.shape[1] > 1400:
        image = cv2.pyrDown(image)
    return int(cv2.connectedComponents((cv2.subtract(image, cv2.dilate(image, _RING)) > 20).astype(np.uint8))[0]) - 1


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
        self._dots: deque[int] = deque(maxlen=9)

    def add(self, frame: Frame) -> None:
        """Look at the next frame."""
        if self._start_ns < 0:
            self._start_ns = frame.stamp_ns
        self._now_s = (frame.stamp_ns - self._start_ns) * 1e-9
        for index, image in enumerate((frame.left, frame.right)[: self._cameras]):
            sparse = thinned(image)
            if kind := ailment(sparse, self._last[index]):
                most = 100_000 if self._horizon_s > 600 else 4000
                self._events.setdefault((kind, SIDES[index]), deque(maxlen=most)).append(self._now_s)
            self._last[index] = sparse
        if self._frames % DOT_PERIOD == 0 and frame.left.size:
            self._dots.append(count_dots(frame.left))
        self._frames += 1

    def findings(self) -> list[Finding]:
        """Missing, dark and frozen images, and a projector's dots."""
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
        if self._dots and np.median(self._dots) >= MIN_DOTS:
            found.append(
                Finding(
                    "infrared-dots",
                    f"The left image shows about {np.median(self._dots):.0f} bright dots: "
                    "an infrared dot pattern, which moves with the camera.",
                    "switch the projector off: depth_module.emitter_enabled:=0 on a RealSense, "
                    "i_laser_dot_brightness on an OAK-D",
                )
            )
        return found
