"""The two cameras as the tracker sees them: at a reduced size, rectified, and without their masked parts."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from vio_node.geometry.arrays import Array
from vio_node.geometry.rectification import Rectifier
from vio_node.geometry.rig import Rig
from vio_node.settings import TrackerSettings
from vio_node.tracking.frames import Masks
from vio_node.tracking.patches.in_numpy import SIDE


@dataclass(frozen=True)
class TrackedViews:
    """Both cameras' rectifiers, for images that have been halved `halvings` times."""

    left: Rectifier
    right: Rectifier
    halvings: int

    @staticmethod
    def of(rig: Rig, settings: TrackerSettings, masks: Masks) -> TrackedViews:
        """Halve the cameras until they are no wider than the settings allow."""
        left = rig.left
        right = rig.right
        halvings = 0
        while left.width > settings.max_width:
            left = left.halved()
            right = right.halved()
            halvings += 1
        R_rectified_imu = rig.T_imu_rectified.R.T
        views = TrackedViews(
            Rectifier(left, R_rectified_imu @ rig.T_imu_left.R),
            Rectifier(right, R_rectified_imu @ rig.T_imu_right.R),
            halvings,
        )
        for rectifier, mask in zip((views.left, views.right), masks, strict=True):
            if mask is not None:
                # No part of a patch may touch what is masked.
                hidden = (~mask[:: 2**halvings, :: 2**halvings]).astype(np.uint8)
                rectifier.exclude(cv2.dilate(hidden, np.ones((SIDE + 3, SIDE + 3), np.uint8)) > 0)
        return views

    def reduced(self, image: Array) -> Array:
        """A full-size image at the size in which it is tracked."""
        for _ in range(self.halvings):
            image = cv2.pyrDown(image)
        return image
