"""Puts the frames of several cameras into the order of their stamps, however their trackers keep pace."""

from __future__ import annotations

import bisect

from vio_node.estimators.interface import Silence
from vio_node.inertial.measurements import OdometryPose
from vio_node.inertial.samples import SECOND_NS
from vio_node.tracking.features import StereoFeatures

AnyFrame = StereoFeatures | OdometryPose | Silence
MAX_QUEUED_FRAMES = 120
# A camera whose next frame has not come this long after another camera's is taken to be silent.
MAX_WAIT_NS = 4 * SECOND_NS // 10
# A camera's next frame comes no sooner than this share of its shortest period so far.
PERIOD_SHARE = 0.8


class FrameOrder:
    """Among frames of one stamp the first camera's comes last, so that its estimate has seen them all."""

    def __init__(self, cameras: int) -> None:
        self._frames: list[AnyFrame] = []
        self._latest_ns = [-1] * cameras
        self._periods_ns = [0] * cameras
        self._taken = (-1, 0)

    def add(self, frame: AnyFrame) -> None:
        """Queue a frame, unless it is no later than its camera's last, or has missed its turn."""
        camera = _camera_of(frame)
        if camera >= len(self._latest_ns) or frame.stamp_ns <= self._latest_ns[camera]:
            return
        if self._latest_ns[camera] >= 0:
            period_ns = frame.stamp_ns - self._latest_ns[camera]
            self._periods_ns[camera] = min(self._periods_ns[camera] or period_ns, period_ns)
        self._latest_ns[camera] = frame.stamp_ns
        # A camera that returns may miss one turn, but it is waited for from then on.
        if _turn(frame) > self._taken:
            bisect.insort(self._frames, frame, key=_turn)
        del self._frames[:-MAX_QUEUED_FRAMES]

    def first(self, hurry: bool = False) -> AnyFrame | None:
        """The next frame, once no camera can still send an earlier one; in a `hurry`, at once."""
        if not self._frames:
            return None
        frame = self._frames[0]
        newest_ns = max(self._latest_ns)
        if hurry or isinstance(frame, Silence) or newest_ns - frame.stamp_ns > MAX_WAIT_NS:
            return frame
        for latest_ns, period_ns in zip(self._latest_ns, self._periods_ns, strict=True):
            may_come = frame.stamp_ns - latest_ns > PERIOD_SHARE * period_ns
            # A camera that has been silent for long holds nothing back, but at the start each gets its chance.
            is_alive = newest_ns - latest_ns <= MAX_WAIT_NS or self._taken[0] < 0
            if may_come and is_alive:
                return None
        return frame

    def take(self) -> AnyFrame:
        """Remove the next frame."""
        self._taken = _turn(self._frames[0])
        return self._frames.pop(0)


def _camera_of(frame: AnyFrame) -> int:
    return frame.camera if isinstance(frame, StereoFeatures) else 0


def _turn(frame: AnyFrame) -> tuple[int, int]:
    return frame.stamp_ns, -_camera_of(frame)
