"""An image with its tracks, for people to look at."""

from __future__ import annotations

from dataclasses import dataclass

import cv2

from vio_node.geometry.arrays import Array
from vio_node.tracking.frames import Frame
from vio_node.tracking.tracker import StereoTracker

# Blue, green, red.
STEREO_COLOUR = (80, 220, 80)
LEFT_ONLY_COLOUR = (0, 160, 255)


@dataclass(frozen=True)
class TrackedImage:
    """A camera's image, at the size in which it was tracked."""

    frame_ns: int
    camera: int
    image: Array
    pixels: Array  # (n, 2)
    flow: Array  # (n, 2): the motion that the gyro did not explain, in pixels per second
    has_stereo: Array

    @staticmethod
    def of(frame: Frame, tracker: StereoTracker) -> TrackedImage:
        """The frame that the tracker has just tracked."""
        tracks = tracker.tracks
        pixels = tracks.pixels.copy()
        return TrackedImage(frame.stamp_ns, frame.camera, tracker.image, pixels, tracks.flow.copy(), tracks.has_stereo)

    def drawn(self) -> Array:
        """The tracks on a BGR image: green with a stereo match, orange without. A tail shows the flow."""
        canvas = cv2.cvtColor(self.image, cv2.COLOR_GRAY2BGR)
        cameras = self.pixels.round().astype(int).tolist()
        tails = (self.pixels - 0.1 * self.flow).round().astype(int).tolist()
        for camera, tail, stereo in zip(cameras, tails, self.has_stereo, strict=True):
            colour = STEREO_COLOUR if stereo else LEFT_ONLY_COLOUR
            # Thick enough to show in a panel of half the size.
            cv2.circle(canvas, tuple(camera), 5, colour, 2, cv2.LINE_AA)
            cv2.line(canvas, tuple(camera), tuple(tail), colour, 1, cv2.LINE_AA)
        return canvas
