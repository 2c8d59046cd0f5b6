"""Findings to and from /diagnostics."""

from __future__ import annotations

from collections.abc import Iterator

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

    def publish(self, findings: list[Finding]) -> None:
        """Publish a status for the node and one for each finding, and log the faults that are new."""
        name = self._node.get_fully_qualified_name()
        faults = [finding for finding in findings if finding.fault]
        for fault in faults:
            if fault.code not in self._logged:
                self._node.get_logger().error(str(fault))
        self._logged = {fault.code for fault in faults}
        message = DiagnosticArray(status=[_status(name, ", ".join(sorted(self._logged)) or "no fault", bool(faults))])
        for finding in findings:
            message.status.append(_status(f"{name}: {finding.code}", finding.evidence, finding.fault))
            message.status[-1].values = [KeyValue(key="fix", value=finding.fix)]
        message.header.stamp = self._node.get_clock().now().to_msg()
        self._publisher.publish(message)


def findings_of(message: DiagnosticArray) -> Iterator[Finding]:
    """The findings in a message from one of our nodes."""
    for status in message.status[1:]:
        yield Finding(
            status.name.rpartition(": ")[2], status.message, status.values[0].value, status.level != status.OK
        )


def _status(name: str, text: str, fault: bool) -> DiagnosticStatus:
    level = DiagnosticStatus.ERROR if fault else DiagnosticStatus.OK
    return DiagnosticStatus(level=level, name=name, message=text, hardware_id="vio_node")
