"""A camera's lens from its views of the target, by OpenCV."""

from __future__ import annotations

from contextlib import suppress
from typing import Any, NamedTuple

import cv2
import numpy as np

from vio_node.errors import InputError
from vio_node.geometry.arrays import Array
from vio_node.geometry.cameras import Camera

VIEWS = 40
_UNTIL = (cv2.TERM_CRITERIA_EPS + cv2.TERM_CRITERIA_MAX_ITER, 25, 1e-7)
# The fisheye model is taken only where it fits clearly better.
FISHEYE_GAIN = 0.9


class _LensFit(NamedTuple):
    error_px: float
    K: Array
    distortion: str
    coefficients: Array


def fit_camera(views: list[Array], size: tuple[int, int]) -> Camera:
    """The radial-tangential or fisheye lens that fits one camera's views best. `size` is its width and height."""
    full = [view for view in views if len(view) >= 0.6 * np.quantile(list(map(len, views)), 0.75)]
    chosen = [full[k] for k in np.unique(np.linspace(0, len(full) - 1, VIEWS).astype(np.intp))]
    points = [np.column_stack([view["point"], np.zeros(len(view))]).astype(np.float32)[None] for view in chosen]
    pixels = [view["pixel"].astype(np.float32)[None] for view in chosen]
    fits = []
    calibrate: Any = cv2.calibrateCamera
    with suppress(cv2.error):
        error, K, coefficients, *_ = calibrate(
            points, pixels, size, None, None, flags=cv2.CALIB_FIX_K3, criteria=_UNTIL
        )
        fits.append(_LensFit(FISHEYE_GAIN * error, K, "radtan", coefficients))
    # The flags moved in OpenCV 5.
    names: Any = cv2.fisheye if hasattr(cv2.fisheye, "CALIB_FIX_SKEW") else cv2
    flags = names.CALIB_FIX_SKEW | names.CALIB_RECOMPUTE_EXTRINSIC | names.CALIB_USE_INTRINSIC_GUESS
    for focal in [fit.K[0, 0] for fit in fits if fit.error_px < 1] or [size[0] / 2.7]:
        guess = np.array([[focal, 0, size[0] / 2], [0, focal, size[1] / 2], [0, 0, 1]])
        with suppress(cv2.error):
            error, K, coefficients, *_ = cv2.fisheye.calibrate(
                points, pixels, size, guess, np.zeros(4), flags=flags, criteria=_UNTIL
            )
            fits.append(_LensFit(error, K, "equidistant", coefficients))
    fits = [fit for fit in fits if np.isfinite(fit.error_px) and 10 < fit.K[0, 0] < 1e5]
    if not fits:
        raise InputError("no lens fits the target's corners; check the target file, and show it from more angles")
    best = min(fits, key=lambda fit: fit.error_px)
    (fx, _, cx), (_, fy, cy), _ = best.K.tolist()
    coefficients = tuple(np.ravel(best.coefficients)[:4].tolist())
    return Camera(*size, fx=fx, fy=fy, cx=cx, cy=cy, distortion=best.distortion, coefficients=coefficients)
