"""Keeps an update from seeming to show the optics where only the linearisation point has moved.

To a camera in steady motion, a wrong lens or baseline looks like the right one in a world that is stretched to match.
The covariance holds these blind directions at the old mean. Left there, they would be seen at the next frame, and
noise would pull the focal length and the baseline away by several percent.
"""

from __future__ import annotations

import numpy as np

from vio_node.estimators.ekf.algebra import add_symmetric
from vio_node.estimators.ekf.mechanisation import Mechanisation
from vio_node.estimators.ekf.scale import stretch
from vio_node.estimators.ekf.state import FilterState
from vio_node.geometry.arrays import Array
from vio_node.geometry.optics import BASELINE, CENTRE, FOCAL, OPTICS_SIZE


class OpticsKeeper:
    """Carries the blind directions along while one update moves the mean."""

    def __init__(self, state: FilterState, model: Mechanisation) -> None:
        self._model = model
        self._directions = blind_directions(state, model)

    def move_to(self, state: FilterState) -> None:
        """Turn the directions in the covariance to where they lie at the state's present mean."""
        directions = blind_directions(state, self._model)
        change = directions - self._directions
        optics = state.optics.rows
        add_symmetric(state.P, change.T, state.P[optics] + state.P[optics, optics] @ change.T / 2)
        self._directions = directions


def blind_directions(state: FilterState, model: Mechanisation) -> Array:
    """How the motion and the landmarks (size, 6) change with each of the optics, if the images are to stay the same."""
    directions = np.zeros((state.size, OPTICS_SIZE))
    directions[:, BASELINE] = stretch(state, model)
    if not model.form.in_camera:
        directions[:, FOCAL] = directions[:, BASELINE]
        return directions
    # A longer focal length stretches the world along the optical axis, and a shifted principal point shears it.
    R = state.camera_rotation.value
    directions[state.landmark_rows, FOCAL] = -state.landmarks.ravel()
    if len(state.heads) > 1:
        directions[state.rows_of(np.flatnonzero(state.owners != state.looking))] = 0.0
    for block in (state.local_translation, state.velocity):
        forward = R[:, 2] @ directions[block.rows, BASELINE]
        directions[block.rows, FOCAL] = forward * R[:, 2]
        directions[block.rows, CENTRE] = -forward * R[:, :2]
    return directions
