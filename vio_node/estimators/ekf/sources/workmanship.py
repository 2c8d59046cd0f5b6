"""A calibration whose lens proves exact was made with care, so its baseline is believed too.

Images soon show the lens's errors. Only the IMU shows the baseline's, and its own flaws can pull that by nearly 1%.
"""

from __future__ import annotations

import numpy as np

from vio_node.estimators.ekf import source
from vio_node.estimators.ekf.state import FilterState
from vio_node.geometry.arrays import Array
from vio_node.geometry.optics import BASELINE, OPTICS_SIZE

_SHOWN_BY_IMAGES = slice(0, BASELINE)
# The lens is exact if its errors, and what is still unknown of them, are under this share of their priors.
EXACT_SHARE = 0.12
# The baseline's prior then narrows to this share.
NARROWED_SHARE = 0.15


class Workmanship:
    """Narrows the prior of one head's baseline, once."""

    def __init__(self) -> None:
        self._done = False

    def update(self, state: FilterState, held: Array) -> None:
        """Take a state that is looking through the head."""
        optics = state.optics
        prior = optics.prior_sigma
        if self._done or not (prior[_SHOWN_BY_IMAGES].all() and prior[BASELINE]):
            return
        squares = optics.value**2 + state.sigma(optics) ** 2
        if np.mean(squares[_SHOWN_BY_IMAGES] / prior[_SHOWN_BY_IMAGES] ** 2) < EXACT_SHARE**2:
            noise = np.array([[(NARROWED_SHARE * prior[BASELINE]) ** 2]])
            jacobian = np.eye(OPTICS_SIZE)[[BASELINE]]
            self._done = source.update(
                state, source.Residual(-optics.value[[BASELINE]], {optics: jacobian}, noise), held
            )
