"""Sends the IMU's samples to the trackers unasked, so that they are there when an image comes."""

from __future__ import annotations

from vio_node.inertial.samples import SECOND_NS, ImuSamples, jumped_back, nanoseconds

# Stamps that should be equal differ by their rounding.
ROUNDING_NS = 10_000


class ImuFeed:
    """One batch for each frame, as soon as the IMU reaches the time at which the cameras' beat expects it.

    When a batch is sent changes no result: a tracker waits until it has the samples of a frame.
    """

    def __init__(self, time_offset_s: float) -> None:
        self._offset_ns = nanoseconds(time_offset_s)
        self._frame_ns: int | None = None  # the last frame's time on the IMU's clock
        self._period_ns = SECOND_NS
        self._sent_ns = -1

    def note_frame(self, stamp_ns: int) -> None:
        """Follow the beat of one camera."""
        frame_ns = stamp_ns + self._offset_ns
        if self._frame_ns is not None and ROUNDING_NS < frame_ns - self._frame_ns < SECOND_NS:
            self._period_ns = frame_ns - self._frame_ns
        self._frame_ns = frame_ns

    @property
    def due_ns(self) -> int | None:
        """The IMU's time at which the next batch is due. None before the first frame."""
        if self._frame_ns is None:
            return None
        first_ns = self._frame_ns - ROUNDING_NS
        return first_ns + ((self._sent_ns - first_ns) // self._period_ns + 1) * self._period_ns

    def take(self, history: ImuSamples, needed_for_ns: int | None = None) -> ImuSamples:
        """The samples to send now, if any. `needed_for_ns` is the stamp of a frame that must wait no longer."""
        due_ns = self.due_ns
        if due_ns is None or not len(history):
            return history[:0]
        latest_ns = int(history.stamps_ns[-1])
        is_needed = needed_for_ns is not None and self._sent_ns < needed_for_ns + self._offset_ns
        if jumped_back(latest_ns, self._sent_ns):
            self._sent_ns = -1
        elif latest_ns < due_ns and not is_needed:
            return history[:0]
        samples = history.between(self._sent_ns, latest_ns)
        self._sent_ns = latest_ns
        return samples
