"""Odometry and mapping for a program that has its sensors' data in hand."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from vio_node.api.calibration import Calibration, calibration_of_rig, rig_of_calibration
from vio_node.api.checks import FilePath, as_floats, checked_path, checked_transform, checked_vector
from vio_node.api.holding import HeldInputs
from vio_node.api.inputs import Images, ImuBatch, Measurement
from vio_node.api.intake import Intake, samples_of
from vio_node.api.mapping import MapRun
from vio_node.api.outputs import FloorPlan, Landmarks, PoseEstimate, Trajectory
from vio_node.api.run import Run
from vio_node.api.settings import check_effects, rig_values, values_of
from vio_node.api.stamps import MAX_APART_NS, Stream, check_same_unit, checked_stamp
from vio_node.diagnosis.finding import Finding
from vio_node.errors import InputError
from vio_node.estimators.refined_rig import refined_rig
from vio_node.geometry.arrays import diagonal_covariance
from vio_node.geometry.rig import Rig
from vio_node.inertial.measurements import OdometryPose
from vio_node.inertial.samples import SECOND_NS, ImuSamples, nanoseconds
from vio_node.io.recording import BATCH_NS, Event
from vio_node.io.text.parameters import checked_settings, with_cameras_at_hand
from vio_node.io.text.stamps import MAX_STAMP_NS
from vio_node.pipeline import MAX_OFFLINE_FRAMES
from vio_node.sensors import SENSORS
from vio_node.tracking.frames import Frame

# The pipeline gets the IMU only this far past the newest frame. Further ahead it would take the cameras for silent, and
# the result would depend on how the caller interleaves the two.
IMU_LEAD_NS = SECOND_NS // 2
MAX_HELD_SAMPLES = 1_000_000
# No IMU is faster than 20 kHz, and no camera than 2 kHz. The means are taken over more stamps than come in one burst.
IMU_SPACING = {"shortest_ns": 50_000, "judged": 100}
FRAME_SPACING = {"shortest_ns": 500_000, "judged": 4}


class Odometer:
    """Turns images, IMU samples and other measurements into poses and a map, exactly as `vio run` does.

    `settings` has the keys of `vio run --set`, such as `{"estimator": "keyframe"}`, and overrides `params_file`.
    `cameras` lists each camera's kind, where that is not one stereo pair, and `sensors` names the further sensors.
    `map` runs the mapper, which `load_map` and `refine` imply.
    `rerun` names an .rrd file for the Rerun viewer, which is there once `finish` has been called.
    Bad input raises InputError and changes nothing, so the odometer can go on. Use it from one thread at a time.
    """

    def __init__(
        self,
        calibration: Calibration,
        settings: Mapping[str, object] | None = None,
        *,
        params_file: FilePath | None = None,
        rerun: FilePath | None = None,
        cameras: Sequence[Literal["stereo", "depth"]] | None = None,
        sensors: Sequence[str] = (),
        map: bool = False,
        load_map: FilePath | None = None,
        refine: bool = False,
    ) -> None:
        if not isinstance(calibration, Calibration):
            raise InputError(f"Odometer: needs what load_calibration returns, not {str(calibration)[:80]}")
        rerun_path = checked_path(rerun, "Odometer: rerun") if rerun else None
        values = values_of(settings, params_file, "Odometer") | rig_values(cameras, sensors)
        if map or refine:
            values["map.enabled"] = True
        if load_map is not None:
            values["map.load"] = str(checked_path(load_map, "Odometer: load_map"))
        values, self._rig = with_cameras_at_hand(values, lambda each: rig_of_calibration(calibration, each.topics))
        self._settings = checked_settings(values)
        # A parameter file is the nodes' too, so it may hold their settings.
        check_effects(settings or {}, self._settings)
        self._intake = Intake(self._rig, self._settings)
        self._run = Run(self._rig, self._settings, refine, rerun_path)
        self._held = HeldInputs()
        self._imu = Stream("add_imu", **IMU_SPACING)
        self._cameras = [Stream("add_images", **FRAME_SPACING) for _ in self._intake.cameras]
        self._sensors = {sensor.name: Stream(f"add_measurement: {sensor.name}", **IMU_SPACING) for sensor in SENSORS}
        self._frame_ns: int | None = None  # the newest frame's time on the IMU's clock
        self._finished = False

    def add_imu(self, stamp_ns: int, gyro: ArrayLike, accel: ArrayLike) -> None:
        """Take one sample, later than the last: the turn rate in rad/s and the specific force in m/s²."""
        self._check_running("add_imu")
        stamp_ns = self._imu.checked(stamp_ns)
        reading = np.concatenate([checked_vector(gyro, "gyro"), checked_vector(accel, "accel")])
        if stamp_ns < self._imu.last_ns:
            self._release(MAX_STAMP_NS)
        self._imu.take(stamp_ns)
        if self._settings.topics.inertial:
            self._make_room()
            self._held.add(stamp_ns, reading)
            self._run.recent_samples.append((stamp_ns, reading))

    def add_images(
        self,
        stamp_ns: int,
        left: ArrayLike | None,
        right: ArrayLike | None = None,
        *,
        depth: ArrayLike | None = None,
        camera: int = 0,
        right_lag_ns: int = 0,
    ) -> None:
        """Take one camera's frame, later than its last: grey, BGR or BGRA arrays of the calibrated size.

        With a single camera, leave `right` out. For a stereo pair, None stands for a camera that has failed. `depth`
        is aligned with `left`. It or the right image was stamped `right_lag_ns` later. All arrays are copied.
        """
        self._check_running("add_images")
        rig = self._intake.camera(camera)
        stream = self._cameras[camera]
        frame = self._intake.frame(stream.checked(stamp_ns), left, right, depth, camera, right_lag_ns)
        if len(rig.lenses()) == 2 and stream.last_ns < 0 and not (frame.left.size and frame.right.size):
            raise InputError(
                'add_images: the first pair needs both images; for one camera, set "estimator": "ekf-mono"'
            )
        self._add_frame(frame, stream, "add_images")

    def add_measurement(
        self, sensor: str, stamp_ns: int, values: ArrayLike, T_imu_sensor: ArrayLike | None = None
    ) -> None:
        """Take a further sensor's reading when it arrives: the numbers of one row of its log, in SI units.

        `T_imu_sensor` (4x4) is the sensor's pose on the IMU, where that is known.
        """
        self._check_running("add_measurement")
        measurement = self._intake.measurement(sensor, checked_stamp(stamp_ns, "add_measurement"), values, T_imu_sensor)
        stream = self._sensors[sensor]
        stream.checked(stamp_ns)
        check_same_unit(measurement.stamp_ns, self._imu.last_ns, f"add_measurement: {sensor}")
        if self._intake.is_too_soon(measurement, stream.last_ns):
            return
        if isinstance(measurement, OdometryPose):
            self._add_frame(measurement, stream, "add_measurement")
            return
        stream.take(measurement.stamp_ns)
        self._make_room()
        self._held.add(self._imu.last_ns, measurement)

    def add(self, item: ImuBatch | Images | Measurement) -> None:
        """Take an item of a `Recording`. Like `vio run`, it works on each at once and drops what is out of order."""
        self._check_running("add")
        event = self._event_of(item)
        self._release(MAX_STAMP_NS)
        if isinstance(event, ImuSamples):
            if not self._settings.topics.inertial:
                return
            self._run.recent_samples += event.rows()
            self._imu.take(int(event.stamps_ns[-1]))
        self._run.add(event)

    def poll(self) -> list[PoseEstimate]:
        """The poses finished since the last call, oldest first. One is finished once the IMU has passed its image."""
        self._catch_up()
        poses = self._run.poses
        self._run.poses = []
        return poses

    def finish(self) -> list[PoseEstimate]:
        """End the data, and return the poses that `poll` has not returned yet. Nothing can be added afterwards."""
        if not self._finished:
            self._catch_up()
            self._held = HeldInputs()
            self._finished = True
            self._run.finish()
        return self.poll()

    def predict(self) -> PoseEstimate | None:
        """The last pose, carried forward to the newest IMU sample. None if there is none, or it is over 3 s old."""
        self._catch_up()
        return self._run.prediction()

    def landmarks(self) -> Landmarks:
        """The landmarks that the estimator holds at its last pose, in the world. An id lasts as long as its track."""
        self._catch_up()
        last = self._run.last
        cameras = [] if last is None else [last.landmarks, *(camera.landmarks for camera in last.other_cameras)]
        if not cameras:
            return Landmarks(np.zeros(0, np.int64), np.zeros((0, 3)), np.zeros((0, 3, 3)))
        # Each camera's tracker counts its ids by itself.
        ids = [each.ids + number * 2**60 for number, each in enumerate(cameras)]
        positions = [each.positions for each in cameras]
        covariances = [each.covariances for each in cameras]
        return Landmarks(np.concatenate(ids).astype(np.int64), np.concatenate(positions), np.concatenate(covariances))

    def calibration(self) -> Calibration:
        """The calibration as the estimator has refined it so far."""
        rig = self._rig
        if self._run.last is not None and isinstance(rig, Rig):
            rig = refined_rig(rig, self._run.last)
        return calibration_of_rig(rig, "Odometer.calibration")

    def findings(self) -> list[Finding]:
        """What `vio doctor` and `vio run` would say of the data so far, faults first."""
        self._catch_up()
        return self._run.findings()

    def reset(self) -> None:
        """Forget the pose and all that was learnt, and start again at the next frame. The map stays."""
        self._check_running("reset")
        self._catch_up()
        self._run.reset()

    def set_pose(self, T_map_body: ArrayLike, sigma_m: float = 0.5, sigma_rad: float = 0.25) -> None:
        """Set the body's position and heading (4x4) at the next frame: in the map, or else in the world.

        In a loaded map this is a hint where to look. The robot counts as localised only once it sees the place.
        """
        self._check_running("set_pose")
        pose = checked_transform(T_map_body, "set_pose: the pose")
        sigmas = as_floats([sigma_m, sigma_rad])
        if sigmas.shape != (2,) or not ((sigmas >= 0) & (sigmas <= 1e4)).all():
            raise InputError(f"set_pose: each sigma must be a number from 0 to 10000, not {sigma_m} and {sigma_rad}")
        self._catch_up()
        self._run.set_pose(pose, diagonal_covariance(*sigmas))

    def save_map(self, file: FilePath) -> None:
        """Write the map as it is now, also after `finish`. Whatever the file held is kept beside it."""
        self._map("save_map").save(checked_path(file, "save_map"))

    def map_path(self) -> Trajectory:
        """Every pose so far in the map, after loop closure. In a loaded map they start once the robot is localised."""
        return self._map("map_path").path()

    def map_landmarks(self) -> Landmarks:
        """The map's well-placed landmarks, in its frame. Their ids are rows of the map, and not the estimator's."""
        return self._map("map_landmarks").landmarks()

    def floor_plan(self) -> FloorPlan:
        """The map's occupancy grid."""
        return self._map("floor_plan").floor_plan()

    def _map(self, method: str) -> MapRun:
        if self._run.map is None:
            raise InputError(f"{method}: the mapper is off; give the Odometer map=True")
        self._catch_up()
        return self._run.map

    def _check_running(self, method: str) -> None:
        if self._finished:
            raise InputError(f"{method}: finish() has been called; make a new Odometer")

    def _event_of(self, item: ImuBatch | Images | Measurement) -> Event:
        if isinstance(item, ImuBatch):
            return samples_of(item)
        if isinstance(item, Images):
            stamp_ns = checked_stamp(item.stamp_ns, "add")
            frame = self._intake.frame(stamp_ns, item.left, item.right, item.depth, item.camera, item.right_lag_ns)
            return frame if item.read_colour is None else replace(frame, colour=item.read_colour)
        if not isinstance(item, Measurement):
            raise InputError(f"add: takes an ImuBatch, Images or a Measurement, not {str(item)[:80]}")
        # A recording yields the sensors that are part of its IMU unasked, for the doctor.
        is_unasked = any(sensor.part_of_imu and sensor.name == item.sensor for sensor in SENSORS)
        read = self._intake.unfused_measurement if is_unasked else self._intake.measurement
        return read(item.sensor, checked_stamp(item.stamp_ns, "add"), item.values, item.T_imu_sensor)

    def _add_frame(self, frame: Frame | OdometryPose, stream: Stream, method: str) -> None:
        time_ns = frame.stamp_ns + nanoseconds(self._rig.time_offset_s)
        if self._settings.topics.inertial:
            self._check_clock(frame.stamp_ns, time_ns, method)
        stream.take(frame.stamp_ns)
        self._frame_ns = time_ns
        self._release(time_ns)
        self._run.add(frame)

    def _check_clock(self, stamp_ns: int, time_ns: int, method: str) -> None:
        check_same_unit(time_ns, self._imu.last_ns, method)
        if self._imu.first_ns >= 0 and time_ns < self._imu.first_ns - MAX_APART_NS:
            raise InputError(
                f"{method}: the stamp {stamp_ns} is {(self._imu.first_ns - time_ns) / SECOND_NS:.0f} s before "
                "the first IMU sample; stamp both by one clock"
            )
        waiting = self._run.pipeline.frames
        if waiting.is_full:
            self._release(time_ns)
        if waiting.is_full:
            latest = "none has come" if self._imu.last_ns < 0 else f"the latest has the stamp {self._imu.last_ns}"
            raise InputError(
                f"{method}: {MAX_OFFLINE_FRAMES} frames before the stamp {stamp_ns} still wait for IMU samples, "
                f"and {latest}; call add_imu as they arrive, and stamp both by one clock"
            )

    def _catch_up(self) -> None:
        if not self._settings.topics.cameras:
            self._release(MAX_STAMP_NS)
        elif self._frame_ns is not None:
            self._release(self._frame_ns + IMU_LEAD_NS + nanoseconds(self._settings.imu.window_margin_s))

    def _make_room(self) -> None:
        """When the cameras have been silent for very long, the estimator coasts on the oldest samples."""
        if len(self._held) >= MAX_HELD_SAMPLES:
            self._release(self._held.oldest_ns + BATCH_NS)

    def _release(self, until_ns: int) -> None:
        for event in self._held.release(until_ns):
            self._run.add(event)
