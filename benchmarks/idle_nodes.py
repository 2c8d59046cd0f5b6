"""Three nodes that pass our messages on and compute nothing. What they cost is rclpy's and DDS's own work."""

from __future__ import annotations

import signal
import subprocess
import sys
from contextlib import suppress
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from rclpy.node import Node
from sensor_msgs.msg import Image, Imu, PointCloud2
from std_msgs.msg import Header
from tf2_msgs.msg import TFMessage

import vio_node.msg as msg
from vio_node.process import tune_process
from vio_node.ros import graph
from vio_node.ros.buffer.cdr import OdometryBytes, TransformBytes
from vio_node.ros.common.session import ros_context
from vio_node.ros.managed.wait_set import WaitSet
from vio_node.settings import DEFAULT_TOPICS, OutputSettings

DEPTH = 300
SAMPLES_PER_TF = 4


def _relay(node: Node, kind: Any, topic: str, *outputs: tuple[Any, str]) -> None:
    """Answer each message with one on each output, under the same header."""
    publishers = [(node.create_publisher(made, name, DEPTH), made()) for made, name in outputs]

    def answer(heard: Any) -> None:
        header = getattr(heard, "header", heard)
        for publisher, message in publishers:
            if hasattr(message, "header"):
                message.header = header
            publisher.publish(header if isinstance(message, Header) else message)

    node.create_subscription(kind, topic, answer, DEPTH)


def _pass_samples_on(node: Node) -> None:
    odometry = node.create_publisher(Odometry, graph.ODOMETRY, DEPTH)
    tf = node.create_publisher(TFMessage, graph.TF, DEPTH)
    odometry_bytes = OdometryBytes("odom", "imu").filled(0, np.zeros(7), np.zeros(6))
    tf_bytes = TransformBytes([("odom", "imu")]).filled(0, [np.zeros(7)])
    count = 0

    def on_sample(_: bytes) -> None:
        nonlocal count
        count += 1
        odometry.publish(odometry_bytes)
        if count % SAMPLES_PER_TF == 0:
            tf.publish(tf_bytes)

    node.create_subscription(Imu, DEFAULT_TOPICS.imu, on_sample, DEPTH, raw=True)


def _spin(name: str) -> None:
    node = Node(name)
    timeout_s = 0.1
    if name == graph.BUFFER:
        waking = [graph.FRAME_STAMP]
        timeout_s = OutputSettings().tick_s
        _pass_samples_on(node)
        _relay(node, Header, graph.FRAME_STAMP, (msg.ImuBatch, graph.IMU_BATCH), (msg.ImuWindow, graph.IMU_WINDOW))
        _relay(node, msg.EstimatorState, graph.STATE)
    elif name == graph.ESTIMATOR:
        waking = [graph.FEATURES]
        pose = PoseWithCovarianceStamped, graph.POSE
        state = msg.EstimatorState, graph.STATE
        _relay(node, msg.StereoFeatures, graph.FEATURES, pose, state, (PointCloud2, graph.LANDMARKS))
        _relay(node, msg.ImuWindow, graph.IMU_WINDOW)
    else:
        waking = [DEFAULT_TOPICS.right]
        _relay(node, Image, DEFAULT_TOPICS.left)
        _relay(node, Image, DEFAULT_TOPICS.right, (Header, graph.FRAME_STAMP), (msg.StereoFeatures, graph.FEATURES))
        _relay(node, msg.ImuBatch, graph.IMU_BATCH)
    wait_set = WaitSet(node)
    while True:
        wait_set.wait(waking, timeout_s)
        wait_set.take_messages()


def main(names: list[str]) -> None:
    """Run the node that is named, or else start all three, until interrupted."""
    if names:
        tune_process(opencv=False)
        with ros_context(), suppress(KeyboardInterrupt):
            _spin(names[0])
        return
    children = [subprocess.Popen([sys.executable, "-m", __spec__.name, name]) for name in graph.NODES]
    with suppress(KeyboardInterrupt):
        signal.pause()
    for child in children:
        child.send_signal(signal.SIGINT)
        child.wait()


if __name__ == "__main__":
    main(sys.argv[1:])
