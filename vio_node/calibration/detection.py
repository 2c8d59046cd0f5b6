"""Finds a target's corners in an image, to a fraction of a pixel."""

from __future__ import annotations

import cv2
import numpy as np

from vio_node.calibration import markers
from vio_node.calibration.targets import Target
from vio_node.geometry.arrays import Array, squared_norm

MAX_WINDOW_PX = 6
EDGE_PX = 3.0
_UNTIL = (cv2.TERM_CRITERIA_EPS + cv2.TERM_CRITERIA_MAX_ITER, 30, 0.005)
_NOTHING = np.zeros(0, np.intp), np.zeros((0, 2))


def detect(target: Target, image: Array, heading: Array | None = None) -> tuple[Array, Array]:
    """Indices into the target's points, and their pixels.

    A checkerboard looks the same turned round, so it is laid with its rows nearest to `heading` in the image.
    """
    return _checkerboard(target, image, heading) if target.kind == "checkerboard" else _marked(target, image)


def _sharpened(image: Array, pixels: Array, reach_px: float) -> Array:
    window = int(np.clip(reach_px, 2, MAX_WINDOW_PX))
    rough = pixels.astype(np.float32).reshape(-1, 1, 2)
    return cv2.cornerSubPix(image, rough, (window, window), (-1, -1), _UNTIL).reshape(-1, 2).astype(float)


def _checkerboard(target: Target, image: Array, heading: Array | None) -> tuple[Array, Array]:
    flags = cv2.CALIB_CB_ADAPTIVE_THRESH | cv2.CALIB_CB_NORMALIZE_IMAGE | cv2.CALIB_CB_FAST_CHECK
    found, corners = cv2.findChessboardCorners(image, target.grid, flags=flags)
    if not found:
        return _NOTHING
    grid = corners.reshape(*target.grid[::-1], 2)
    ax, ay = grid[0, -1] - grid[0, 0]
    ux, uy = grid[-1, 0] - grid[0, 0]
    grid = grid[::-1] if ax * uy - ay * ux > 0 else grid
    turns = [turned for k in range(4) if (turned := np.rot90(grid, k)).shape == grid.shape]
    grid = max(turns, key=lambda each: (each[0, -1] - each[0, 0]) @ ((1, 0) if heading is None else heading))
    pitch_px = min(np.sqrt(squared_norm(np.diff(grid, axis=axis)).min()) for axis in (0, 1))
    return np.arange(len(target.points)), _sharpened(image, grid, 0.35 * pitch_px)


def _marked(target: Target, image: Array) -> tuple[Array, Array]:
    """Some markers are found at once. Each then shows where its neighbours must be, and their codes confirm it."""
    seeds = markers.find(image, target.dictionary, len(target.quads), target.border)
    middles = target.quads.mean(axis=1)
    smooth = cv2.GaussianBlur(image, (0, 0), 0.7)
    apart = squared_norm(middles[:, None] - middles)
    near = apart < 2.1 * apart[apart > 0].min()
    quads: dict[int, Array] = {}
    corners: dict[int, Array] = {}
    queue = list(seeds)
    for _ in range(10 * len(middles)):
        if not queue:
            break
        if (number := queue.pop(0)) in quads:
            continue
        known = {number: seeds.pop(number)} if number in seeds else {k: quads[k] for k in quads if near[number, k]}
        homography = cv2.findHomography(target.quads[list(known)].reshape(-1, 2), np.vstack(list(known.values())))[0]
        if homography is not None and (found := _confirmed(target, number, homography, image, smooth)):
            quads[number] = found[0]
            corners.update(found[1])
            queue += [k for k in np.flatnonzero(near[number]).tolist() if k not in quads]
    return (np.array(list(corners)), np.array(list(corners.values()))) if corners else _NOTHING


def _confirmed(
    target: Target, number: int, homography: Array, sharp: Array, image: Array
) -> tuple[Array, dict[int, Array]] | None:
    """The marker's own corners and the sharp points beside it, if it is where the homography says."""
    quad = target.quads[number]
    beside = target.beside[number][target.beside[number] >= 0]
    rough = markers.mapped(homography, target.points[beside])
    outline = markers.mapped(homography, quad)
    side_px = np.sqrt(squared_norm(outline - np.roll(outline, 1, axis=0)).min())
    far = np.array(image.shape[::-1]) - 1
    if not (side_px > markers.MIN_MARKER_PX and (rough > EDGE_PX).all() and (rough < far - EDGE_PX).all()):
        return None
    # A wide window draws a corner in from further off; one that stays clear of the code then places it.
    pixels = _sharpened(image, _sharpened(image, rough, 0.17 * side_px), 0.12 * side_px)
    if len(beside) == 4:
        homography = cv2.getPerspectiveTransform(target.points[beside].astype(np.float32), pixels.astype(np.float32))
    cells = markers.cells_of(target.dictionary, number, target.border)
    outline = markers.mapped(homography, quad)
    if not (np.isfinite(outline).all() and squared_norm(pixels - rough).max() < (0.2 * side_px) ** 2):
        return None
    if (markers.read(sharp, outline, len(cells)) != cells).mean() > markers.MAX_WRONG_CELLS:
        return None
    return outline, dict(zip(beside.tolist(), pixels, strict=True))
