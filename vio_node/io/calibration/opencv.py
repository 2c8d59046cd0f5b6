"""What OpenCV's stereo calibration gives, in one file or as its sample's intrinsics.yml and extrinsics.yml."""

from __future__ import annotations

import numpy as np

from vio_node.geometry.arrays import Array
from vio_node.geometry.pose import Pose
from vio_node.io.calibration.parts import Part, pinhole_of, size_of
from vio_node.io.text.documents import Document
from vio_node.settings import TopicSettings

# The names of each camera's matrix and distortion: the sample's, those of the function's arguments, and the usual.
_NAMES = (
    (("M1", "D1"), ("M2", "D2")),
    (("cameraMatrix1", "distCoeffs1"), ("cameraMatrix2", "distCoeffs2")),
    (("K1", "D1"), ("K2", "D2")),
)


def recognises(document: Document) -> bool:
    """Whether a parsed file has both lenses, or the transform between them."""
    return any(left[0] in document for left, _ in _NAMES) or ("R" in document and "T" in document)


def read(document: Document, topics: TopicSettings) -> Part:
    """What it says about the two cameras. It knows nothing of an IMU."""
    part = Part(document.source, side=0)
    for names in _NAMES:
        if names[0][0] in document:
            size = _size(document, topics)
            part.cameras = [
                pinhole_of(document, size, document[K].numbers(9).reshape(3, 3), document[D].numbers())
                for K, D in names
            ]
    if "R" in document:
        R = document["R"].rotation(document["R"].numbers(9).reshape(3, 3))
        part.T_right_left = Pose(R, document["T"].numbers(3))
    if topics.is_rectified() and "P1" in document and "P2" in document:
        return _rectified(document, topics)
    return part


def _rectified(document: Document, topics: TopicSettings) -> Part:
    """stereoRectify's projection matrices describe the rectified images."""
    left, right = (document[key].numbers(12).reshape(3, 4) for key in ("P1", "P2"))
    cameras = [pinhole_of(document, _size(document, topics), P, np.empty(0)) for P in (left, right)]
    T_right_left = Pose(np.eye(3), np.array([right[0, 3] / right[0, 0], right[1, 3] / right[1, 1], 0.0]))
    note = f"{document.source}: read for rectified images, from P1 and P2"
    return Part(document.source, cameras, side=0, T_right_left=T_right_left, notes=[note])


def _size(document: Document, topics: TopicSettings) -> Array:
    for key in ("imageSize", "image_size", "size"):
        if key in document:
            return document[key].numbers(2)
    for keys in ("image_width image_height", "width height"):
        if keys.split()[0] in document:
            return document.fields(keys)
    return size_of(document, topics)
