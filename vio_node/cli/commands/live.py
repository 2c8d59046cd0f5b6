"""Run the nodes on a robot's topics, without `ros2 launch`.

They run in the caller's ROS_DOMAIN_ID until interrupted, and publish vio/odometry, vio/pose, /tf and more.
Without --calibration they use CameraInfo and /tf_static. A node that dies is started again.

  vio live --calibration camchain-imucam.yaml imu.yaml --left /left/image_raw --right /right/image_raw --imu /imu
  vio live --driver d455
"""

from __future__ import annotations

import os
from argparse import ArgumentParser, Namespace
from typing import NoReturn

from vio_node.cli import options
from vio_node.ros import graph
from vio_node.ros.common.session import require_ros
from vio_node.ros.launching.runner import Runner

NAME = "live"


def add_arguments(parser: ArgumentParser) -> None:
    """Add this command's arguments."""
    options.add_settings(parser)
    options.add_mapping(parser)
    options.add_mavlink(parser)
    options.add_namespace(parser)
    names = ", ".join((*graph.NODES, graph.MAPPER, graph.AUTOPILOT))
    parser.add_argument("--nodes", default="", metavar="A,B", help=f"start only some of {names} here")


def execute(arguments: Namespace) -> NoReturn:
    """Run the command. A smaller program takes this one's place, and gives the exit status."""
    nodes = graph.describe(options.values_of(arguments), arguments.namespace, arguments.nodes)
    os.environ.update(graph.dds_environment(nodes=nodes.nodes))
    require_ros()
    topics = graph.sensor_topics(graph.settings_of(nodes.parameters))
    heard = filter(None, (*topics.images(), topics.odometry, topics.imu if topics.inertial else ""))
    print(f"Listening to {', '.join(heard)}. Ctrl-C stops.")
    Runner(nodes).take_over()
