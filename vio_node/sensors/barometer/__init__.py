"""A barometer, which gives the height."""

from vio_node.sensors.description import Sensor, Stage

BAROMETER = Sensor(
    name="barometer",
    folder="barometer",
    about="a barometer's pressure, for the height",
    default_topic="baro0",
    message_types=("sensor_msgs/FluidPressure",),
    messages="formats:PressureMessages",
    log="formats:PressureLog",
    models={Stage.FILTER: "model:BarometerModel"},
    check="check:BarometerCheck",
    simulation="simulation:pressures",
    simulated_sigma=1.5,
)
