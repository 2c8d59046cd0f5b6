"""A recording as a stream of what the odometer takes."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from vio_node.api.calibration import calibration_of_rig
from vio_node.api.checks import FilePath, checked_path, checked_paths
from vio_node.api.inputs import Images, ImuBatch, Measurement
from vio_node.api.outputs import Trajectory
from vio_node.api.settings import FOR_READING, values_of
from vio_node.geometry import rotations
from vio_node.geometry.rig import ImuRig, Rig
from vio_node.inertial.samples import ImuSamples
from vio_node.io import recording
from vio_node.io.opening import open_recording, sensors_for
from vio_node.io.text.parameters import with_cameras_at_hand
from vio_node.sensors import SENSORS
from vio_node.tracking.frames import Frame


class Recording:
    """What `read_recording` returns. Iterate over it, any number of times, for its items in their order.

    Give its `calibration` and `settings` to the `Odometer`. `notes` tell of what was skipped in reading so far.
    """

    def __init__(self, source: recording.Recording, rig: ImuRig, settings: dict[str, object]) -> None:
        self.calibration = calibration_of_rig(rig, source.name)
        self.settings = settings
        self.notes = source.notes
        self._source = source
        self._cameras = rig.cameras if isinstance(rig, Rig) else ()

    def __iter__(self) -> Iterator[ImuBatch | Images | Measurement]:
        logs = {sensor.name: sensor.load(sensor.log)() for sensor in SENSORS}
        for event in self._source.events():
            if isinstance(event, ImuSamples):
                yield ImuBatch(event.stamps_ns.copy(), event.readings[:, :3].copy(), event.readings[:, 3:].copy())
            elif isinstance(event, Frame):
                yield self._images_of(event)
            else:
                mounting = None if event.mounting is None else event.mounting.matrix()
                yield Measurement(event.sensor, event.stamp_ns, np.array(logs[event.sensor].row_of(event)), mounting)

    def ground_truth(self) -> Trajectory | None:
        """The IMU's true poses, if the recording has them."""
        truth = self._source.ground_truth()
        if truth is None:
            return None
        return Trajectory(truth.stamps_ns, truth.positions, rotations.to_quaternion(truth.attitudes))

    def _images_of(self, frame: Frame) -> Images:
        camera = self._cameras[frame.camera]
        frame.check_size(camera, self._source.name)
        left, second = (image if image.size else None for image in (frame.left, frame.right))
        right, depth = (None, second) if camera.has_depth else (second, None)
        return Images(frame.stamp_ns, left, right, depth, frame.camera, frame.right_lag_ns, frame.colour)


def read_recording(
    path: FilePath,
    settings: Mapping[str, object] | None = None,
    *,
    calibration: FilePath | Iterable[FilePath] | None = None,
) -> Recording:
    """Open any recording that `vio run` takes. `settings` are its `--set`, and `calibration` its `--calibration`."""
    source_path = checked_path(path, "read_recording")
    files = [] if calibration is None else checked_paths(calibration, "read_recording: calibration")
    values, source = with_cameras_at_hand(
        values_of(settings, None, "read_recording"), lambda each: open_recording(source_path, each.topics)
    )
    rig = sensors_for(source, files)
    return Recording(source, rig, {key: value for key, value in values.items() if key not in FOR_READING})
