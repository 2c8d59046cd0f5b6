"""Pairs two topics by stamp, with message_filters where it is installed."""

from __future__ import annotations

from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

from vio_node.io.matching import StampMatcher, drop_overtaken
from vio_node.io.messages import stamp_of

Callback = Callable[[Any, Any], None]
# Takes the stream's index, 0 or 1, and a message with a header.
Pairer = Callable[[int, Any], None]


def with_message_filters(callback: Callback, tolerance_ns: int, depth: int) -> Pairer:
    """A pairer that calls back with two messages whose stamps are within the tolerance."""
    import message_filters

    inputs = [message_filters.SimpleFilter(), message_filters.SimpleFilter()]
    # Its slop is exclusive, and in seconds.
    synchroniser = message_filters.ApproximateTimeSynchronizer(inputs, depth, (tolerance_ns + 1.5) * 1e-9)
    pairs: list[tuple[Any, Any]] = []
    latest_ns = [0, 0]
    synchroniser.registerCallback(lambda *pair: pairs.append(pair))

    def add(stream: int, message: Any) -> None:
        stamp_ns = stamp_of(message.header)
        # A full queue drops its earliest stamp, which after a jump back in time is always the newcomer.
        if stamp_ns < latest_ns[stream]:
            synchroniser.queues[stream].clear()
        latest_ns[stream] = stamp_ns
        # The callback runs afterwards: raising inside the synchroniser would leave its lock held.
        inputs[stream].signalMessage(message)
        while pairs:
            for queue in synchroniser.queues:
                drop_overtaken(queue, stamp_ns)
            callback(*pairs.pop(0))

    return add


def with_stamp_matcher(callback: Callback, tolerance_ns: int, depth: int) -> Pairer:
    """The same without message_filters."""
    matcher: StampMatcher[Any] = StampMatcher(tolerance_ns, depth)

    def add(stream: int, message: Any) -> None:
        if pair := matcher.add(stream, stamp_of(message.header), message):
            callback(*pair)

    return add


make_pairer = with_message_filters if find_spec("message_filters") else with_stamp_matcher
