"""Odometry for a program that has images and IMU samples in hand."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from vio_node.api.calibration import Calibration, rig_of_calibration
from vio_node.api.checks import checked_image, checked_stamp, checked_vector
from vio_node.errors import InputError
from vio_node.estimators.interface import Estimate
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array
from vio_node.geometry.rig import Rig
from vio_node.inertial.intake import batches
from vio_node.inertial.samples import SECOND_NS, ImuSamples, jumped_back, nanoseconds
from vio_node.io.export.rerun_file import RerunFile
from vio_node.io.images import read_masks
from vio_node.io.recording import BATCH_NS
from vio_node.io.text.parameters import checked_settings, read_parameters, with_cameras_at_hand
from vio_node.io.text.stamps import MAX_STAMP_NS
from vio_node.pipeline import MAX_OFFLINE_FRAMES, Pipeline
from vio_node.sensors import SENSORS
from vio_node.settings import Settings
from vio_node.tracking.drawing import TrackedImage
from vio_node.tracking.frames import Frame

# The pipeline gets the IMU only this far past the newest pair. Further ahead it would take the cameras for silent, and
# the result would depend on how the caller interleaves the two.
IMU_LEAD_NS = SECOND_NS // 2
MAX_HELD_SAMPLES = 1_000_000
# A pair this long before the first IMU sample was not stamped by the IMU's clock.
MAX_EARLY_NS = 60 * SECOND_NS


@dataclass(frozen=True, eq=False)
class PoseEstimate:
    """The IMU's pose at one image's time, in a world whose z axis is up and whose origin is the first pose."""

    stamp_ns: int
    """The image's time on the IMU's clock: its stamp plus the estimated time offset."""
    position: NDArray[np.float64]
    """x, y, z in metres."""
    quaternion: NDArray[np.float64]
    """x, y, z, w of the rotation that takes the IMU's axes into the world's."""
    covariance: NDArray[np.float64]
    """6x6, of position in metres and then rotation in radians, both in the world's axes."""
    status: str
    """"starting", "tracking", "coasting" or "lost"."""
    detail: str
    """When and why the estimator was restarted, or why it could not use this image. Usually empty."""


class Odometer:
    """Turns stereo pairs and IMU samples into poses, exactly as `vio run` does.

    `settings` has the keys of `vio run --set`, such as `{"estimator": "keyframe"}`, and overrides `params_file`.
    `rerun` names an .rrd file for the Rerun viewer, which is there once `finish` has been called.
    Bad input raises InputError and changes nothing, so the odometer can go on. Use it from one thread at a time.
    """

    def __init__(
        self,
        calibration: Calibration,
        settings: Mapping[str, object] | None = None,
        *,
        params_file: str | os.PathLike[str] | None = None,
        rerun: str | os.PathLike[str] | None = None,
    ) -> None:
        if not isinstance(rerun, str | os.PathLike | None):
            raise InputError(f"Odometer: rerun must be a path, not {str(rerun)[:80]}")
        if not isinstance(calibration, Calibration):
            raise InputError(f"Odometer: needs what load_calibration returns, not {str(calibration)[:80]}")
        values, self._rig = with_cameras_at_hand(_values_of(settings, params_file), partial(_rig_for, calibration))
        self._settings = checked_settings(values)
        onlookers: list[Callable[[TrackedImage], None]] = []
        masks = read_masks(self._settings.tracker, self._rig)
        self._pipeline = Pipeline(self._rig, self._settings, masks, onlookers=onlookers)
        self._rerun = RerunFile(Path(rerun).expanduser()) if rerun else None
        if self._rerun:
            onlookers.append(self._rerun.see)
        self._held_imu: deque[tuple[int, Array]] = deque()
        self._first_imu_ns: int | None = None
        self._imu_ns = -1
        self._images_ns = -1
        self._pose_ns = -1
        self._poses: list[PoseEstimate] = []
        self._finished = False

    def add_imu(self, stamp_ns: int, gyro: ArrayLike, accel: ArrayLike) -> None:
        """Take one sample, later than the last: the turn rate in rad/s and the specific force in m/s²."""
        self._check_running("add_imu")
        stamp_ns = checked_stamp(stamp_ns, self._imu_ns, "add_imu")
        reading = np.concatenate([checked_vector(gyro, "gyro"), checked_vector(accel, "accel")])
        if stamp_ns < self._imu_ns:
            self._feed_imu(MAX_STAMP_NS)
        if len(self._held_imu) >= MAX_HELD_SAMPLES:
            # The cameras have been silent for very long, so the estimator coasts on the oldest samples.
            self._feed_imu(self._held_imu[0][0] + BATCH_NS)
        self._imu_ns = stamp_ns
        self._first_imu_ns = min(stamp_ns, stamp_ns if self._first_imu_ns is None else self._first_imu_ns)
        if self._settings.topics.inertial:
            self._held_imu.append((stamp_ns, reading))

    def add_images(self, stamp_ns: int, left: ArrayLike | None, right: ArrayLike | None = None) -> None:
        """Take one pair, later than the last: grey, BGR or BGRA arrays of the calibrated size, which are copied.

        With a single camera, leave `right` out. For a stereo rig, None stands for a camera that has failed.
        """
        self._check_running("add_images")
        stamp_ns = checked_stamp(stamp_ns, self._images_ns, "add_images")
        frame = Frame(
            stamp_ns,
            checked_image(left, "left", self._rig.left),
            checked_image(right if self._rig.is_stereo else None, "right", self._rig.right),
        )
        self._check_frame(frame)
        self._images_ns = stamp_ns
        self._feed_imu(self._on_imu_clock(stamp_ns))
        self._collect(self._pipeline.add(frame))

    def poll(self) -> list[PoseEstimate]:
        """The poses finished since the last call, oldest first. One is finished once the IMU has passed its image."""
        if self._images_ns >= 0:
            self._feed_imu(self._on_imu_clock(self._images_ns) + self._lead_ns())
        poses = self._poses
        self._poses = []
        return poses

    def finish(self) -> list[PoseEstimate]:
        """End the data, and return the poses that `poll` has not returned yet. Nothing can be added afterwards."""
        poses = self.poll()
        if not self._finished:
            self._finished = True
            self._held_imu.clear()
            self._collect(self._pipeline.finish())
            if self._rerun:
                self._rerun.close()
        return poses + self.poll()

    def _check_running(self, method: str) -> None:
        if self._finished:
            raise InputError(f"{method}: finish() has been called; make a new Odometer")

    def _check_frame(self, frame: Frame) -> None:
        if not frame.left.size and not frame.right.size:
            raise InputError("add_images: there is no image")
        if self._rig.is_stereo and self._images_ns < 0 and not (frame.left.size and frame.right.size):
            raise InputError(
                'add_images: the first pair needs both images; for one camera, set "estimator": "ekf-mono"'
            )
        if not self._settings.topics.inertial:
            return
        time_ns = self._on_imu_clock(frame.stamp_ns)
        if self._first_imu_ns is not None and time_ns < self._first_imu_ns - MAX_EARLY_NS:
            raise InputError(
                f"add_images: the stamp {frame.stamp_ns} is {(self._first_imu_ns - time_ns) / SECOND_NS:.0f} s before "
                "the first IMU sample; stamp both by one clock"
            )
        if self._pipeline.frames.is_full:
            self._feed_imu(time_ns)
        if self._pipeline.frames.is_full:
            latest = "none has come" if self._imu_ns < 0 else f"the latest has the stamp {self._imu_ns}"
            raise InputError(
                f"add_images: {MAX_OFFLINE_FRAMES} pairs before the stamp {frame.stamp_ns} still wait for IMU samples, "
                f"and {latest}; call add_imu as they arrive, and stamp both by one clock"
            )

    def _on_imu_clock(self, stamp_ns: int) -> int:
        return stamp_ns + nanoseconds(self._rig.time_offset_s)

    def _lead_ns(self) -> int:
        return IMU_LEAD_NS + nanoseconds(self._settings.imu.window_margin_s)

    def _feed_imu(self, until_ns: int) -> None:
        """Hand the held samples up to a time to the pipeline, in short batches as a recording does."""
        held = self._held_imu
        while held and held[0][0] <= until_ns:
            end_ns = min(held[0][0] + BATCH_NS - 1, until_ns)
            rows = []
            while held and held[0][0] <= end_ns:
                rows.append(held.popleft())
            for samples in batches(rows, ImuSamples):
                self._collect(self._pipeline.add(samples))

    def _collect(self, estimates: list[Estimate]) -> None:
        for estimate in estimates:
            if self._rerun:
                self._rerun.add(estimate)
            state = estimate.navigation
            if estimate.from_image and (state.stamp_ns > self._pose_ns or jumped_back(state.stamp_ns, self._pose_ns)):
                self._pose_ns = state.stamp_ns
                pose = PoseEstimate(
                    stamp_ns=state.stamp_ns,
                    position=state.T_world_imu.t.copy(),
                    quaternion=rotations.to_quaternion(state.T_world_imu.R),
                    covariance=(state.pose_covariance + state.pose_covariance.T) / 2,
                    status=estimate.status.name.lower(),
                    detail=estimate.detail,
                )
                self._poses.append(pose)


def _values_of(settings: Mapping[str, object] | None, params_file: str | os.PathLike[str] | None) -> dict[str, object]:
    if not isinstance(settings, Mapping | None) or not all(isinstance(key, str) for key in settings or ()):
        raise InputError(f"Odometer: settings must map keys such as 'preset' to values, not {str(settings)[:80]}")
    if not isinstance(params_file, str | os.PathLike | None):
        raise InputError(f"Odometer: params_file must be a path, not {str(params_file)[:80]}")
    from_file = read_parameters(Path(params_file).expanduser()) if params_file else {}
    return from_file | dict(settings or {})


def _rig_for(calibration: Calibration, settings: Settings) -> Rig:
    for name in (*(sensor.name for sensor in SENSORS if not sensor.part_of_imu), "depth", "pairs"):
        if getattr(settings.topics, name):
            raise InputError(f"Odometer: takes one camera or pair and IMU samples only, so topics.{name} must be empty")
    if settings.map.wanted():
        raise InputError("Odometer: does not run the mapper; for map.enabled, map.load or map.save use `vio run`")
    return rig_of_calibration(calibration, settings.topics)
