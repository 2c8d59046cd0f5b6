"""Square markers: their codes, which OpenCV has, and finding some of them in an image."""

from __future__ import annotations

from functools import cache
from typing import Any

import cv2
import numpy as np

from vio_node.errors import InputError
from vio_node.geometry.arrays import Array, homogeneous

MIN_MARKER_PX = 12.0
ENOUGH = 4  # markers, from which the others can be found
MAX_WRONG_CELLS = 0.05  # as a share of a marker's; half as many where it is not expected


def _aruco() -> Any:
    if not hasattr(cv2, "aruco"):
        raise InputError("this OpenCV has no marker dictionaries; install 4.7 or later, or use a checkerboard")
    return cv2.aruco


def has_dictionary(name: str) -> bool:
    """Whether OpenCV has a marker dictionary of this name."""
    return name.startswith("DICT_") and hasattr(_aruco(), name)


@cache
def _dictionary(name: str) -> Any:
    return _aruco().getPredefinedDictionary(getattr(_aruco(), name))


def count_of(dictionary: str) -> int:
    """How many markers a dictionary has."""
    return len(_dictionary(dictionary).bytesList)


@cache
def cells_of(dictionary: str, number: int, border: int) -> Array:
    """True where the marker is white, with its border, top row first."""
    # It was renamed in OpenCV 4.7.
    draw = getattr(_aruco(), "generateImageMarker", None) or _aruco().drawMarker
    return draw(_dictionary(dictionary), number, _dictionary(dictionary).markerSize + 2 * border, borderBits=border) > 0


@cache
def _codes(dictionary: str, count: int, border: int) -> Array:
    """Each marker as it reads from each of its four corners, as ±1."""
    cells = [np.rot90(cells_of(dictionary, number, border), turn) for number in range(count) for turn in range(4)]
    return np.where(np.reshape(cells, (len(cells), -1)), 1.0, -1.0)


def mapped(homography: Any, points: Array) -> Array:
    """Points (…, 2) under a homography."""
    rays = homogeneous(points) @ homography.T
    return rays[..., :2] / rays[..., 2:]


def read(image: Array, quad: Array, side: int) -> Array:
    """Which cells are white, of a marker whose corners run clockwise from its top left."""
    ends = np.array([(0, 0), (side, 0), (side, side), (0, side)], np.float32) - 0.5
    greys = cv2.warpPerspective(image, cv2.getPerspectiveTransform(quad.astype(np.float32), ends), (side, side))
    return cv2.threshold(greys, 0, 1, cv2.THRESH_OTSU)[1] > 0


def find(image: Array, dictionary: str, count: int, border: int) -> dict[int, Array]:
    """The rough corners (4, 2) of the markers that stand out clearly, by their numbers.

    OpenCV's own detector misses most of an AprilGrid's.
    """
    codes = _codes(dictionary, count, border)
    found = {}
    black = cv2.adaptiveThreshold(
        image, 1, cv2.ADAPTIVE_THRESH_MEAN_C, cv2.THRESH_BINARY_INV, image.shape[1] // 24 * 2 + 1, 5
    )
    # Tags touch the small squares at their corners, until the black is thinned.
    for thinning in (0, 1, 2):
        thinned = cv2.erode(black, np.ones((2 * thinning + 1,) * 2, np.uint8))
        for outline in cv2.findContours(thinned, cv2.RETR_LIST, cv2.CHAIN_APPROX_SIMPLE)[0]:
            if cv2.contourArea(outline) < MIN_MARKER_PX**2:
                continue
            polygon = cv2.approxPolyDP(cv2.convexHull(outline), 0.04 * cv2.arcLength(outline, True), closed=True)
            quad = polygon[:, 0].astype(float)
            if len(quad) != 4:
                continue
            quad = quad if cv2.contourArea(quad.astype(np.float32), True) > 0 else quad[::-1]
            outward = quad - quad.mean(axis=0)
            quad = quad + outward * (1.5 * (thinning + 0.5) / np.linalg.norm(outward, axis=1, keepdims=True))
            agreement = codes @ np.where(read(image, quad, len(cells_of(dictionary, 0, border))).ravel(), 1.0, -1.0)
            if agreement.max() >= (1 - MAX_WRONG_CELLS) * codes.shape[1]:
                number, turn = divmod(int(agreement.argmax()), 4)
                found[number] = np.roll(quad, turn, axis=0)
        if len(found) >= ENOUGH:
            break
    return found
