"""A magnetometer, which gives the heading."""

from __future__ import annotations

from typing import TYPE_CHECKING

from vio_node.sensors.description import Sensor, Stage

if TYPE_CHECKING:
    from vio_node.settings import Settings


class _Magnetometer(Sensor):
    def stage(self, settings: Settings) -> Stage | None:
        if not settings.magnetometer.use:
            return None
        return Stage.OUTPUT if settings.magnetometer.fusion == "compass" else Stage.CLONING


MAGNETOMETER = _Magnetometer(
    name="mag",
    folder="magnetometer",
    about="a magnetometer's field, for a heading",
    default_topic="mag0",
    message_types=("sensor_msgs/MagneticField",),
    messages="formats:FieldMessages",
    log="formats:FieldLog",
    models={Stage.OUTPUT: "compass:CompassModel", Stage.CLONING: "cloning_update:FieldUpdate"},
    validation="formats:validate",
    check="check:MagnetometerCheck",
    simulation="simulation:field_samples",
    simulated_sigma=3e-7,
    part_of_imu=True,
)
