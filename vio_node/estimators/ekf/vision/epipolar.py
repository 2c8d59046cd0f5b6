"""Stereo matches must share their row. That measures the right camera's turn about the baseline and optical axis."""

from __future__ import annotations

import numpy as np

from vio_node.estimators.ekf.state import CameraBlocks
from vio_node.estimators.ekf.update import Residual
from vio_node.estimators.vision.observations import EPIPOLAR_AXES, Observations
from vio_node.geometry.rotations import IDENTITY

# A weak prior, in 1/rad², which keeps a frame without matches invertible.
_LEAST_INFORMATION = np.eye(2)


def epipolar_residual(camera: CameraBlocks, seen: Observations) -> Residual:
    """All of a frame's matches, folded into two measurements of the stereo rotation."""
    H, g = seen.epipolar_information()
    noise = np.linalg.inv(H + _LEAST_INFORMATION)
    return Residual(noise @ g, {camera.stereo_rotation: IDENTITY[EPIPOLAR_AXES]}, noise, gate_probability=None)
