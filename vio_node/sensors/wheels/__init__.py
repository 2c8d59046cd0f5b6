"""A wheeled base, by its twist."""

from vio_node.sensors.description import Sensor, Stage

WHEELS = Sensor(
    name="wheels",
    folder="wheels",
    about="the twist of a wheeled base",
    default_topic="wheel0",
    message_types=("nav_msgs/Odometry", "geometry_msgs/TwistStamped", "geometry_msgs/TwistWithCovarianceStamped"),
    messages="formats:WheelMessages",
    log="formats:WheelLog",
    models={Stage.FILTER: "model:WheelModel"},
    check="check:WheelCheck",
    results="results:WheelResults",
    simulation="simulation:wheel_speeds",
    simulated_sigma=0.01,
    measures_travel=True,
)
