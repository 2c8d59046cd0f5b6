"""Keeps one camera from seeming to see the scale.

Stretching path and scene together changes no image. That direction of the state depends on the estimate, so after
each update the covariance would hold it a little askew, and the next image would seem to measure it.
"""

from __future__ import annotations

import numpy as np

from vio_node.estimators.ekf.mechanisation import Mechanisation
from vio_node.estimators.ekf.state import FilterState
from vio_node.geometry.arrays import Array, squared_norm


class ScaleConstraint:
    """Carries the scale's uncertainty along while one update moves the mean."""

    def __init__(self, state: FilterState, model: Mechanisation) -> None:
        self._model = model
        self._row = scale_error(state, model)
        self._direction = stretch(state, model)

    def move_to(self, state: FilterState) -> None:
        """Turn the scale's direction in the covariance to where it lies at the state's present mean."""
        direction = stretch(state, self._model)
        carry_scale_error(state, direction - self._direction, self._row)
        self._direction = direction


def stretch(state: FilterState, model: Mechanisation) -> Array:
    """The state's derivative by the logarithm of the scale."""
    arm = model.blocks.translation.value
    shift = state.local_translation.value + state.local_rotation.value @ arm
    direction = np.zeros(state.size)
    direction[state.local_translation.rows] = shift - arm if model.composes else shift
    direction[state.velocity.rows] = state.velocity.value
    direction[state.landmark_rows] = (state.landmarks * model.form.powers).ravel()
    return direction


def scale_error(state: FilterState, model: Mechanisation) -> Array:
    """The row that reads the scale's error off the landmarks' errors, trusting the surest most."""
    # A form that has an inverse depth shows the scale there. A Cartesian point shows it in every entry.
    powers = model.form.powers
    by_scale = state.landmarks * (np.minimum(powers, 0) if powers.min() < 0 else powers)
    variances = np.einsum("nii->ni", state.landmark_covariances)
    weights = 1 / (variances[:, by_scale.any(axis=0)].sum(axis=1) + 1e-12)
    row = np.zeros(state.size)
    row[state.landmark_rows] = (by_scale * weights[:, None]).ravel() / (weights @ squared_norm(by_scale) + 1e-12)
    return row


def carry_scale_error(state: FilterState, change: Array, row: Array) -> None:
    """Add `change` times the scale's error, which `row` reads off, to the state's error."""
    with_scale = state.P @ row
    half = np.outer(change, with_scale + change * (row @ with_scale / 2))
    state.P += half + half.T
