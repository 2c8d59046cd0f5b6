"""Keeps an update from seeming to show the calibration where only the linearisation point has moved.

To a camera in steady motion, a wrong lens, baseline or mounting looks like the right one in a world that is stretched,
sheared or turned to match. The covariance holds these unobservable directions at the old mean. Left there, they would
be seen at the next frame, and noise would pull the calibration away by several percent.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from vio_node.estimators.ekf.algebra import add_symmetric
from vio_node.estimators.ekf.blocks import BlockGroup
from vio_node.estimators.ekf.mechanisation import Mechanisation
from vio_node.estimators.ekf.scale import stretch
from vio_node.estimators.ekf.state import FREE_SLOT, FilterState
from vio_node.geometry.arrays import Array, homogeneous
from vio_node.geometry.optics import BASELINE, FOCAL, OPTICS_SIZE, STILL_SHUTTER, Optics
from vio_node.geometry.rotations import skew
XO=1
XM=1

class OpticsKeeper:
    """Carries the unobservable directions along while one update moves the mean."""

    def __init__(self, state: FilterState, model: Mechanisation, optics: Sequence[Optics]) -> None:
        self._model = model
        self._optics = optics
        self._calibration = BlockGroup(*(block for head in state.heads for block in head.blocks))
        self._directions = self._directions_at(state)

    def move_to(self, state: FilterState) -> None:
        """Turn the directions in the covariance to where they lie at the state's present mean."""
        directions = self._directions_at(state)
        change = directions - self._directions
        calibration = self._calibration
        add_symmetric(state.P, change.T, state.P[calibration.rows] + state.P[calibration.square] @ change.T / 2)
        self._directions = directions

    def _directions_at(self, state: FilterState) -> Array:
        """How motion and landmarks (size, calibration) change with the calibration, if the images stay the same."""
        directions = np.zeros((state.size, self._calibration.size))
        if not self._model.form.in_camera:
            if state.optics.estimated:
                by_optics = np.outer(stretch(state, self._model), np.isin(np.arange(OPTICS_SIZE), (FOCAL, BASELINE)))
                directions[:, self._calibration.columns(state.optics)] = by_optics
            return directions
        normal = 1e-9 * np.eye(9)
        pull = np.zeros((9, self._calibration.size))
        for number, (head, optics) in enumerate(zip(state.heads, self._optics, strict=True)):
            slots = np.flatnonzero((state.owners == number) & (state.ids != FREE_SLOT))
            points = state.landmarks[slots]
            rays = homogeneous(points[:, :2])
            projection = np.eye(3)[None] * (1, 1, 0) - points[:, :, None] * (0, 0, 1)
            R = head.rotation.value
            by_map = ((projection @ R.T)[..., None] * (rays @ R.T)[:, None, None]).reshape(-1, 9)
            x = points[:, 0] - points[:, 2]
            by_stereo = np.zeros((len(points), 3, 3))
            by_stereo[:, 2] = np.column_stack([x * points[:, 1], -1 - x * x, points[:, 1]])*XO
            by_optics = optics.jacobian(points, STILL_SHUTTER)
            by_optics[...,3]*=XO
            moved = self._calibration.dense({head.optics: by_optics, head.stereo_rotation: by_stereo})
            directions[state.rows_of(slots)] = moved.reshape(-1, self._calibration.size)
            if head.rotation.estimated:
                moved[..., self._calibration.columns(head.rotation)] = -projection @ skew(rays) @ R.T*XM
            normal += by_map.T @ by_map
            pull += by_map.T @ moved.reshape(-1, self._calibration.size)
        maps = np.linalg.solve(normal, pull).reshape(3, 3, -1)
        motion = stretch(state, self._model)
        for block in (state.local_translation, state.velocity):
            directions[block.rows] = motion[block.rows] @ maps
        return directions
