"""Cuts the IMU stream into numbered windows, one for each stereo pair."""

from __future__ import annotations

import bisect
from dataclasses import dataclass

import numpy as np

from vio_node.inertial.bursts import BurstSpreader
from vio_node.inertial.clocks import overlapping
from vio_node.inertial.intake import JumpGuard
from vio_node.inertial.samples import SECOND_NS, ImuHistory, ImuSamples, jumped_back
from vio_node.settings import ImuSettings

MAX_WAITING_FRAMES = 120
SILENT_PERIOD_NS = SECOND_NS // 10


@dataclass(frozen=True)
class ImuWindow:
    """The samples that were not sent before. `stamp_ns` is on the camera's clock; a `silent` window has no image."""

    sequence: int
    stamp_ns: int
    samples: ImuSamples
    silent: bool = False


class ImuBuffer:
    """Holds the IMU's samples, and answers each announced frame with a window."""

    def __init__(
        self, settings: ImuSettings, time_offset_s: float, inertial: bool = True, cameras: bool = True
    ) -> None:
        """Without an IMU the windows are empty and wait for nothing. Without cameras it announces frames itself."""
        self._cameras = cameras
        self._tick_ns = -1
        self.history = ImuHistory()
        self._inertial = inertial
        self._margin_s = settings.window_margin_s
        self._given_offset_s = time_offset_s
        self.follow_offset(time_offset_s)
        self._timeout_ns = round(settings.camera_timeout_s * SECOND_NS)
        self._waiting: list[int] = []
        self._guard = JumpGuard()
        self._bursts = BurstSpreader()
        self._sequence = 0
        self._sent_ns = -1
        self._last_window_ns = -1
        self._heard_ns = -1  # the IMU's time when the cameras last announced a pair

    def follow_offset(self, time_offset_s: float) -> None:
        """Reach past the estimated time offset too. That saves the estimator a wait, and changes no result."""
        self._reach_ns = round((max(self._given_offset_s, time_offset_s) + self._margin_s) * SECOND_NS)

    def add(self, samples: ImuSamples) -> list[ImuWindow]:
        """Take a batch of samples. Returns the windows that it completes."""
        samples, went_back = self._guard.admit(samples)
        if went_back:
            self.history = ImuHistory()
            self._bursts = BurstSpreader()
            self._sent_ns = -1
            self._last_window_ns = -1
        if len(samples) and samples.stamps_ns[0] <= self.history.latest_ns:
            known_ns = self.history.samples.stamps_ns
            samples = samples[~overlapping(np.append(known_ns, samples.stamps_ns))[len(known_ns) :]]
        samples = self._bursts.add(samples)
        self.history.add(samples)
        if not self._cameras and len(samples):
            self._tick(int(samples.stamps_ns[0]), int(samples.stamps_ns[-1]))
        return self._release()

    def _tick(self, first_ns: int, last_ns: int) -> None:
        if abs(first_ns - self._tick_ns) > SECOND_NS:
            self._tick_ns = first_ns - first_ns % SILENT_PERIOD_NS
        while self._tick_ns + SILENT_PERIOD_NS <= last_ns:
            self._tick_ns += SILENT_PERIOD_NS
            self._waiting.append(self._tick_ns)
        self._heard_ns = last_ns

    @property
    def due_ns(self) -> int | None:
        """The IMU's time that will complete the next window. None if no frame waits."""
        return self._waiting[0] + self._reach_ns if self._waiting else None

    def announce(self, stamp_ns: int) -> list[ImuWindow]:
        """Ask for the window of a stereo pair. It is released once the IMU has passed the margin."""
        # Frames from before a jump back in time would wait for ever.
        self._waiting = [each for each in self._waiting if each != stamp_ns and not jumped_back(stamp_ns, each)]
        bisect.insort(self._waiting, stamp_ns)
        del self._waiting[:-MAX_WAITING_FRAMES]
        self._heard_ns = self.history.latest_ns
        return self._release()

    def flush(self) -> list[ImuWindow]:
        """The data has ended. Returns the windows that still wait, with the samples that there are."""
        self.history.add(self._bursts.flush())
        return [self._cut(self._waiting.pop(0), silent=False) for _ in range(len(self._waiting))]

    def _release(self) -> list[ImuWindow]:
        windows = []
        latest_ns = self.history.latest_ns
        while self._waiting and (not self._inertial or latest_ns >= max(self._waiting[0] + self._reach_ns, 0)):
            windows.append(self._cut(self._waiting.pop(0), silent=False))
        # Silent windows trail the IMU by the timeout, so that an image still on its way is not overtaken.
        trailing_ns = latest_ns - self._timeout_ns - self._reach_ns
        silent = self._last_window_ns >= 0 and latest_ns - self._heard_ns > self._timeout_ns
        periods = (trailing_ns - self._last_window_ns) // SILENT_PERIOD_NS
        if silent and periods > 0:
            windows.append(self._cut(self._last_window_ns + periods * SILENT_PERIOD_NS, silent=True))
        return windows

    def _cut(self, stamp_ns: int, silent: bool) -> ImuWindow:
        samples = self.history.samples
        first, last = samples.stamps_ns.searchsorted((self._sent_ns + 1, stamp_ns + self._reach_ns))
        window = ImuWindow(self._sequence, stamp_ns, samples[first : last + 1], silent)
        if len(window.samples):
            self._sent_ns = int(window.samples.stamps_ns[-1])
        self._sequence += 1
        # Another camera's frame may be announced a little out of turn.
        if stamp_ns > self._last_window_ns or jumped_back(stamp_ns, self._last_window_ns):
            self._last_window_ns = stamp_ns
        return window
