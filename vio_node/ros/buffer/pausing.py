"""The services that pause and resume all the nodes."""

from __future__ import annotations

from functools import partial

from std_msgs.msg import Bool
from std_srvs.srv import Trigger

from vio_node.ros import graph
from vio_node.ros.common.qos import LATEST
from vio_node.ros.managed.node import VioNode


def serve_pausing(node: VioNode) -> None:
    """Offer both on this node. Every node follows the latched topic that they set."""
    publisher = node.create_publisher(Bool, graph.PAUSED, LATEST)
    publisher.publish(Bool(data=False))

    def answer(paused: bool, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        publisher.publish(Bool(data=paused))
        response.success = True
        response.message = "paused" if paused else "resumed"
        node.get_logger().info(response.message)
        return response

    node.create_service(Trigger, graph.PAUSE, partial(answer, True))
    node.create_service(Trigger, graph.RESUME, partial(answer, False))
