"""A ZED's factory file, SN….conf. It describes the raw images at each of the camera's sizes, and no IMU."""

from __future__ import annotations

import numpy as np

from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array
from vio_node.geometry.cameras import Camera
from vio_node.geometry.pose import Pose
from vio_node.io.calibration.parts import Part, make_camera, size_of
from vio_node.io.text.documents import Document
from vio_node.settings import TopicSettings

_MODES = {
    (2208, 1242): "2K",
    (1920, 1200): "FHD1200",
    (1920, 1080): "FHD",
    (1280, 720): "HD",
    (960, 600): "SVGA",
    (672, 376): "VGA",
}


def recognises(document: Document) -> bool:
    """Whether a parsed file is a ZED's."""
    return "STEREO" in document and bool(_modes_in(document))


def read(document: Document, topics: TopicSettings) -> Part:
    """What it says about the cameras at the images' size."""
    if topics.is_rectified():
        raise document.error("describes raw images, but these are rectified; use the driver's CameraInfo")
    size = size_of(document, topics)
    modes = _modes_in(document)
    mode = modes[0] if len(modes) == 1 else _MODES.get((int(size[0]), int(size[1])), "")
    if mode not in modes:
        raise document.error(f"has no mode for images of {size[0]:g}x{size[1]:g}, only {', '.join(modes)}")
    stereo = document["STEREO"]
    turn = np.array([_number(stereo, f"{key}_{mode}", key) for key in ("RX", "CV", "RZ")])
    shift_mm = [-stereo["BASELINE"].number(), *(_number(stereo, f"{key}_{mode}", key) for key in ("TY", "TZ"))]
    cameras = [_camera(document[f"{side}_CAM_{mode}"], size) for side in ("LEFT", "RIGHT")]
    return Part(document.source, cameras, side=0, T_right_left=Pose(rotations.exp(turn), np.array(shift_mm) / 1e3))


def _modes_in(document: Document) -> list[str]:
    return [mode for mode in _MODES.values() if f"LEFT_CAM_{mode}" in document]


def _number(section: Document, *keys: str) -> float:
    """The value under the first of these keys that is there. Older files leave out what is zero."""
    return next((section[key].number() for key in keys if key in section), 0.0)


def _camera(section: Document, size: Array) -> Camera:
    fisheye = "K4" in section and "P1" not in section
    keys = ("K1", "K2", "K3", "K4") if fisheye else ("K1", "K2", "P1", "P2", "K3")
    coefficients = np.array([_number(section, key) for key in keys])
    return make_camera(section, size, section.fields("FX FY CX CY"), "equi" if fisheye else "radtan", coefficients)
