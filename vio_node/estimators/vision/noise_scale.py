"""The optimisers' and the visual odometer's estimate of how noisy the features really are."""

from __future__ import annotations

import numpy as np

from vio_node.geometry.arrays import Array
from vio_node.geometry.chi2 import chi2_quantile

UPPER_QUARTILE = round(chi2_quantile(3, 0.75), 3)
ADAPTATION = 0.005  # per landmark above that quartile
MAX_NOISE_SCALE = 25.0


def adapted_noise(scale: float, chi2: Array) -> float:
    """The factor on the tracker's variances, moved toward where a quarter of the residuals exceed their quartile.

    Real lenses and calibrations leave errors that no patch reveals, but that the residuals do.
    """
    excess = np.count_nonzero(chi2 > UPPER_QUARTILE) - len(chi2) / 4
    return min(max(scale * float(np.exp(ADAPTATION * excess)), 1.0), MAX_NOISE_SCALE)
