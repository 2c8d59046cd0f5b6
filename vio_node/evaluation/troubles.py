"""The moments at which a run's estimator lost sight of the world, each with the image that it had then."""

from __future__ import annotations

import base64
from collections import deque
from dataclasses import dataclass
from html import escape

import cv2

from vio_node.estimators.interface import Estimate, Status
from vio_node.inertial.samples import SECOND_NS
from vio_node.tracking.drawing import TrackedImage

MAX_SHOWN = 24
# Trouble that comes back within this time is the same moment.
CALM_NS = SECOND_NS
# An estimate follows its image by a few frames at most.
KEPT_IMAGES = 10


@dataclass(frozen=True)
class Moment:
    """Where a trouble began. `jpeg` is empty if no image is at hand, as in a replay."""

    stamp_ns: int
    text: str
    jpeg: bytes


class Troubles:
    """Keeps the first MAX_SHOWN `moments`, and the `count` of all."""

    def __init__(self) -> None:
        self.moments: list[Moment] = []
        self.count = 0
        self._images: deque[TrackedImage] = deque(maxlen=KEPT_IMAGES)
        self._latest_ns: dict[Status, int] = {}

    def see(self, tracked: TrackedImage) -> None:
        """Take an image, whose estimate is still to come."""
        if tracked.camera == 0:
            self._images.append(tracked)

    def add(self, estimate: Estimate) -> None:
        """Take the next estimate."""
        status = Status.LOST if estimate.restarts else estimate.status
        if status not in (Status.COASTING, Status.LOST):
            return
        last_ns = self._latest_ns.get(status)
        self._latest_ns[status] = estimate.frame_ns
        if last_ns is not None and estimate.frame_ns - last_ns < CALM_NS:
            return
        self.count += 1
        if len(self.moments) < MAX_SHOWN:
            self.moments.append(Moment(estimate.navigation.stamp_ns, _text(estimate, status), self._jpeg(estimate)))

    def html(self, start_ns: int) -> str:
        """The moments as a row of figures, with their times since the start."""
        figures = []
        for moment in self.moments:
            source = f"data:image/jpeg;base64,{base64.b64encode(moment.jpeg).decode()}"
            picture = f'<img alt="The image and its features" src="{source}">' if moment.jpeg else ""
            caption = f"<b>{(moment.stamp_ns - start_ns) / SECOND_NS:.1f} s</b> {escape(moment.text)}"
            figures.append(f"<figure>{picture}<figcaption>{caption}</figcaption></figure>")
        more = f"<p>{self.count - len(figures)} later moments are not shown.</p>" if self.count > len(figures) else ""
        return f'<div class="moments">{"".join(figures)}</div>{more}'

    def _jpeg(self, estimate: Estimate) -> bytes:
        for tracked in self._images:
            if tracked.frame_ns == estimate.frame_ns and tracked.image.size:
                return cv2.imencode(".jpg", tracked.drawn(), (cv2.IMWRITE_JPEG_QUALITY, 70))[1].tobytes()
        return b""


def _text(estimate: Estimate, status: Status) -> str:
    if not estimate.from_image:
        return "coasting: the cameras are silent."
    counts = f"{estimate.features} features tracked, {estimate.inliers} used, {estimate.outliers} rejected"
    return f"{status.name.lower()}: {counts}. {estimate.detail}".strip()
