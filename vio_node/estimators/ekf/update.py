"""A linearised measurement, and the gate and the Kalman update that all measurements share."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vio_node.estimators.ekf.algebra import cholesky, kalman_update
from vio_node.estimators.ekf.blocks import Block, BlockGroup, Jacobians
from vio_node.estimators.ekf.state import FilterState
from vio_node.geometry.arrays import Array, mahalanobis
from vio_node.geometry.chi2 import GATE_PROBABILITY, chi2_quantile
from vio_node.geometry.pose import Pose
from vio_node.inertial.navigation import ATTITUDE, POSITION, VELOCITY


@dataclass(frozen=True)
class Residual:
    """A measurement of m values, linearised at the filter's mean."""

    error: Array  # (m,): measured minus expected
    jacobians: Jacobians  # of the expected value, (m, block.size) each
    noise: Array  # (m, m)
    gate_probability: float | None = GATE_PROBABILITY  # the share of good measurements that pass; None passes all

    def part(self, rows: Array) -> Residual:
        """The values that a mask marks."""
        jacobians = {block: jacobian[rows] for block, jacobian in self.jacobians.items()}
        return Residual(self.error[rows], jacobians, self.noise[np.ix_(rows, rows)], self.gate_probability)


@dataclass(frozen=True)
class ImuMotion:
    """Where the filter has the IMU, whatever its mechanisation."""

    T_world_imu: Pose
    velocity: Array  # in the IMU's axes
    by_core: Array  # (9, core size): of position, attitude and velocity
    core: BlockGroup

    def jacobians(
        self, by_position: Array | None = None, by_attitude: Array | None = None, by_velocity: Array | None = None
    ) -> Jacobians:
        """The Jacobian by block of something that depends on this motion.

        Each argument is (m, 3). Position and attitude are in world axes, and the attitude's error is on its left.
        """
        parts = (by_position, POSITION), (by_attitude, ATTITUDE), (by_velocity, VELOCITY)
        by_core = np.sum([jacobian @ self.by_core[rows] for jacobian, rows in parts if jacobian is not None], axis=0)
        return {block: by_core[:, block.rows] for block in self.core.blocks if block.estimated}


def ratio_to_gate(state: FilterState, residual: Residual) -> float:
    """A residual's test ratio: its χ² over that of the gate."""
    spread = state.covariance_of(state.core.dense(residual.jacobians)) + residual.noise
    gate = chi2_quantile(len(residual.error), residual.gate_probability or GATE_PROBABILITY)
    return float(mahalanobis(residual.error, spread)) / gate


def gated_update(state: FilterState, residual: Residual, only: Sequence[Block] = ()) -> bool:
    """Gate a residual, and update the state with it, or `only` some blocks. Returns whether it passed the gate."""
    H = state.core.dense(residual.jacobians)
    HP = H @ state.P[state.core_rows]
    S = HP[:, state.core_rows] @ H.T + residual.noise
    if residual.gate_probability is not None:
        gate = chi2_quantile(len(residual.error), residual.gate_probability)
        if not mahalanobis(residual.error, S) < gate:
            return False
    considered = state.considered
    if only:
        state.considered = np.setdiff1d(np.arange(state.size), BlockGroup(*only).rows)
    apply_update(state, HP, cholesky(S), residual.error)
    state.considered = considered
    return True


def apply_update(state: FilterState, HP: Array, L: Array, error: Array) -> None:
    """The Kalman update, given the lower factor L of the innovation covariance. It overwrites HP."""
    considered = state.considered
    considered_covariance = state.P[considered[:, None], considered]
    correction = kalman_update(state.P, HP, L, error)
    state.P[considered[:, None], considered] = considered_covariance
    correction[considered] = 0.0
    state.correct(correction)
