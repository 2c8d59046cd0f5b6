"""Starting and stopping rclpy."""

from __future__ import annotations

import signal
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from vio_node.errors import InputError
from vio_node.interrupts import deferred


def require_ros() -> None:
    """Raise InputError unless rclpy and our own messages can be imported."""
    for module, missing in (("rclpy", "ROS 2 is not sourced"), ("vio_node.msg", "vio_node's messages are not built")):
        try:
            import_module(module)
        except ImportError as error:
            raise InputError(
                f"{missing} ({error}). Source a workspace in which colcon built vio_node, or use scripts/vio"
            ) from error


@contextmanager
def ros_context(arguments: Sequence[str] = ()) -> Iterator[None]:
    """Start rclpy. Ctrl-C stays Python's KeyboardInterrupt, so the context is valid while cleaning up."""
    import rclpy
    from rclpy.signals import SignalHandlerOptions

    rclpy.init(args=list(arguments), signal_handler_options=SignalHandlerOptions.NO)
    try:
        yield
    finally:
        with _uninterrupted():
            rclpy.try_shutdown()


@contextmanager
def ros_session() -> Iterator[Any]:
    """Start rclpy and give an executor, for the tools around the nodes."""
    from rclpy.executors import SingleThreadedExecutor

    with ros_context():
        executor = SingleThreadedExecutor() if (events := _events_executor()) is None else events()
        try:
            yield executor
        finally:
            with _uninterrupted():
                nodes = executor.get_nodes()
                executor.shutdown()
                for node in nodes:
                    node.destroy_node()


@contextmanager
def _uninterrupted() -> Iterator[None]:
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    yield
    signal.signal(signal.SIGINT, handler)


def _events_executor() -> Any:
    """The executor that takes half the CPU, where it exists."""
    try:
        return import_module("rclpy.experimental").EventsExecutor
    except (ImportError, AttributeError):
        return None


def spin_once(executor: Any, timeout_s: float) -> None:
    """Run what callbacks are ready, waiting up to `timeout_s` for one."""
    # An interrupt inside a callback would be logged as a crash.
    with deferred():
        executor.spin_once(timeout_sec=timeout_s)
