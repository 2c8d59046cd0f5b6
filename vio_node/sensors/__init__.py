"""The sensors beside the cameras and the IMU. Each is one folder, and all other code loops over `SENSORS`."""

from __future__ import annotations

from typing import TYPE_CHECKING

from vio_node.sensors.barometer import BAROMETER
from vio_node.sensors.description import Sensor
from vio_node.sensors.gnss import GNSS
from vio_node.sensors.magnetometer import MAGNETOMETER
from vio_node.sensors.odometry import ODOMETRY
from vio_node.sensors.wheels import WHEELS

if TYPE_CHECKING:
    from vio_node.settings import TopicSettings

SENSORS = (WHEELS, GNSS, MAGNETOMETER, BAROMETER, ODOMETRY)
SENSORS_BY_NAME = {sensor.name: sensor for sensor in SENSORS}


def named_sensors(topics: TopicSettings) -> list[Sensor]:
    """The sensors for which a topic or a folder is named."""
    return [sensor for sensor in SENSORS if sensor.topic(topics)]
