"""Heavy tails for the process noise: motion that the landmarks saw, and that the IMU's noise cannot explain.

Forced into the Gaussian model, such a jump would bend the biases and the calibration. So the state that most likely
jumped gets noise of the jump's size. A gyro misses no turn without a trace, so a sudden turn is that of the camera.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from vio_node.estimators.ekf.mechanisation import Mechanisation
from vio_node.estimators.ekf.state import FREE_SLOT, FilterState
from vio_node.geometry.arrays import Array, squared_norm
from vio_node.geometry.chi2 import GATE_PROBABILITY, chi2_gate
from vio_node.geometry.pose import Pose
from vio_node.geometry.rotations import IDENTITY
from vio_node.inertial.navigation import ATTITUDE

# Past this χ² of a pose, the prediction's error is not Gaussian noise.
JUMP_GATE = chi2_gate(6, GATE_PROBABILITY)
# A jump is a knock to the camera if a turn alone, of this size or more, explains this share of its χ².
MIN_KNOCK_RAD = np.radians(0.2)
KNOCK_SHARE = 0.9
_POSE_PRIOR = np.eye(6)


@dataclass(frozen=True)
class Jump:
    """How far the camera's pose lay from any that the IMU allows."""

    shift_m: float
    turn_rad: float
    is_knock: bool

    @staticmethod
    def found(information: Array, pull: Array) -> Jump | None:
        """From the residuals' information (6, 6) about the local pose, and their pull (6,) on it."""
        motion = lapack.dgesv(information + _POSE_PRIOR, pull)[2]
        chi2 = motion @ pull
        if chi2 < JUMP_GATE:
            return None
        shift_m, turn_rad = np.sqrt(missed_share(chi2) * squared_norm(motion.reshape(2, 3))).tolist()
        turn = np.linalg.solve(information[ATTITUDE, ATTITUDE] + IDENTITY, pull[ATTITUDE])
        if turn @ pull[ATTITUDE] > KNOCK_SHARE * chi2 and np.linalg.norm(turn) > MIN_KNOCK_RAD:
            return Jump(shift_m, float(np.linalg.norm(turn)), is_knock=True)
        return Jump(shift_m, turn_rad, is_knock=False)


def missed_share(chi2: float) -> float:
    """The share of a pose's squared disagreement, with this χ², that noise cannot explain. It is usually zero."""
    return max(1 - JUMP_GATE / (abs(chi2) + 1e-12), 0.0)


def doubt_imu(state: FilterState, jump: Jump, elapsed_s: float) -> None:
    """Widen a predicted state. A shift that the IMU missed is an error of the velocity, which outlasts the frame."""
    by_shift = state.core.dense({state.local_translation: IDENTITY, state.velocity: IDENTITY / elapsed_s})
    state.P[state.core_rows, state.core_rows] += jump.shift_m**2 * by_shift.T @ by_shift
    rows = state.local_rotation.indices
    state.P[rows, rows] += jump.turn_rad**2


def doubt_mounting(state: FilterState, model: Mechanisation, jump: Jump) -> None:
    """Widen a predicted state whose camera has turned on the IMU."""
    by_turn = np.zeros((state.size, 3))
    by_turn[model.blocks.rotation.rows] = IDENTITY
    if model.composes:
        # The landmarks are held in the last camera, which turns with the mounting. They must stay where they are.
        by_pose = model.form.transfer(state.landmarks, Pose.identity(), model.baseline_m).by_pose
        by_pose[state.ids_of(model.blocks) == FREE_SLOT] = 0.0
        by_turn[state.landmark_rows] = by_pose[..., ATTITUDE].reshape(-1, 3) @ model.blocks.rotation.value.T
    state.P += jump.turn_rad**2 * by_turn @ by_turn.T
    state.considered = np.setdiff1d(state.considered, model.blocks.rotation.indices)
