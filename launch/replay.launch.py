"""The three nodes on a recording. `ros2 launch vio_node replay.launch.py --show-args` lists the arguments."""

from launch import LaunchDescription
from vio_node.ros.launch_plan import REPLAY_ARGUMENTS, plan_replay
from vio_node.ros.launching import describe


def generate_launch_description() -> LaunchDescription:
    """What `ros2 launch` starts."""
    return describe(REPLAY_ARGUMENTS, plan_replay)
