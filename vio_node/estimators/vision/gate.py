"""Which features every estimator takes for inliers, and how noisy their residuals show them to be."""

from __future__ import annotations

import numpy as np

from vio_node.geometry.arrays import Array
from vio_node.geometry.chi2 import GATE_PROBABILITY, chi2_quantile

ADAPTATION = 0.005  # per landmark above the upper quartile
MAX_NOISE_SCALE = 25.0


def feature_gate(stereo: Array | bool, probability: float = GATE_PROBABILITY) -> Array:
    """The χ² under which this share of good features stay. One with `stereo` has three residuals, and any other two."""
    return np.where(stereo, chi2_quantile(3, probability), chi2_quantile(2, probability))


def adapted_noise(scale: float, chi2: Array, stereo: Array | bool) -> float:
    """The factor on the tracker's variances, moved toward where a quarter of the residuals exceed their quartile.

    Real lenses and calibrations leave errors that no patch reveals, but that the residuals do.
    """
    excess = np.count_nonzero(chi2 > feature_gate(stereo, 0.75)) - len(chi2) / 4
    return min(max(scale * float(np.exp(ADAPTATION * excess)), 1.0), MAX_NOISE_SCALE)
