"""A keyframe's dense depth, boiled down to what a floor plan and a cloud need."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from vio_node.geometry.arrays import Array
from vio_node.mapping.loops.view import View
from vio_node.mapping.occupancy.dense import Depths
from vio_node.settings import MapSettings

BEAM_RAD = np.radians(1.0)
BEAMS = round(2 * np.pi / BEAM_RAD)
# Depths count out to the range at which their σ is this large, and no further than MAX_RANGE_M.
MAX_SIGMA_M = 0.4
MAX_RANGE_M = 15.0
MIN_RANGE_M = 0.15
RANGE_BINS = 96  # in even steps of the logarithm
# A surface must fill one beam to this height, as an angle.
MIN_SUPPORT_RAD = np.radians(0.7)
# An obstacle whose σ is less than this has its full weight.
SHARP_M = 0.3
CLOUD_POINTS = 1500


@dataclass(frozen=True)
class Scan:
    """Points in the keyframe's camera, at its height: obstacles (n, 3) with weights, and the free space's outline.

    `points` (m, 3) and their red, green and blue `colours` are a sample of all surfaces. `standing` marks those that
    are at the height of obstacles.
    """

    obstacles: Array
    weights: Array
    outline: Array
    points: Array
    colours: Array
    standing: Array

    @staticmethod
    def of(depths: Depths, view: View, settings: MapSettings) -> Scan:
        """From the depths of a view."""
        R_level_camera = _levelling(view.up)
        reach_m = min(np.sqrt(MAX_SIGMA_M / depths.sigma), MAX_RANGE_M)
        # What is further off only shows that the way is free.
        points = depths.rays / np.maximum(depths.inverse_depths, 0.25 / reach_m)[:, None]
        level = points @ R_level_camera.T
        below_ceiling = level[:, 2] < settings.plan_above_m
        standing = below_ceiling & (level[:, 2] > -settings.plan_below_m)
        needed = MIN_SUPPORT_RAD * BEAM_RAD / depths.spacing_rad**2

        beams, ranges = _surfaces(level[standing], reach_m, needed)
        near = ranges < reach_m
        beams = beams[near]
        ranges = ranges[near]
        # A reflection lies under the floor, but as far off as its source: so it too shows a free way, and no pit.
        seen_beams, seen_ranges = _surfaces(level[below_ceiling], reach_m, needed)
        free = np.zeros(BEAMS)
        np.maximum.at(free, seen_beams, seen_ranges)
        np.minimum.at(free, beams, ranges)
        free = np.minimum(free, reach_m)
        free = np.maximum(free - 2 * depths.sigma * free**2, 0.0)

        sharp = np.flatnonzero(points[:, 2] < reach_m)
        sample = sharp[:: len(sharp) // CLOUD_POINTS + 1]
        return Scan(
            obstacles=(_ends(beams, ranges) @ R_level_camera).astype(np.float32),
            weights=np.minimum(SHARP_M / (depths.sigma * ranges**2), 1.0).astype(np.float32),
            outline=(_outline(free) @ R_level_camera).astype(np.float32),
            points=points[sample].astype(np.float16),
            colours=view.colours(depths.pixels[sample]),
            standing=standing[sample],
        )


def _levelling(up: Array) -> Array:
    """The rotation from the camera into some level frame."""
    across = np.cross(up, np.eye(3)[np.argmin(abs(up))])
    across /= np.linalg.norm(across)
    return np.array([across, np.cross(up, across), up])


def _surfaces(level: Array, reach_m: float, needed: float) -> tuple[Array, Array]:
    """The beam and the range of each place, seen from above, at which enough of these points (n, 3) crowd."""
    ranges = np.clip(np.hypot(level[:, 0], level[:, 1]), MIN_RANGE_M, 1.1 * reach_m)
    beams = np.rint(np.arctan2(level[:, 1], level[:, 0]) / BEAM_RAD).astype(int) % BEAMS
    steps = np.log(ranges / MIN_RANGE_M) / np.log(1.1 * reach_m / MIN_RANGE_M)
    bins = beams * RANGE_BINS + np.rint(steps * (RANGE_BINS - 1)).astype(int)
    counts, sums = (
        cv2.boxFilter(
            np.bincount(bins, values, BEAMS * RANGE_BINS).reshape(BEAMS, -1).astype(np.float32),
            -1,
            (3, 1),
            normalize=False,
            borderType=cv2.BORDER_CONSTANT,
        )
        for values in (None, ranges)
    )
    peaks = (counts >= needed) & (counts >= cv2.dilate(counts, np.ones((1, 5), np.uint8)))
    return np.nonzero(peaks)[0], sums[peaks] / counts[peaks]


def _outline(free: Array) -> Array:
    """The corners of the fan whose beams reach this far. A beam that saw nothing takes after its neighbours."""
    # A gap in the depths is no way through, and a single long beam is more often a mismatch than a slit.
    around = np.stack([np.roll(free, shift) for shift in range(-2, 3)])
    nearest = np.where(around > 0, around, np.inf).min(axis=0)
    ranges = np.where(np.count_nonzero(around, axis=0) >= 2, nearest, 0.0)
    corners = np.flatnonzero((ranges > 0) | (np.roll(ranges, 1) > 0))
    return _ends(corners, ranges[corners])


def _ends(beams: Array, ranges: Array) -> Array:
    angles = beams * BEAM_RAD
    return np.column_stack([ranges * np.cos(angles), ranges * np.sin(angles), np.zeros(len(beams))])
