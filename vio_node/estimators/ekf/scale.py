"""Keeps one camera from seeming to see the scale.

Stretching path and scene together changes no image. That direction of the state depends on the estimate, so after
each update the covariance would hold it a little askew, and the next image would seem to measure it.
"""

from __future__ import annotations

import numpy as np

from vio_node.estimators.ekf.mechanisation import Mechanisation
from vio_node.estimators.ekf.state import LANDMARKS, LOCAL_TRANSLATION, FilterState
from vio_node.geometry.arrays import Array, squared_norm
from vio_node.inertial.navigation import VELOCITY


class ScaleKeeper:
    """Lasts for one update."""

    def __init__(self, state: FilterState, model: Mechanisation) -> None:
        self._model, self._row, self._direction = model, scale_error(state, model), stretch(state, model)

    def move_to(self, state: FilterState) -> None:
        before, self._direction = self._direction, stretch(state, self._model)
        follow(state, self._direction - before, self._row)


def stretch(state: FilterState, model: Mechanisation) -> Array:
    """The state's derivative by the logarithm of the scale."""
    direction, camera = np.zeros(len(state.x)), model.camera(state)[0]
    direction[LOCAL_TRANSLATION] = state.R_imu_camera @ camera.t if model.composes else camera.t
    direction[VELOCITY], direction[LANDMARKS] = state.x[VELOCITY], (state.landmarks * model.form.powers).ravel()
    return direction


def scale_error(state: FilterState, model: Mechanisation) -> Array:
    """The row that reads the scale's error off the landmarks' errors, trusting the surest most."""
    depths = state.landmarks * np.where(model.form.powers.min() < 0, np.minimum(model.form.powers, 0), 1)
    weights = 1 / (np.einsum("nii->ni", state.landmark_blocks) @ (depths != 0).any(axis=0) + 1e-12)
    row = np.zeros(len(state.x))
    row[LANDMARKS] = (depths * weights[:, None]).ravel() / (weights @ squared_norm(depths) + 1e-12)
    return row


def follow(state: FilterState, change: Array, row: Array) -> None:
    """Carry the scale's uncertainty along when its direction has changed."""
    spread = state.P @ row
    update = np.outer(change, spread + change * (row @ spread / 2))
    state.P += update + update.T
