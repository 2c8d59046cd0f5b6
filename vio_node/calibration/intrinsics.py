"""A camera's lens from its views of the target, by OpenCV."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import cv2
import numpy as np

from vio_node.errors import InputError
from vio_node.geometry.arrays import Array
from vio_node.geometry.cameras import Camera

VIEWS = 40
_UNTIL = (cv2.TERM_CRITERIA_EPS + cv2.TERM_CRITERIA_MAX_ITER, 25, 1e-7)
# The fisheye model is taken only where it fits clearly better.
FISHEYE_GAIN = 0.9


def fit_camera(views: list[Array], size: tuple[int, int]) -> Camera:
    full = [view for view in views if len(view) >= 0.6 * np.quantile(list(map(len, views)), 0.75)]
    chosen = [full[k] for k in np.unique(np.linspace(0, len(full) - 1, VIEWS).astype(np.intp))]
    points = [np.column_stack([view["point"], np.zeros(len(view))]).astype(np.float32)[None] for view in chosen]
    pixels, fits = [view["pixel"].astype(np.float32)[None] for view in chosen], []
    calibrate: Any = cv2.calibrateCamera
    with suppress(cv2.error):
        error, K, coefficients, *_ = calibrate(
            points, pixels, size, None, None, flags=cv2.CALIB_FIX_K3, criteria=_UNTIL
        )
        fits.append((FISHEYE_GAIN * error, K, "radtan", coefficients))
    # The flags moved in OpenCV 5.
    names: Any = cv2.fisheye if hasattr(cv2.fisheye, "CALIB_FIX_SKEW") else cv2
    flags = names.CALIB_FIX_SKEW | names.CALIB_RECOMPUTE_EXTRINSIC | names.CALIB_USE_INTRINSIC_GUESS
    for focal in [fit[1][0, 0] for fit in fits if fit[0] < 1] or [size[0] / 2.7]:
        guess = np.array([[focal, 0, size[0] / 2], [0, focal, size[1] / 2], [0, 0, 1]])
        with suppress(cv2.error):
            error, K, coefficients, *_ = cv2.fisheye.calibrate(
                points, pixels, size, guess, np.zeros(4), flags=flags, criteria=_UNTIL
            )
            fits.append((error, K, "equidistant", coefficients))
    if not (fits := [fit for fit in fits if np.isfinite(fit[0]) and 10 < fit[1][0, 0] < 1e5]):
        raise InputError("no lens fits the target's corners; check the target file, and show it from more angles")
    _, K, model, coefficients = min(fits, key=lambda fit: fit[0])
    fx, fy, cx, cy = K[(0, 1, 0, 1), (0, 1, 2, 2)].tolist()
    return Camera(size[0], size[1], fx, fy, cx, cy, model, tuple(np.ravel(coefficients)[:4].tolist()))
