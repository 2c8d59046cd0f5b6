"""An OAK-D's driver with our nodes. `ros2 launch vio_node oak.launch.py --show-args` lists the arguments."""

from launch import LaunchDescription
from vio_node.ros.launching.actions import describe
from vio_node.ros.launching.cameras import OAK


def generate_launch_description() -> LaunchDescription:
    """What `ros2 launch` starts."""
    return describe(OAK.arguments(), OAK.plan)
