"""A ZED's driver with our nodes. `ros2 launch vio_node zed.launch.py --show-args` lists the arguments."""

from launch import LaunchDescription
from vio_node.ros.launching.actions import describe
from vio_node.ros.launching.cameras import ZED


def generate_launch_description() -> LaunchDescription:
    """What `ros2 launch` starts."""
    return describe(ZED.arguments(), ZED.plan)
