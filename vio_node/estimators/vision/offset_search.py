"""Finds a camera-IMU time offset that is too large for an estimator, whose Jacobian reaches some 20 ms."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass

import numpy as np

from vio_node.estimators.cloning.visual import VisualOdometry
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array, squared_norm
from vio_node.geometry.rig import Rig
from vio_node.inertial.integration import resample
from vio_node.inertial.samples import SECOND_NS, ImuSamples, nanoseconds
from vio_node.tracking.features import StereoFeatures

REACH_S = 0.12  # to either side of the calibration's offset
_SHIFTS_S = np.linspace(-REACH_S, REACH_S, 121)
# An estimator that is this near the right offset finds the rest by itself.
NEAR_S = 0.02
# Frames count only while the gyro's reading spreads by this much, in rad/s, over this long.
LIVELY_RATE = 0.015
LIVELY_SPAN_NS = SECOND_NS // 2
# The search ends once every offset that is not near the best one misses by this many times as much.
CLEAR_RATIO = 2.0
# A step's miss changes by less than this from one shift to the next, in rad/s, unless a knock has spoilt the gyro.
MAX_MISS_CHANGE = 0.3
MIN_STEPS = 10
MAX_STEPS = 300


@dataclass(frozen=True)
class _Step:
    start_ns: int
    end_ns: int
    turn: Array  # as vision saw it: a rotation vector in the IMU's axes


class OffsetSearch:
    """Compares the turns that vision alone sees with the gyro's, under every offset. It costs nothing once it ends."""

    def __init__(self, rig: Rig) -> None:
        self._rig = rig
        self._odometry: VisualOdometry | None = None
        self._last_frame_ns = 0
        self._waiting: deque[_Step] = deque()
        self._misses: list[Array] = []  # for each step, (shifts, 3) in rad/s
        self._ended = False

    def add(self, features: StereoFeatures, imu: ImuSamples, imu_until_ns: int) -> float | None:
        """Take a frame, and use the IMU's samples up to `imu_until_ns`. Returns the offset once, when it is clear."""
        if self._ended:
            return None
        self._watch(features, imu.around(imu_until_ns - LIVELY_SPAN_NS, imu_until_ns))
        reach_ns = nanoseconds(self._rig.time_offset_s + REACH_S)
        if not self._waiting or self._waiting[0].end_ns + reach_ns > imu_until_ns:
            return None
        while self._waiting and self._waiting[0].end_ns + reach_ns <= imu_until_ns:
            miss = self._miss(self._waiting.popleft(), imu)
            if abs(np.diff(miss, axis=0)).max() < MAX_MISS_CHANGE:
                self._misses.append(miss)
        shift_s = self._clear_shift()
        self._ended = shift_s is not None or len(self._misses) >= MAX_STEPS
        return None if shift_s is None else self._rig.time_offset_s + shift_s

    def _watch(self, features: StereoFeatures, recent: ImuSamples) -> None:
        if not len(recent) or recent.readings[:, :3].std(axis=0).max() < LIVELY_RATE:
            self._odometry = None
            return
        self._odometry = self._odometry or VisualOdometry(self._rig)
        increment = self._odometry.step(features)
        if increment is not None:
            self._waiting.append(_Step(self._last_frame_ns, features.stamp_ns, rotations.log(increment.T_old_new.R)))
        self._last_frame_ns = features.stamp_ns

    def _miss(self, step: _Step, imu: ImuSamples) -> Array:
        """The gyro's mean rate over a step, under each shift, minus the rate that vision saw."""
        given_s = self._rig.time_offset_s
        interval = resample(
            imu, step.start_ns + nanoseconds(given_s - REACH_S), step.end_ns + nanoseconds(given_s + REACH_S)
        )
        angles = np.vstack([np.zeros(3), np.cumsum(interval.mean_rates * interval.steps_s[:, None], axis=0)])
        duration_s = (step.end_ns - step.start_ns) / SECOND_NS
        starts_s = _SHIFTS_S + REACH_S
        turns = [
            np.interp(starts_s + duration_s, interval.times_s, axis) - np.interp(starts_s, interval.times_s, axis)
            for axis in angles.T
        ]
        return (np.column_stack(turns) - step.turn) / duration_s

    def _clear_shift(self) -> float | None:
        if len(self._misses) < MIN_STEPS:
            return None
        misses = np.array(self._misses)
        misses -= misses.mean(axis=0)  # the gyro's bias
        misfits = np.sqrt(squared_norm(misses)).mean(axis=0)
        best = misfits.argmin()
        rival = misfits[abs(_SHIFTS_S - _SHIFTS_S[best]) > NEAR_S].min()
        inside = 0 < best < len(misfits) - 1
        return float(_SHIFTS_S[best]) if inside and rival > CLEAR_RATIO * misfits[best] else None
