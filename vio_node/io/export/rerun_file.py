"""A run as a Rerun recording: images with their tracks, the pose, the landmarks and the status on one timeline."""

from __future__ import annotations

from contextlib import ExitStack
from pathlib import Path

import cv2
import numpy as np

from vio_node.errors import InputError, require
from vio_node.estimators.interface import Estimate, Status
from vio_node.geometry.arrays import Array
from vio_node.inertial.samples import SECOND_NS
from vio_node.io.files import make_folder, new_file
from vio_node.tracking.drawing import LEFT_ONLY_COLOUR, STEREO_COLOUR, TrackedImage

JPEG_QUALITY = 75
_AXIS_COLOURS = [(230, 50, 50, 255), (50, 190, 50, 255), (50, 90, 240, 255)]
_PATH_COLOUR = (255, 120, 30)
_LANDMARK_COLOUR = (90, 170, 255)
_LEVELS = {Status.STARTING: "INFO", Status.TRACKING: "INFO", Status.COASTING: "WARN", Status.LOST: "ERROR"}


class RerunFile:
    """Time counts in seconds from the first image's stamp. The file gets its name when it is closed."""

    def __init__(self, path: Path) -> None:
        self._rr = require("rerun", "a Rerun recording", "rerun-sdk")
        if path.suffix != ".rrd" or path.is_dir():
            raise InputError(f"{path}: a Rerun recording must be a file that ends in .rrd")
        make_folder(path.parent)
        self._closing = ExitStack()
        partial = self._closing.enter_context(new_file(path))
        self._stream = self._rr.RecordingStream("vio_node")
        self._stream.save(partial.name, default_blueprint=_layout())
        self._closing.callback(self._stream.disconnect)
        self._stream.log("world", self._rr.ViewCoordinates.RIGHT_HAND_Z_UP, static=True)
        axes = self._rr.Arrows3D(vectors=0.2 * np.eye(3), colors=_AXIS_COLOURS)
        self._stream.log("world/imu/axes", axes, static=True)
        self._start_ns: int | None = None
        self._status: Status | None = None
        self._recent: list[Array] = []  # the positions in this second
        self._second = 0

    def see(self, tracked: TrackedImage) -> None:
        """Write an image and its tracks."""
        if not tracked.image.size:
            return
        self._set_time(tracked.frame_ns)
        name = f"images/head{tracked.camera}"
        jpeg = cv2.imencode(".jpg", tracked.image, (cv2.IMWRITE_JPEG_QUALITY, JPEG_QUALITY))[1].tobytes()
        self._stream.log(name, self._rr.EncodedImage(contents=jpeg, media_type="image/jpeg"))
        colours = np.where(tracked.has_stereo[:, None], STEREO_COLOUR[::-1], LEFT_ONLY_COLOUR[::-1]).astype(np.uint8)
        # Rerun has a pixel's corner where we have its centre.
        self._stream.log(f"{name}/tracks", self._rr.Points2D(tracked.pixels + 0.5, colors=colours, radii=3.0))

    def add(self, estimate: Estimate) -> None:
        """Write an estimate."""
        rr = self._rr
        time_s = self._set_time(estimate.frame_ns)
        pose = estimate.navigation.T_world_imu
        self._stream.log("world/imu", rr.Transform3D(translation=pose.t, mat3x3=pose.R))
        self._extend_path(pose.t, int(time_s))
        points = np.vstack(
            [estimate.landmarks.positions, *(camera.landmarks.positions for camera in estimate.other_cameras)]
        )
        self._stream.log(
            "world/landmarks", rr.Points3D(points, colors=_LANDMARK_COLOUR, radii=rr.Radius.ui_points(2.0))
        )
        for name, count in (
            ("tracked", estimate.features),
            ("used", estimate.inliers),
            ("rejected", estimate.outliers),
        ):
            self._stream.log(f"features/{name}", rr.Scalars(count))
        if estimate.status != self._status or estimate.restarts:
            self._status = estimate.status
            text = f"{estimate.status.name.lower()} {estimate.detail}".strip()
            self._stream.log("status", rr.TextLog(text, level=_LEVELS[estimate.status]))

    def close(self) -> None:
        """Finish the file."""
        self._closing.close()

    def _set_time(self, frame_ns: int) -> float:
        if self._start_ns is None:
            self._start_ns = frame_ns
        time_s = (frame_ns - self._start_ns) / SECOND_NS
        self._stream.set_time("time", duration=time_s)
        return time_s

    def _extend_path(self, position: Array, second: int) -> None:
        """The path is in pieces of a second, so that no frame writes all of it again."""
        if second != self._second:
            self._second = second
            self._recent = self._recent[-1:]
        self._recent.append(position)
        self._stream.log(f"world/path/{second}", self._rr.LineStrips3D([np.array(self._recent)], colors=_PATH_COLOUR))


def _layout() -> object:
    views = require("rerun.blueprint", "a Rerun recording", "rerun-sdk")
    beside = views.Vertical(
        views.Spatial2DView(origin="images/head0", name="Image and tracks"),
        views.TimeSeriesView(origin="features", name="Features"),
        views.TextLogView(origin="status", name="Status"),
        row_shares=[3, 2, 1],
    )
    return views.Blueprint(
        views.Horizontal(views.Spatial3DView(origin="world", name="World"), beside), collapse_panels=True
    )
