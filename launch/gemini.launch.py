"""An Orbbec Gemini's driver and our nodes. `ros2 launch vio_node gemini.launch.py --show-args` lists the options."""

from launch import LaunchDescription
from vio_node.ros.launching.actions import describe
from vio_node.ros.launching.cameras import GEMINI


def generate_launch_description() -> LaunchDescription:
    """What `ros2 launch` starts."""
    return describe(GEMINI.arguments(), GEMINI.plan)
