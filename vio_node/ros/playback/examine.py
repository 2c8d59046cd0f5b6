"""`vio doctor --live`: private nodes listen to the robot for a while, and their diagnostics are collected."""

from __future__ import annotations

import time
from contextlib import ExitStack
from typing import Any

import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from tqdm import tqdm

import vio_node.msg as msg
from vio_node.autopilot.address import Address
from vio_node.diagnosis.finding import Finding
from vio_node.errors import InputError
from vio_node.ros.common import diagnostics
from vio_node.ros.common.control import control_of
from vio_node.ros.common.session import ros_session, spin_once
from vio_node.ros.graph import CONTROL, DIAGNOSTICS, NodeGraph, settings_of
from vio_node.ros.launching.runner import Runner

DIAGNOSTICS_TIMEOUT_S = 60.0


def examine(nodes: NodeGraph, duration_s: float, autopilot: Address | None = None) -> list[Finding]:
    """Run the nodes for a while, and return their latest findings and those of any autopilot, faults first."""
    latest: dict[str, list[Finding]] = {}

    def on_diagnostics(message: DiagnosticArray) -> None:
        if message.status and message.status[0].name.startswith(nodes.namespace + "/"):
            latest[message.status[0].name] = list(diagnostics.findings_of(message))

    with Runner(nodes, quiet=True) as runner, ros_session() as executor, ExitStack() as stack:
        node = rclpy.create_node("doctor", namespace=nodes.namespace)
        node.create_subscription(DiagnosticArray, DIAGNOSTICS, on_diagnostics, 50)
        executor.add_node(node)
        preflight = None if autopilot is None else _preflight(node, nodes, autopilot, stack)

        def listen(seconds: float) -> None:
            deadline = time.monotonic() + seconds
            while time.monotonic() < deadline:
                runner.check()
                spin_once(executor, 0.05)
                if preflight is not None:
                    preflight.poll()

        for _ in range(int(10 * DIAGNOSTICS_TIMEOUT_S)):
            if len(latest) == len(nodes.nodes):
                break
            listen(0.1)
        else:
            raise InputError(
                f"the nodes gave no diagnostics within {DIAGNOSTICS_TIMEOUT_S:g} s; check the DDS settings"
            )
        for _ in tqdm(
            range(round(duration_s)), desc="Turn the rig about all its axes", unit="s", disable=None, leave=False
        ):
            listen(1.0)
        latest["autopilot"] = [] if preflight is None else preflight.findings()
    return sorted(
        (finding for findings in latest.values() for finding in findings), key=lambda finding: not finding.fault
    )


def _preflight(node: Any, nodes: NodeGraph, address: Address, stack: ExitStack) -> Any:
    # Imported late: pymavlink is an extra.
    from vio_node.autopilot.link import Link
    from vio_node.autopilot.preflight import Preflight

    link = Link(address, None)
    stack.callback(link.close)
    preflight = Preflight(link, settings_of(nodes.parameters).autopilot.rate_hz)

    def on_odometry(message: msg.ControlOdometry) -> None:
        preflight.add(control_of(message), node.get_clock().now().nanoseconds)

    node.create_subscription(msg.ControlOdometry, CONTROL, on_odometry, 10)
    return preflight
