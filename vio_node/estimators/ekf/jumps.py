"""Heavy tails for the process noise: motion that the landmarks saw, and that the IMU's noise cannot explain.

Forced into the Gaussian model, such a jump would bend the biases and the calibration. So the state that most likely
jumped gets noise of the jump's size. A gyro misses no turn without a trace, so a turn alone is the camera's on its mount.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vio_node.estimators.ekf.mechanisation import Mechanisation
from vio_node.estimators.ekf.state import FilterState
from vio_node.geometry.arrays import Array, squared_norm
from vio_node.geometry.chi2 import GATE_PROBABILITY, chi2_gate
from vio_node.geometry.pose import Pose
from vio_node.inertial.navigation import ATTITUDE, POSITION

# Past this χ² of a pose, the prediction's error is not Gaussian noise.
JUMP_GATE = chi2_gate(6, GATE_PROBABILITY)
# A jump is a turn if one explains this share of that χ².
TURN_SHARE = 0.9


@dataclass(frozen=True)
class Jump:
    """How far the camera's pose lay from any that the IMU allows."""

    shift_m: float = 0.0
    turn_rad: float = 0.0
    is_turn: bool = False  # a turn alone explains it

    @staticmethod
    def found(information: Array, pull: Array) -> Jump | None:
        """From the residuals' information (6, 6) about the local pose, and their pull (6,) on it."""
        motion = np.linalg.solve(information + np.eye(6), pull)
        chi2 = motion @ pull
        if chi2 < JUMP_GATE:
            return None
        turn = np.linalg.solve(information[ATTITUDE, ATTITUDE] + np.eye(3), pull[ATTITUDE])
        shift_m, turn_rad = np.sqrt(missed_share(chi2) * squared_norm(motion.reshape(2, 3))).tolist()
        if turn @ pull[ATTITUDE] > TURN_SHARE * chi2:
            return Jump(shift_m, float(np.linalg.norm(turn)), is_turn=True)
        return Jump(shift_m, turn_rad)


def missed_share(chi2: float) -> float:
    """The share of a pose's squared disagreement, with this χ², that noise cannot explain. It is usually zero."""
    return max(1 - JUMP_GATE / (abs(chi2) + 1e-12), 0.0)


def doubt_imu(state: FilterState, jump: Jump, elapsed_s: float) -> None:
    """Take a predicted state. A shift that the IMU missed is an error of the velocity, which will outlast the frame."""
    by_shift = state.core.dense({state.local_translation: np.eye(3), state.velocity: XJ*np.eye(3) / elapsed_s})
    state.P[state.core_rows, state.core_rows] += jump.shift_m**2 * by_shift.T @ by_shift
    rows = state.local_rotation.indices
    state.P[rows, rows] += jump.turn_rad**2
XJ=1

def doubt_mounting(state: FilterState, model: Mechanisation, jump: Jump) -> None:
    """Take a predicted state that is looking through the camera which has turned on the IMU."""
    by_turn = np.zeros((state.size, 3))
    by_turn[state.camera_rotation.rows] = np.eye(3)
    if model.composes:
        # The landmarks are held in the last camera, which turns with the mounting. They must stay where they are.
        by_pose = model.form.transfer(state.landmarks, Pose.identity(), model.baseline_m).by_pose
        by_pose[state.owners != state.looking] = 0.0
        by_pose[state.ids < 0] = 0.0
        by_turn[state.landmark_rows] = by_pose[..., ATTITUDE].reshape(-1, 3) @ state.camera_rotation.value.T
    state.P += jump.turn_rad**2 * by_turn @ by_turn.T
