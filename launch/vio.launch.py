"""The three nodes on a robot's topics. `ros2 launch vio_node vio.launch.py --show-args` lists the arguments."""

from launch import LaunchDescription
from vio_node.ros.launch_plan import LIVE_ARGUMENTS, plan_live
from vio_node.ros.launching import describe


def generate_launch_description() -> LaunchDescription:
    """What `ros2 launch` starts."""
    return describe(LIVE_ARGUMENTS, plan_live)
