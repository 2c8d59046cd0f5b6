"""Poses from another odometer, which take the cameras' place in the estimator `cloning`."""

from vio_node.sensors.description import Sensor

ODOMETRY = Sensor(
    name="odometry",
    folder="odometry",
    about="outside odometry that cloning is to fuse, in place of the cameras",
    default_topic="odometry0",
    message_types=("nav_msgs/Odometry",),
    messages="formats:OdometryMessages",
    log="formats:OdometryLog",
)
