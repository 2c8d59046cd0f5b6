"""Keeps an update from seeming to show the calibration where the motion does not.

In steady motion much of it is unobservable, and an EKF finds false information in two ways. The IMU's noise is in both
the Jacobian and the residual, which drags the scales away at a steady rate. And the directions that cannot be observed
depend on the mean, so each update leaves them a little askew in the covariance, where the next one seems to see them.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from vio_node.estimators.ekf.algebra import add_symmetric
from vio_node.estimators.ekf.blocks import Jacobians
from vio_node.estimators.ekf.mechanisation import Mechanisation
from vio_node.estimators.ekf.state import FilterState
from vio_node.estimators.ekf.vision.scale import stretch
from vio_node.geometry.arrays import Array
from vio_node.geometry.intrinsics import BASELINE, FOCAL, INTRINSICS_SIZE, READOUT, STILL_SHUTTER, IntrinsicsCorrection
from vio_node.geometry.rotations import skew
from vio_node.inertial.misalignment import LEAKING_AXES


def unobservable_rows(state: FilterState, changing_axes: Sequence[bool]) -> Array:
    """The rows of the calibration that the recent motion says nothing about, given which IMU axes (6,) change.

    A scale shows when its own axis changes, and a camera's pose along an axis when the other two do.
    """
    changing = np.array(changing_axes)
    gyro = changing[:3]
    accel = changing[3:]
    other_axes = ~np.eye(3, dtype=bool)
    turning = gyro.any(keepdims=True)
    intrinsics = np.ones(INTRINSICS_SIZE, bool)
    intrinsics[BASELINE] = accel.any()
    intrinsics[READOUT] = gyro.any()
    shown = {
        state.gyro_scale: gyro,
        state.accel_scale: accel,
        state.misalignment: changing[LEAKING_AXES],
        state.time_offset: turning,
        state.clock_drift: turning,
    }
    for camera in state.cameras:
        shown[camera.rotation] = (other_axes & (gyro | accel)).any(axis=1)
        shown[camera.translation] = (other_axes & gyro).any(axis=1)
        shown[camera.intrinsics] = intrinsics
        shown[camera.delay] = turning
    hidden = [block.indices[~entries] for block, entries in shown.items() if block.estimated]
    return np.concatenate([np.empty(0, np.intp), *hidden])


class CalibrationConstraint:
    """Carries the unobservable directions along while one update moves the mean. `intrinsics` has one for each camera.

    To a camera, a wrong lens, baseline or mounting looks like the right one in a world that is stretched, sheared or
    turned to match.
    """

    def __init__(self, state: FilterState, model: Mechanisation, intrinsics: Sequence[IntrinsicsCorrection]) -> None:
        self._model = model
        self._intrinsics = intrinsics
        self._calibration = state.lenses_and_rotations
        self._directions = self._directions_at(state)

    def move_to(self, state: FilterState) -> None:
        """Turn the directions in the covariance to where they lie at the state's present mean."""
        calibration = self._calibration
        directions = self._directions_at(state)
        change = (directions - self._directions).T
        if calibration.size:
            add_symmetric(state.P, change, state.P[calibration.rows] + state.P[calibration.square] @ change / 2)
        self._directions = directions

    def _directions_at(self, state: FilterState) -> Array:
        """How the state (size, calibration size) changes with the calibration, if the images are to stay the same."""
        by_scale = stretch(state, self._model)
        motion = np.concatenate([state.local_translation.indices, state.velocity.indices])
        vectors = by_scale[motion].reshape(2, 3)
        # Only an error that all cameras share is unobservable, so each answers for a share of the motion.
        vectors /= len(state.cameras)
        directions: Jacobians = {}
        for number, (camera, intrinsics) in enumerate(zip(state.cameras, self._intrinsics, strict=True)):
            by_intrinsics = directions[camera.intrinsics] = np.zeros((state.size, camera.intrinsics.size))
            by_rotation = directions[camera.rotation] = np.zeros((state.size, camera.rotation.size))
            if not self._model.form.in_camera:
                by_intrinsics[:, FOCAL] = by_intrinsics[:, BASELINE] = by_scale / len(state.cameras)
                continue
            R = camera.rotation.value
            by_intrinsics[motion] = (R @ (vectors @ R @ intrinsics.as_linear_maps).transpose(1, 0, 2)).reshape(6, -1)
            by_rotation[motion] = -skew(vectors).reshape(6, 3)
            by_landmarks = intrinsics.jacobian(state.landmarks, STILL_SHUTTER)
            if len(state.cameras) > 1:
                by_landmarks[state.owners != number] = 0.0
            by_intrinsics[state.landmark_rows] = by_landmarks.reshape(-1, camera.intrinsics.size)
        return self._calibration.dense(directions)
