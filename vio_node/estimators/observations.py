"""A frame's features as measurements of point-disparity landmarks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vio_node.estimators.ekf.point_disparity import observe
from vio_node.geometry.arrays import Array
from vio_node.tracking.features import StereoFeatures

# In standard deviations of the disparity. Generous, as real lenses leave errors that no rotation removes.
EPIPOLAR_GATE = 10.0
# Epipolar errors are mostly the lens model's and repeat in every frame, so they count for far less than their noise.
EPIPOLAR_DISCOUNT, EPIPOLAR_PERIOD = 100.0, 10  # frames
_UPPER_QUARTILE = 4.108  # of χ² with three degrees of freedom
ADAPTATION = 0.005  # per landmark above that quartile
MAX_NOISE_SCALE = 25.0


@dataclass(frozen=True)
class Observations:
    """One row per feature, in the order of the ids. Without `stereo`, a row's disparity terms are inert."""

    ids: Array
    measured: Array
    covariance: Array
    stereo: Array
    slide: Array
    epipolar: Array
    by_stereo_rotation: Array  # of the corrected right point, (n, 2, 3)
    from_right: bool  # x and y are the right camera's

    @staticmethod
    def of(features: StereoFeatures, R_stereo: Array, noise_scale: float) -> Observations:
        stereo = np.isfinite(features.right[:, 0])
        right = np.where(stereo[:, None], features.right, features.left)
        measured, epipolar, jacobian = observe(features.left, right, R_stereo)
        if features.from_right:
            measured[:, 0], measured[:, 1], measured[:, 2] = (
                measured[:, 0] - measured[:, 2],
                measured[:, 1] - epipolar,
                0.0,
            )
        covariance = np.zeros((len(features), 3, 3))
        covariance[:, :2, :2] = features.left_covariance
        covariance[:, 2, 2] = np.where(stereo, features.disparity_variance, 1.0)
        covariance *= noise_scale
        if stereo.any():
            errors = np.sort(epipolar[stereo])
            stereo &= (epipolar - errors[len(errors) // 2]) ** 2 < EPIPOLAR_GATE**2 * covariance[:, 2, 2]
        return Observations(
            features.ids, measured, covariance, stereo, features.slide, epipolar, jacobian, features.from_right
        )

    def find(self, ids: Array) -> tuple[Array, Array]:
        """The row of each id, and whether it is there at all."""
        if not len(self.ids):
            return np.zeros(len(ids), np.intp), np.zeros(len(ids), bool)
        rows = np.minimum(self.ids.searchsorted(ids), len(self.ids) - 1)
        return rows, self.ids[rows] == ids

    def epipolar_information(self) -> tuple[Array, Array]:
        """Normal equations for the turn of the right camera about x and z that puts matches in the same row."""
        weights = self.stereo / (EPIPOLAR_DISCOUNT * self.covariance[:, 2, 2])
        # The turn about y barely shows in the rows, less than lens errors do. It is left to the disparities.
        A = self.by_stereo_rotation[:, 1, ::2]
        return (A.T * weights) @ A, A.T @ (weights * self.epipolar)


def adapted_noise(scale: float, chi2: Array) -> float:
    """Real lenses and calibrations leave errors that no patch reveals, but that the residuals do."""
    excess = np.count_nonzero(chi2 > _UPPER_QUARTILE) - len(chi2) / 4
    return min(max(scale * float(np.exp(ADAPTATION * excess)), 1.0), MAX_NOISE_SCALE)
