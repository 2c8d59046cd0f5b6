"""Turns a caller's arrays into the pipeline's events."""

from __future__ import annotations

import numbers

import numpy as np
from numpy.typing import ArrayLike

from vio_node.api.checks import as_floats, checked_depth, checked_image, checked_row, checked_transform, in_grey
from vio_node.api.inputs import ImuBatch
from vio_node.errors import InputError
from vio_node.geometry.rig import ImuRig, Rig
from vio_node.inertial.measurements import Measurement
from vio_node.inertial.samples import MAX_READING, SECOND_NS, ImuSamples
from vio_node.io.alignment import at_size
from vio_node.io.sensor_formats import LogFormat
from vio_node.io.text.stamps import MAX_STAMP_NS
from vio_node.sensors import SENSORS, SENSORS_BY_NAME
from vio_node.settings import Settings
from vio_node.tracking.frames import MISSING, Frame


def samples_of(batch: ImuBatch) -> ImuSamples:
    """A checked copy of a batch."""
    stamps_ns = np.asarray(batch.stamps_ns)
    is_listed = stamps_ns.ndim == 1 and len(stamps_ns) > 0 and stamps_ns.dtype.kind in "iu"
    if not (
        is_listed and stamps_ns[0] >= 0 and stamps_ns[-1] < MAX_STAMP_NS and (stamps_ns[1:] > stamps_ns[:-1]).all()
    ):
        raise InputError("add: an ImuBatch needs rising stamps, as integers in nanoseconds")
    vectors = as_floats(batch.gyro), as_floats(batch.accel)
    if not all(each.shape == (len(stamps_ns), 3) and (abs(each) <= MAX_READING).all() for each in vectors):
        raise InputError(f"add: an ImuBatch needs gyro and accel of shape (n, 3), finite and up to {MAX_READING:g}")
    return ImuSamples(stamps_ns.astype(np.int64), np.hstack(vectors))


class Intake:
    """Knows which cameras and sensors are in use. It keeps nothing of what it is given."""

    def __init__(self, rig: ImuRig, settings: Settings) -> None:
        self.cameras = rig.cameras if isinstance(rig, Rig) else ()
        self._settings = settings
        self._formats: dict[str, LogFormat] = {sensor.name: sensor.load(sensor.log)() for sensor in SENSORS}

    def camera(self, number: object) -> Rig:
        """The camera of this number."""
        if not isinstance(number, numbers.Integral) or not 0 <= int(number) < len(self.cameras):
            raise InputError(
                f"add_images: there is no camera {str(number)[:20]}; {len(self.cameras)} are in use, counted from 0. "
                "Name each to the Odometer, as in cameras=['stereo', 'depth']"
            )
        return self.cameras[int(number)]

    def frame(
        self,
        stamp_ns: int,
        left: ArrayLike | None,
        right: ArrayLike | None,
        depth: ArrayLike | None,
        number: int,
        right_lag_ns: int,
    ) -> Frame:
        """A camera's frame from copies of these images."""
        camera = self.camera(number)
        if not isinstance(right_lag_ns, numbers.Integral) or abs(right_lag_ns) > SECOND_NS:
            raise InputError(f"add_images: right_lag_ns must be an integer of up to 1 s, not {str(right_lag_ns)[:40]}")
        if depth is not None and not camera.has_depth:
            raise InputError("add_images: this camera takes no depth; give the Odometer cameras=['depth']")
        if depth is not None and right is not None:
            raise InputError("add_images: a camera with depth takes no right image")
        picture = checked_image(left, "left", camera.left)
        if camera.has_depth:
            second = at_size(checked_depth(right if depth is None else depth), picture.shape)
        else:
            second = in_grey(checked_image(right, "right", camera.right)) if camera.is_stereo else MISSING
        if not picture.size and (camera.has_depth or not second.size):
            raise InputError("add_images: there is no image")
        colour = picture if picture.ndim == 3 and self._settings.map.wanted() else None
        frame = Frame(stamp_ns, in_grey(picture), second, lambda: colour, int(number), int(right_lag_ns))
        frame.check_size(camera, "add_images")
        return frame

    def measurement(self, name: str, stamp_ns: int, values: ArrayLike, T_imu_sensor: ArrayLike | None) -> Measurement:
        """A sensor's measurement from its row of numbers."""
        sensor = SENSORS_BY_NAME.get(str(name))
        if sensor is None:
            raise InputError(f"add_measurement: knows the sensors {', '.join(SENSORS_BY_NAME)}, not {str(name)[:40]!r}")
        if not (sensor.topic(self._settings.topics) or sensor.stage(self._settings)):
            raise InputError(f"add_measurement: {name} is not in use; give the Odometer sensors=[{name!r}]")
        return self.unfused_measurement(name, stamp_ns, values, T_imu_sensor)

    def unfused_measurement(
        self, name: str, stamp_ns: int, values: ArrayLike, T_imu_sensor: ArrayLike | None
    ) -> Measurement:
        """The same for a sensor that need not be in use."""
        log = self._formats[name]
        where = f"add_measurement: {name}"
        mounting = None if T_imu_sensor is None else checked_transform(T_imu_sensor, f"{where}: T_imu_sensor")
        return log.measurement_of(stamp_ns, checked_row(values, log.columns, log.titles, where), mounting)

    def is_too_soon(self, measurement: Measurement, last_ns: int) -> bool:
        """Whether a measurement is thinned out, after its sensor's last one."""
        return last_ns >= 0 and abs(measurement.stamp_ns - last_ns) < self._formats[measurement.sensor].min_period_ns
