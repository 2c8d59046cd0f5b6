"""What the autopilot's node costs, alone: its CPU, and the delay from its topic to its socket."""

from __future__ import annotations

import os
import random
import socket
import time

import numpy as np

from benchmarks.cost import live_nodes, yardstick
from benchmarks.tools import Bench, header, row
from vio_node.autopilot.control import ControlOdometry
from vio_node.geometry.pose import Pose
from vio_node.ros import graph
from vio_node.settings import AutopilotSettings

MESSAGES = 500
CAMERA_HZ = 20.0
ODOMETRY_ID = (331).to_bytes(3, "little")  # in a MAVLink 2 header


def link_cost(bench: Bench) -> None:
    """Print the node's CPU for each frame of a 20 Hz camera, and its delay."""
    import rclpy

    import vio_node.msg as msg
    from vio_node.ros.common.control import control_message
    from vio_node.ros.common.session import ros_session

    os.environ.update(graph.dds_environment(local=True), ROS_DOMAIN_ID=str(random.randint(10, 100)))
    period_s = 1 / AutopilotSettings().rate_hz
    delays_ms = []
    with socket.socket(type=socket.SOCK_DGRAM) as autopilot:
        autopilot.bind(("127.0.0.1", 0))
        autopilot.settimeout(10)
        options = "--nodes", graph.AUTOPILOT, "--mavlink", f"udpout:127.0.0.1:{autopilot.getsockname()[1]}"
        with live_nodes(bench.recording("euroc_mh01"), options) as parent, ros_session():
            publisher = rclpy.create_node("buffer").create_publisher(msg.ControlOdometry, graph.CONTROL, 10)
            while not publisher.get_subscription_count():
                time.sleep(0.1)
            time.sleep(1)
            (node,) = parent.children()
            with yardstick(bench) as measured:
                before_s = sum(node.cpu_times()[:2])
                for _ in range(MESSAGES):
                    odometry = ControlOdometry(
                        time.time_ns(), Pose.identity(), np.zeros(6), np.eye(6), np.eye(6), 99, 1
                    )
                    message = control_message(odometry, "odom")
                    sent_at = time.monotonic()
                    publisher.publish(message)
                    while autopilot.recv(1024)[7:10] != ODOMETRY_ID:
                        pass
                    delays_ms.append(1e3 * (time.monotonic() - sent_at))
                    time.sleep(max(sent_at + period_s - time.monotonic(), 0))
                spent_s = sum(node.cpu_times()[:2]) - before_s
    frame_ms = 1e3 * spent_s / (MESSAGES * period_s * CAMERA_HZ)
    header("CPU a frame, yardsticks", "Median delay, ms", "99th percentile, ms")
    row(f"{frame_ms / measured[0]:.2f}", *(f"{each:.1f}" for each in np.percentile(delays_ms, [50, 99])))
