"""Paints what a place of a map looked like, from the patches of the landmarks around it.

Two maps seldom hold the same corners, so their landmarks cannot be matched to each other. But each patch shows its
surroundings too, and in such a picture the other map's landmarks can be sought as in a camera's.
"""

from __future__ import annotations

from functools import cache

import cv2
import numpy as np

from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array
from vio_node.geometry.cameras import Camera
from vio_node.geometry.intrinsics import Imaging, IntrinsicsCorrection
from vio_node.geometry.pose import Pose
from vio_node.geometry.rectification import Rectifier
from vio_node.geometry.rig import Rig
from vio_node.mapping.lens import Lens
from vio_node.mapping.loops.closing import Measured
from vio_node.mapping.loops.observation import expect, nearby
from vio_node.mapping.loops.view import View
from vio_node.mapping.store.atlas import Atlas
from vio_node.tracking.patches.in_numpy import SIDE, U, V

# The picture has half the patches' resolution, at which their two coarser levels are sharp enough.
REDUCTION = 2
TANGENTS = (1.2, 0.8)  # of half the view's width and height
BASELINE_M = 0.1  # only says how closely two maps' depths must agree
MAX_PAINTED = 150
# A sharper level's weight, where both cover a pixel.
SHARPNESS_WEIGHT = 8.0
# So much of a patch's middle must be painted for it to be sought.
CORE_PX = 9
_TAPER = ((1 - (2 * U / SIDE) ** 2) * (1 - (2 * V / SIDE) ** 2)).reshape(SIDE, SIDE).astype(np.float32)


def painted(atlas: Atlas, place: int, allowed: Array) -> tuple[View, Measured]:
    """The view from a place's node, of the places that a mask allows."""
    node = int(atlas.places["node"][place])
    focal_px = float(np.median(atlas.focal_lengths_px(atlas.rows_of(np.array([place])))))
    lens = _lens(int(np.clip(20 * round(focal_px / REDUCTION / 20), 60, 600)))
    camera = lens.rectifier.camera
    pose = atlas.pose(node)
    blank = View(np.zeros((camera.height, camera.width), np.uint8), lens, pose.R[2], compiled=True)
    expected = expect(atlas, blank, pose, nearby(atlas, pose, allowed))
    expected = expected.select(np.arange(len(expected.rows)) < MAX_PAINTED)
    # Each pixel's weighted grey level, and its weight.
    canvas = np.zeros((camera.height, camera.width, 2), np.float32)
    patches = atlas.landmarks["patches"][expected.rows].reshape(len(expected.rows), -1, SIDE, SIDE)
    for levels, pixel, shape in zip(patches, expected.pixels, expected.shapes, strict=True):
        _paint(canvas, levels[2], pixel, 4 * shape, 1.0)
        _paint(canvas, levels[1], pixel, 2 * shape, SHARPNESS_WEIGHT)
    # Gaps get the grey around them, since their edges would be taken for corners.
    is_painted = (canvas[..., 1] > 0.05).astype(np.uint8)
    canvas += 0.05 * cv2.blur(canvas, (SIDE, SIDE)) + np.array([128e-6, 1e-6], np.float32)
    picture = np.clip(canvas[..., 0] / canvas[..., 1] + 0.5, 0, 255).astype(np.uint8)
    shown = cv2.erode(is_painted, np.ones((CORE_PX, CORE_PX), np.uint8)) > 0
    measured = Measured(float(atlas.nodes["tilt_variance"][node]), expected.points)
    return View(picture, lens, pose.R[2], compiled=True, shown=shown), measured


def _paint(canvas: Array, patch: Array, pixel: Array, shape: Array, weight: float) -> None:
    reach = abs(shape).sum(axis=1) * SIDE / 2
    left, top = np.maximum(pixel - reach, 0).astype(int)
    right, bottom = (pixel + reach + 1).astype(int)
    part = canvas[top:bottom, left:right]
    warp = np.column_stack([shape, pixel - (left, top) - shape.sum(axis=1) * (SIDE - 1) / 2])
    layers = cv2.merge([weight * _TAPER * patch, weight * _TAPER])
    part += cv2.warpAffine(layers, warp, (part.shape[1], part.shape[0]))


@cache
def _lens(focal_px: int) -> Lens:
    width, height = (2 * round(focal_px * tangent) for tangent in TANGENTS)
    camera = Camera(width, height, focal_px, focal_px, (width - 1) / 2, (height - 1) / 2)
    rig = Rig(camera, camera, Pose.identity(), Pose(rotations.IDENTITY, np.array([BASELINE_M, 0.0, 0.0])))
    return Lens(Rectifier(camera, np.eye(3)), IntrinsicsCorrection(rig, BASELINE_M), BASELINE_M, Imaging())
