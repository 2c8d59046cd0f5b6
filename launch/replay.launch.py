"""The three nodes on a recording. `ros2 launch vio_node replay.launch.py --show-args` lists the arguments."""

from launch import LaunchDescription
from vio_node.ros.launching.actions import describe
from vio_node.ros.launching.plan import REPLAY_ARGUMENTS, plan_replay


def generate_launch_description() -> LaunchDescription:
    """What `ros2 launch` starts."""
    return describe(REPLAY_ARGUMENTS, plan_replay)
