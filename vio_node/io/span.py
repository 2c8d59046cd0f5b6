"""The part of a recording that is read."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Protocol, TypeVar

from vio_node.errors import InputError
from vio_node.inertial.samples import SECOND_NS, ImuSamples
from vio_node.settings import TopicSettings

NEVER_NS = 2**63 - 1


class _Stamped(Protocol):
    @property
    def stamp_ns(self) -> int: ...


Item = TypeVar("Item", bound=_Stamped)


@dataclass(frozen=True)
class Span:
    """The times from `start_ns` to before `end_ns`."""

    start_ns: int = -NEVER_NS
    end_ns: int = NEVER_NS

    @staticmethod
    def of(topics: TopicSettings, first_ns: int, last_ns: int, source: object) -> Span:
        """What the settings choose of a recording with these first and last times."""
        if not topics.has_span():
            return WHOLE
        if topics.end_s and topics.end_s <= topics.start_s:
            raise InputError(f"the end, at {topics.end_s:g} s, must come after the start, at {topics.start_s:g} s")
        start_ns = first_ns + round(topics.start_s * SECOND_NS)
        if start_ns > last_ns:
            length_s = (last_ns - first_ns) / SECOND_NS
            raise InputError(f"{source}: lasts {length_s:.1f} s, so it ends before the start at {topics.start_s:g} s")
        return Span(start_ns, min(first_ns + round(topics.end_s * SECOND_NS), NEVER_NS) if topics.end_s else NEVER_NS)

    @staticmethod
    def of_logs(topics: TopicSettings, imu: ImuSamples, frames: Iterable[_Stamped], source: object) -> Span:
        """The same for a recording with these samples and frames."""
        stamps_ns = [*imu.stamps_ns[:1].tolist(), *imu.stamps_ns[-1:].tolist(), *(each.stamp_ns for each in frames)]
        return Span.of(topics, min(stamps_ns, default=0), max(stamps_ns, default=0), source)

    def __contains__(self, time_ns: int) -> bool:
        return self.start_ns <= time_ns < self.end_ns

    def items(self, items: Iterable[Item]) -> list[Item]:
        """Those that are stamped within it."""
        return [item for item in items if item.stamp_ns in self]

    def samples(self, imu: ImuSamples) -> ImuSamples:
        """The same of an IMU's samples."""
        return imu if self == WHOLE else imu[(imu.stamps_ns >= self.start_ns) & (imu.stamps_ns < self.end_ns)]


WHOLE = Span()
