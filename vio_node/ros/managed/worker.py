"""What a node does between being configured and being cleaned up."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import TYPE_CHECKING

from vio_node.diagnosis.finding import Finding
from vio_node.settings import Settings

if TYPE_CHECKING:
    from vio_node.ros.managed.node import VioNode

IDLE_WAIT_S = 0.1


@dataclass(frozen=True)
class Wait:
    """The topics whose messages wake a node, and how long it sleeps without. Other messages wait until it wakes."""

    topics: Collection[str]
    timeout_s: float = IDLE_WAIT_S


class Worker:
    """Callbacks only queue what comes. `work` then sees the whole backlog, and can drop what is too old.

    Whatever publishers, subscriptions, services and chores it makes on its node go when the node is cleaned up.
    """

    def __init__(self, node: VioNode) -> None:
        self.node = node
        self.topics = node.topics

    @property
    def settings(self) -> Settings:
        """The node's settings, as they now are."""
        return self.node.settings

    def work(self) -> None:
        """Process what the callbacks have queued."""
        raise NotImplementedError

    def wait(self) -> Wait:
        """What the next `work` is waiting for."""
        raise NotImplementedError

    def findings(self) -> list[Finding]:
        """What is wrong at present, for /diagnostics."""
        raise NotImplementedError

    def values(self) -> dict[str, object]:
        """Its rates and counts, for /diagnostics. It is called once a second."""
        raise NotImplementedError

    def follow_settings(self) -> None:
        """One of the settings that may change while it runs has changed."""
        raise NotImplementedError

    def resume(self) -> None:
        """The sensors are heard again after a pause, whose gap is no fault of theirs."""

    def close(self) -> None:
        """Finish, before the node is cleaned up or after an interrupt."""
