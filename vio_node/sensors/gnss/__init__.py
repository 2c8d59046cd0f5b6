"""A satellite receiver."""

from vio_node.sensors.description import Sensor, Stage

GNSS = Sensor(
    name="gnss",
    folder="gnss",
    about="a GNSS receiver's fixes",
    default_topic="gnss0",
    message_types=("sensor_msgs/NavSatFix",),
    messages="formats:FixMessages",
    log="formats:FixLog",
    models={Stage.FILTER: "model:GnssModel"},
    validation="formats:datum_of",
    check="check:GnssCheck",
    results="results:GnssResults",
    simulation="simulation:gnss_fixes",
    simulated_sigma=1.0,
    measures_travel=True,
    places_on_earth=True,
)
