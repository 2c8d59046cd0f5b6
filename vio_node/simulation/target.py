"""A calibration target that hangs in front of the rig: as a picture to render, or as corners without images."""

from __future__ import annotations

import cv2
import numpy as np

from vio_node.calibration.corners import table_of
from vio_node.calibration.targets import Target
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array
from vio_node.geometry.pose import Pose
from vio_node.simulation.recording import Simulation
from vio_node.simulation.scene import Board

# Of its middle. It faces the rig and leans back a little.
T_WORLD_TARGET = Pose(rotations.OPTICAL @ rotations.exp(np.array([np.pi - 0.15, 0.0, 0.0])), np.array([1.1, 0.0, 0.0]))
BOARD_TEXEL_M = 0.0015
FINE = 4  # drawn pixels along each side of a texel
BOARD_MARGIN_M = 0.04


def board_of(target: Target) -> Board:
    """The target as a picture on a board in front of the rig."""
    boxes = target.rectangles()
    lows = boxes[:, :2] - target.points.mean(axis=0)
    corners = np.hstack([lows, lows + boxes[:, 2:]])
    reach_m = abs(corners).reshape(-1, 2).max(axis=0) + BOARD_MARGIN_M
    halves = np.ceil(reach_m / BOARD_TEXEL_M).astype(int)
    # It is drawn finer than it is kept, for smooth edges.
    picture = np.full(2 * FINE * halves[::-1], 220, np.float32)
    for left, bottom, right, top in np.round(corners / (BOARD_TEXEL_M / FINE)).astype(int) + FINE * np.tile(halves, 2):
        picture[bottom:top, left:right] = 30
    coarse = cv2.resize(picture, None, fx=1 / FINE, fy=1 / FINE, interpolation=cv2.INTER_AREA)
    return Board(
        T_WORLD_TARGET, BOARD_TEXEL_M * halves[0], BOARD_TEXEL_M * halves[1], cv2.GaussianBlur(coarse, (0, 0), 0.7)
    )


def simulate_corners(simulation: Simulation, target: Target, noise_px: float = 0.2) -> Array:
    """The CORNER rows that a detector would find in each frame, without rendering it."""
    rng = np.random.default_rng([simulation.scenario.seed, 7])
    found = []
    points = T_WORLD_TARGET.apply(np.pad(target.points - target.points.mean(axis=0), [(0, 0), (0, 1)]))
    for stamp_ns, _, T_world_imu, _ in simulation.views():
        for side, (camera, mount) in enumerate(simulation.rig.lenses()):
            local = (T_world_imu @ mount).inverse().apply(points)
            pixels = camera.project(local) + rng.normal(0, noise_px, (len(local), 2))
            seen = (pixels > 0).all(axis=1) & (pixels < (camera.width, camera.height)).all(axis=1)
            seen &= local[:, 2] > 0.6 * np.linalg.norm(local, axis=1)
            found.append(table_of(stamp_ns, side, pixels[seen], target.points[seen]))
    return np.concatenate(found)
