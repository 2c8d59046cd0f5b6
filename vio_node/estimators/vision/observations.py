"""A frame's features as measurements of point-disparity landmarks."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from vio_node.estimators.ekf.landmarks.point_disparity import measure_pairs
from vio_node.geometry.arrays import Array, apply, sandwich
from vio_node.geometry.chi2 import chi2_quantile
from vio_node.geometry.intrinsics import Corrected
from vio_node.geometry.rotations import IDENTITY
from vio_node.tracking.features import StereoFeatures

_MEDIAN_CHI2 = chi2_quantile(1, 0.5)
# In standard deviations of the disparity. Generous, as real lenses' errors grow toward the rim.
EPIPOLAR_SIGMAS = 10.0
# A disparity's error lasts from frame to frame, so one that is measured again has this many times its variance.
REPEATED_DISPARITY_DISCOUNT = 2.0
# Epipolar errors are mostly the lens model's and repeat in every keyframe, so they count for far less than their noise.
EPIPOLAR_DISCOUNT = 200.0
# The stereo rotation's axes that epipolar errors show. The turn about y shows less than lens errors do.
EPIPOLAR_AXES = np.array([0, 2])


@dataclass(frozen=True)
class Observations:
    """One row per feature, in the order of the ids. Without `stereo`, a row's disparity means nothing."""

    ids: Array
    measured: Array  # (n, 3): x, y and disparity, in rectified normalised coordinates
    covariance: Array  # (n, 3, 3)
    stereo: Array  # (n,): whether the feature has a good stereo match
    drift: Array  # (n,): the variance by which it may have slid since the last frame, over that of its position
    epipolar: Array  # (n,): left y minus right y
    by_stereo_rotation: Array  # (n, 2, 3): of the corrected right point
    from_right: bool  # x and y are the right camera's
    by_disparity: Array  # (n, 2): x and y lie this many true disparities from the left camera's at the frame's time

    @staticmethod
    def of(features: StereoFeatures, R_stereo: Array, noise_scale: float = 1.0) -> Observations:
        """With the right camera's rays turned by `R_stereo`, and the tracker's variances times `noise_scale`."""
        stereo = np.isfinite(features.right[:, 0])
        right = np.where(stereo[:, None], features.right, features.left)
        pairs = measure_pairs(features.left, right, R_stereo)
        measured = pairs.measured
        if features.from_right:
            measured[:, 0] -= measured[:, 2]
            measured[:, 1] -= pairs.epipolar
            measured[:, 2] = 0.0
        covariance = np.zeros((len(features), 3, 3))
        covariance[:, :2, :2] = features.left_covariance
        covariance[:, 2, 2] = np.where(stereo, features.disparity_variance, 1.0)
        covariance *= noise_scale
        if stereo.any():
            # Rows must agree whatever moves, so their errors show how far real lenses exceed the tracker's claims.
            chi2 = (pairs.epipolar - _median(pairs.epipolar[stereo])) ** 2 / covariance[:, 2, 2]
            excess = max(_median(chi2[stereo]) / _MEDIAN_CHI2, 1.0)
            covariance *= excess
            stereo &= chi2 < excess * EPIPOLAR_SIGMAS**2
        return Observations(
            ids=features.ids,
            measured=measured,
            covariance=covariance,
            stereo=stereo,
            drift=features.drift,
            epipolar=pairs.epipolar,
            by_stereo_rotation=pairs.by_stereo_rotation,
            from_right=features.from_right,
            by_disparity=np.full((len(features), 2), (-1.0 if features.from_right else 0.0, 0.0)),
        )

    def with_correction(self, corrected: Corrected) -> Observations:
        """Without the errors of the lenses and the rolling shutter."""
        stereo = self.stereo[:, None]
        # A measured disparity brings its noise into x and y. Any other is left for the landmark to supply.
        by_noise = np.zeros(self.covariance.shape) + IDENTITY
        by_noise[:, :2, 2] = np.where(stereo, corrected.by_disparity, 0.0)
        return replace(
            self,
            measured=corrected.measured,
            covariance=sandwich(by_noise, self.covariance),
            by_disparity=self.by_disparity - np.where(stereo, 0.0, corrected.by_disparity),
        )

    def repeated_noise(self, rows: Array) -> Array:
        """The covariances (n, 3, 3) of these rows, as further measurements of points that are already known."""
        noise = self.covariance[rows]
        noise[:, 2, 2] *= REPEATED_DISPARITY_DISCOUNT
        return noise

    def in_left_camera(self, points: Array, covariances: Array) -> tuple[Array, Array]:
        """These measurements (n, 3) with a disparity for each, as the left camera makes them at the frame's time."""
        if not self.by_disparity.any():
            return points, covariances
        to_left = np.zeros(covariances.shape) + IDENTITY
        to_left[:, :2, 2] = -self.by_disparity
        return apply(to_left, points), sandwich(to_left, covariances)

    def find(self, ids: Array) -> tuple[Array, Array]:
        """The row of each id, and whether it is there at all."""
        if not len(self.ids):
            return np.zeros(len(ids), np.intp), np.zeros(len(ids), bool)
        rows = np.minimum(self.ids.searchsorted(ids), len(self.ids) - 1)
        return rows, self.ids[rows] == ids

    def epipolar_information(self) -> tuple[Array, Array]:
        """H (2, 2) and g (2,): the right camera's turn about the EPIPOLAR_AXES that best levels the rows is H⁻¹g."""
        weights = np.where(self.stereo, 1 / (EPIPOLAR_DISCOUNT * self.covariance[:, 2, 2]), 0.0)
        A = self.by_stereo_rotation[:, 1, EPIPOLAR_AXES]
        return (A.T * weights) @ A, A.T @ (weights * self.epipolar)


def _median(values: Array) -> float:
    """The upper one of an even count. That is much quicker than `np.median` on a few values."""
    return float(np.sort(values)[len(values) // 2])
