"""The three nodes on a robot's topics. `ros2 launch vio_node vio.launch.py --show-args` lists the arguments."""

from launch import LaunchDescription
from vio_node.ros.launching.actions import describe
from vio_node.ros.launching.plan import LIVE_ARGUMENTS, plan_live


def generate_launch_description() -> LaunchDescription:
    """What `ros2 launch` starts."""
    return describe(LIVE_ARGUMENTS, plan_live)
