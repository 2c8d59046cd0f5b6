"""Run the nodes on a robot's topics, without `ros2 launch`.

They run in the caller's ROS_DOMAIN_ID until interrupted, and publish vio/odometry, vio/pose, /tf and more.

  vio live --calibration camchain-imucam.yaml imu.yaml --left /left/image_raw --right /right/image_raw --imu /imu
"""

from __future__ import annotations

import os
import time
from argparse import ArgumentParser, Namespace
from contextlib import suppress

from vio_node.cli import options
from vio_node.ros import graph
from vio_node.ros.runner import Runner
from vio_node.ros.session import require_ros

NAME = "live"


def add_arguments(parser: ArgumentParser) -> None:
    options.add_settings(parser)
    options.add_namespace(parser)


def execute(arguments: Namespace) -> int:
    nodes = graph.describe(options.values_of(arguments), arguments.namespace)
    os.environ.update(graph.dds_environment())
    require_ros()
    topics = graph.sensor_topics(graph.settings_of(nodes.parameters))
    with Runner(nodes) as runner, suppress(KeyboardInterrupt):
        print(f"Listening to {topics.left}, {topics.right} and {topics.imu}. Ctrl-C stops.", flush=True)
        while True:
            runner.check()
            time.sleep(0.1)
    return 0
