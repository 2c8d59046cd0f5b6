"""Play a recording through the real nodes over DDS.

Writes the same files as `vio run`. Traffic stays on this machine, in a random domain; to watch in RViz, set
ROS_DOMAIN_ID for both.

  vio replay MH_01_easy --out out/mh01 --rate 1
"""

from __future__ import annotations

import os
import random
import tempfile
from argparse import ArgumentParser, Namespace
from pathlib import Path

from vio_node.cli import options
from vio_node.cli.job import Job
from vio_node.io.calibration import kalibr
from vio_node.ros import graph
from vio_node.ros.common.session import require_ros

NAME = "replay"
# Nothing waits for a replay's poses, so a stall of the machine need not cost frames.
MAX_BACKLOG_S = 5.0


def add_arguments(parser: ArgumentParser) -> None:
    """Add this command's arguments."""
    options.add_recording(parser)
    options.add_out(parser)
    options.add_rate(parser)
    options.add_settings(parser)
    options.add_mapping(parser)
    options.add_mavlink(parser)


def execute(arguments: Namespace) -> int:
    """Run the command. Returns the exit status."""
    job = Job(arguments)
    os.environ.update(graph.dds_environment(local=True))
    os.environ.setdefault("ROS_DOMAIN_ID", str(random.randint(10, 100)))
    require_ros()
    from vio_node.ros.playback.replay import replay

    with job.writing(arguments.out), tempfile.TemporaryDirectory(prefix="vio_node_") as folder:
        calibration = Path(folder, "calibration.yaml")
        calibration.write_text(kalibr.dumps(job.rig))
        values = job.values | graph.played_topics(job.settings.topics)
        as_offline = {"output.max_backlog_s": MAX_BACKLOG_S, "map.dense_on_demand": False}
        # We are the driver here, however slow a busy machine makes us, and the results are those of the IMU.
        values |= {"topics.patience_s": 1e6, "output.imu_frames": True, "managed": False}
        nodes = graph.describe({**as_offline, **values, "calibration": [calibration]})
        replay(job.events(examined=False), nodes, arguments.rate, job.rig.time_offset_s, job.results, arguments.out)
    return 0
