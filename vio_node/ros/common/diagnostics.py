"""Findings to and from /diagnostics."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.node import Node

from vio_node.diagnosis.finding import Finding
from vio_node.ros import graph


class DiagnosticsPublisher:
    """Publishes one node's findings."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._publisher = node.create_publisher(DiagnosticArray, graph.DIAGNOSTICS, 10)
        self._logged: set[str] = set()

    def publish(self, findings: list[Finding], values: Mapping[str, object]) -> None:
        """Publish a status for the node with its values, and one for each finding. Log the new faults."""
        name = self._node.get_fully_qualified_name()
        faults = [finding for finding in findings if finding.fault]
        for fault in faults:
            if fault.code not in self._logged:
                self._node.get_logger().error(str(fault))
        self._logged = {fault.code for fault in faults}
        codes = sorted({finding.code for finding in findings if finding.fault or finding.warns})
        message = DiagnosticArray(status=[_status(name, ", ".join(codes) or "no fault", findings)])
        message.status[0].values = [KeyValue(key=key, value=_text(value)) for key, value in values.items()]
        for finding in findings:
            message.status.append(_status(f"{name}: {finding.code}", finding.evidence, [finding]))
            message.status[-1].values = [KeyValue(key="fix", value=finding.fix)]
        message.header.stamp = self._node.get_clock().now().to_msg()
        self._publisher.publish(message)


def findings_of(message: DiagnosticArray) -> Iterator[Finding]:
    """The findings in a message from one of our nodes."""
    for status in message.status[1:]:
        code = status.name.rpartition(": ")[2]
        fix = status.values[0].value
        yield Finding(code, status.message, fix, fault=status.level == status.ERROR, warns=status.level == status.WARN)


def _status(name: str, text: str, findings: Sequence[Finding]) -> DiagnosticStatus:
    level = DiagnosticStatus.OK
    if any(finding.fault for finding in findings):
        level = DiagnosticStatus.ERROR
    elif any(finding.warns for finding in findings):
        level = DiagnosticStatus.WARN
    return DiagnosticStatus(level=level, name=name, message=text, hardware_id="vio_node")


def _text(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)
