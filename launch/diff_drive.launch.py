"""A differential-drive robot under Nav2, with no AMCL. One command line serves the first day and every later one."""

from launch import LaunchDescription
from vio_node.ros.launching.actions import describe
from vio_node.ros.launching.floor_robot import FLOOR_ROBOT_ARGUMENTS, plan_floor_robot


def generate_launch_description() -> LaunchDescription:
    """What `ros2 launch` starts."""
    return describe(FLOOR_ROBOT_ARGUMENTS, plan_floor_robot)
