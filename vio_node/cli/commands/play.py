"""Publish a recording's sensors and /clock for nodes that are running already.

It sends on the default topics, once they have subscribers. The topic options choose from a bag.
replay.launch.py uses it where `ros2 bag play` cannot.

  vio play MH_01_easy --rate 0.5
"""

from __future__ import annotations

import os
import time
from argparse import ArgumentParser, Namespace

from vio_node.cli import options
from vio_node.cli.job import with_progress
from vio_node.io.opening import open_recording
from vio_node.io.text.parameters import with_cameras_at_hand
from vio_node.ros import graph
from vio_node.ros.common.session import require_ros, ros_session

NAME = "play"
LINGER_S = 1.0


def add_arguments(parser: ArgumentParser) -> None:
    """Add this command's arguments."""
    options.add_recording(parser)
    options.add_rate(parser)
    options.add_topics(parser)
    options.add_namespace(parser)
    parser.add_argument("--estimator", metavar="NAME", help="play only the sensors that this one needs")
    options.add_changes(parser)


def execute(arguments: Namespace) -> int:
    """Run the command. Returns the exit status."""
    values, recording = with_cameras_at_hand(
        options.values_of(arguments), lambda settings: open_recording(arguments.recording, settings.topics)
    )
    played = graph.played_topics(graph.settings_of(values).topics)
    topics = graph.sensor_topics(graph.settings_of(values | played))
    os.environ.update(graph.dds_environment())
    require_ros()
    from vio_node.ros.playback.player import Player

    with ros_session() as executor:
        player = Player(topics, time.sleep, graph.checked_namespace(arguments.namespace), clock=True)
        executor.add_node(player)
        player.wait_for_nodes()
        for _ in player.play(with_progress(recording.events(), recording.frame_count), arguments.rate, 0.0):
            pass
        time.sleep(LINGER_S)
    return 0
