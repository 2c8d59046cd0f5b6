"""The shell of every node: its lifecycle, its main loop, and what its worker needs of ROS."""

from __future__ import annotations

import gc
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from rclpy.lifecycle import LifecycleNode, TransitionCallbackReturn
from std_msgs.msg import Bool, String

from vio_node.diagnosis.finding import Finding, warning
from vio_node.diagnosis.load import RecentCount
from vio_node.errors import InputError
from vio_node.geometry.rig import ImuRig, Rig
from vio_node.interrupts import deferred
from vio_node.io.calibration.loading import read_part
from vio_node.io.calibration.parts import assemble
from vio_node.io.text.documents import parse_document
from vio_node.ros import graph
from vio_node.ros.common.diagnostics import DiagnosticsPublisher
from vio_node.ros.common.qos import INTERNAL_DEPTH, LATCHED, LATEST
from vio_node.ros.managed.bond import HAS_BOND, HEARTBEAT_PERIOD_S, Bond
from vio_node.ros.managed.parameters import NodeParameters
from vio_node.ros.managed.wait_set import WaitSet
from vio_node.ros.managed.worker import IDLE_WAIT_S, Worker
from vio_node.settings import Settings

WARNING_PERIOD_S = 5.0
JOIN_TIMEOUT_S = 5.0
# Services are answered, and chores done, this often.
CHORE_PERIOD_S = 0.04


@dataclass
class Chore:
    """Something that is done at a period of wall time."""

    period_s: float
    callback: Callable[[], None]
    due_s: float = 0.0


class VioNode(LifecycleNode):
    """Configuring makes its worker, and cleaning up drops it. While inactive or paused, it hears no sensor."""

    def __init__(self, name: str, make_worker: Callable[[VioNode], Worker]) -> None:
        super().__init__(name)
        self._make_worker = make_worker
        self._settings = NodeParameters(self, name)
        self.topics = graph.sensor_topics(self.settings)
        self.given_rig: ImuRig | None = None
        self.dropped_messages = 0
        self.looked_at = time.monotonic()  # when it last took its messages
        self._worker: Worker | None = None
        self._is_active = False
        self._is_paused = False
        self._failure: Exception | None = None
        self._recently_dropped = RecentCount()
        self._last_drop = ""
        self._warned_at: dict[str, float] = {}
        self._chores: list[Chore] = []
        self._chores_due_s = 0.0
        self._sensor_closers: list[Callable[[], None]] = []
        self._wait_set = WaitSet(self)
        self._bond = Bond(self) if HAS_BOND else None
        self._diagnostics = DiagnosticsPublisher(self)
        self._own_chores = [Chore(1.0, self._report)]
        if self._bond is not None:
            self._own_chores.append(Chore(HEARTBEAT_PERIOD_S / 2, self._bond.beat))
        self._own_entities = [*self.publishers, *self.services]

    @property
    def settings(self) -> Settings:
        """Its settings, as they now are."""
        return self._settings.settings

    @property
    def hears_sensors(self) -> bool:
        """Whether it is active and not paused."""
        return self._is_active and not self._is_paused

    def run(self) -> None:
        """Start, unless a manager is to do that. Then receive, work and do the chores, until interrupted."""
        if not self.settings.managed:
            self.trigger_configure()
            if self._failure is not None:
                raise self._failure
            self.trigger_activate()
        while True:
            # Ctrl-C waits for the turn's end, so that no map is left half changed and no file half written.
            # While rclpy builds a message, it would also turn the interrupt into a RuntimeError.
            with deferred():
                self._take_turn()

    def close(self) -> None:
        """Finish, after an interrupt."""
        if self._bond is not None:
            self._bond.end()
        if self._worker is not None:
            self._worker.close()

    def on_configure(self, _: Any) -> TransitionCallbackReturn:
        """Read the calibration, and make the worker."""
        return self._transition(self._configure)

    def on_activate(self, _: Any) -> TransitionCallbackReturn:
        """Begin or go on with the work."""
        return self._transition(self._activate)

    def on_deactivate(self, _: Any) -> TransitionCallbackReturn:
        """Stop the work, and keep its state."""
        return self._transition(self._deactivate)

    def on_cleanup(self, _: Any) -> TransitionCallbackReturn:
        """Finish the work, and forget it."""
        return self._transition(self._clean_up)

    def on_shutdown(self, _: Any) -> TransitionCallbackReturn:
        """As deactivating and cleaning up."""
        self._deactivate()
        return self._transition(self._clean_up)

    def _transition(self, action: Callable[[], None]) -> TransitionCallbackReturn:
        """rclpy would hide any exception, so it is kept. Bad input fails the transition, and a bug ends the node."""
        self._failure = None
        try:
            action()
        except Exception as error:
            self._failure = error
            if self.settings.managed:
                self.get_logger().error(str(error))
            return TransitionCallbackReturn.FAILURE
        return TransitionCallbackReturn.SUCCESS

    def _configure(self) -> None:
        self.topics = graph.sensor_topics(self.settings)
        notes: list[str] = []
        self.given_rig = graph.rig_of(self._settings.calibration_files(), self.settings, notes)
        # Every node reads the same files, and one telling is enough.
        for text in notes if self.get_name() == graph.BUFFER else ():
            self.get_logger().warning(text)
        try:
            self._worker = self._make_worker(self)
        except InputError:
            self._clean_up()
            raise
        self.listen(Bool, graph.PAUSED, self._on_paused, LATEST)
        self._settings.follow(self._worker.follow_settings)

    def _activate(self) -> None:
        self._wait_set.discard_stale()
        self._set_state(active=True, paused=self._is_paused)
        if self._bond is not None:
            self._bond.form()
        self.get_logger().info("active")

    def _deactivate(self) -> None:
        self._set_state(active=False, paused=self._is_paused)
        if self._bond is not None:
            self._bond.end()
        self.get_logger().info("inactive")

    def _clean_up(self) -> None:
        if self._worker is not None:
            self._worker.close()
        self._worker = None
        self._is_paused = False
        self._settings.follow(None)
        self._chores.clear()
        self._sensor_closers.clear()
        for publisher in [each for each in self.publishers if each not in self._own_entities]:
            self.destroy_publisher(publisher)
        for service in [each for each in self.services if each not in self._own_entities]:
            self.destroy_service(service)
        for subscription in [each for each in self.subscriptions if each.topic != "/clock"]:
            self.destroy_subscription(subscription)
        gc.collect()

    def _on_paused(self, message: Bool) -> None:
        # Not at once: the subscriptions that this closes may be about to be read.
        self.soon(partial(self._set_state, active=True, paused=message.data))

    def _set_state(self, active: bool, paused: bool) -> None:
        heard = self.hears_sensors
        self._is_active = active
        self._is_paused = paused
        if heard and not self.hears_sensors:
            for close in self._sensor_closers:
                close()
        elif self.hears_sensors and not heard and self._worker is not None:
            self._worker.resume()

    def _take_turn(self) -> None:
        if self._is_active and self._worker is not None:
            self._work(self._worker)
        else:
            time.sleep(IDLE_WAIT_S)
        # Not rclpy's timers: those stop with simulated time.
        now = time.monotonic()
        if now >= self._chores_due_s:
            self._chores_due_s = now + CHORE_PERIOD_S
            self._wait_set.answer_requests()
            if self._failure is not None and not isinstance(self._failure, InputError):
                raise self._failure
            self._do_chores(now)

    def _work(self, worker: Worker) -> None:
        wait = worker.wait()
        self._wait_set.wait(wait.topics, wait.timeout_s)
        self.looked_at = time.monotonic()
        self._wait_set.take_messages()
        worker.work()

    def _do_chores(self, now: float) -> None:
        chores = [*self._chores, *self._own_chores] if self._is_active else self._own_chores
        for chore in [chore for chore in chores if chore.due_s <= now]:
            chore.due_s = now + chore.period_s
            chore.callback()

    def _report(self) -> None:
        if self._worker is None or not self._is_active:
            state = "unconfigured" if self._worker is None else "inactive"
            self._diagnostics.publish(
                [warning(state, f"The node is {state}, and waits for its lifecycle manager.")], {}
            )
        elif self._is_paused:
            self._diagnostics.publish([warning("paused", f"The nodes are paused until {graph.RESUME} is called.")], {})
        else:
            self._diagnostics.publish([*self._worker.findings(), *self._drop_findings()], self._worker.values())

    def feeds_mapper(self, publisher: Any) -> bool:
        """Whether a mapper is to get this publisher's messages, now or once it has started."""
        return self.settings.map.wanted() or publisher.get_subscription_count() > 0

    def when_deafened(self, close: Callable[[], None]) -> None:
        """Call back whenever `hears_sensors` turns false."""
        self._sensor_closers.append(close)

    def soon(self, callback: Callable[[], object]) -> None:
        """Call back once, with the next chores."""
        self.when_joined(lambda: True, callback)

    def listen(
        self, kind: Any, topic: str, callback: Callable[[Any], None], qos: Any = INTERNAL_DEPTH, raw: bool = False
    ) -> Any:
        """Subscribe. A message for which the callback raises InputError is dropped and counted."""

        def guarded(message: Any) -> None:
            try:
                callback(message)
            except InputError as error:
                self.drop(topic, error)

        return self.create_subscription(kind, topic, guarded, qos, raw=raw)

    def drop(self, topic: str, error: InputError) -> None:
        """Count a bad message, and warn at most once per topic every few seconds."""
        now = time.monotonic()
        self._last_drop = str(error)
        self.dropped_messages += 1
        self._recently_dropped.add()
        if now - self._warned_at.get(topic, -WARNING_PERIOD_S) >= WARNING_PERIOD_S:
            self._warned_at[topic] = now
            self.get_logger().warning(f"dropped a message ({self.dropped_messages} so far): {error}")

    def with_cameras(self, callback: Callable[[Rig], None]) -> None:
        """Call back once: now if files were given, or else when imu_buffer has put a calibration together.

        For a rig without cameras it never does.
        """
        if self.given_rig is not None:
            if isinstance(self.given_rig, Rig):
                callback(self.given_rig)
            return
        done = False

        def on_calibration(message: String) -> None:
            nonlocal done
            if not done:
                callback(assemble([read_part(parse_document(message.data, graph.CALIBRATION))], self.topics))
                done = True

        self.listen(String, graph.CALIBRATION, on_calibration, LATCHED)

    def every(self, period_s: float, callback: Callable[[], None]) -> Chore:
        """Call back at this period of wall time, from the main loop."""
        chore = Chore(period_s, callback)
        self._chores.append(chore)
        return chore

    def reaches(self, publisher: Any, nodes: Sequence[str]) -> bool:
        """Whether these nodes listen to a publisher. A count would not do, as a recorder may listen too."""
        listeners = self.get_subscriptions_info_by_topic(publisher.topic_name)
        names = {listener.node_name for listener in listeners}
        return names >= set(nodes) and publisher.get_subscription_count() >= len(listeners)

    def when_joined(self, joined: Callable[[], bool], start: Callable[[], object]) -> None:
        """Call `start` once the other nodes are there, so that the first sensor messages are not lost on the way."""
        deadline = None

        def check() -> None:
            nonlocal deadline
            deadline = deadline or time.monotonic() + JOIN_TIMEOUT_S
            if joined() or time.monotonic() > deadline:
                self._chores.remove(chore)
                start()

        chore = self.every(0.05, check)

    def _drop_findings(self) -> list[Finding]:
        if not (count := self._recently_dropped.total()):
            return []
        return [
            Finding("bad-messages", f"{count} messages were dropped lately.", f"see the last cause, {self._last_drop}")
        ]
