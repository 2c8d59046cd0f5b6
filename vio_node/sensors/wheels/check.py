"""Names wheels with the wrong sign, unit, frame or clock."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator

import numpy as np

from vio_node.diagnosis.finding import Finding
from vio_node.diagnosis.sensors import (
    LEFT_OUT,
    MAX_SHIFT_STEPS,
    MAX_STEPS,
    MIN_ACCELERATION,
    MIN_STEPS,
    STEP_S,
    SensorCheck,
    StepMeans,
)
from vio_node.geometry.arrays import Array
from vio_node.sensors.wheels.measurement import WheelSpeed
from vio_node.settings import Settings

MAX_LAG_S = 0.45  # the filter finds a shorter one itself
MIN_TURN_RATE = 0.05  # rad/s RMS
MIN_CORRELATION = 0.8
# Accelerations are taken over this many steps.
SPAN = 8


class WheelCheck(SensorCheck):
    """Compares the turn rate with the gyro, and the speed with the accelerometer."""

    _last_speed: WheelSpeed

    def __init__(self, settings: Settings, horizon_s: int) -> None:
        self._wheels = StepMeans()
        self._from_pose: deque[bool] = deque(maxlen=MAX_STEPS)  # for each message in motion

    def add(self, speed: WheelSpeed) -> None:
        self._last_speed = speed
        if speed.reading:
            self._from_pose.append(speed.from_pose)
        self._wheels.add(speed.stamp_ns, np.array([speed.forward, speed.turn_rate]))

    def findings(self, imu: StepMeans) -> Iterator[Finding]:
        if sum(self._from_pose) > max(MIN_STEPS, len(self._from_pose) / 2):
            evidence = (
                "The wheels' twist stays zero while their pose moves, or does not fit it. The pose is used instead."
            )
            yield Finding("wheels-twist", evidence, "fill in the Odometry's twist, in the axes of its child frame")
        steps = self._wheels.sums
        last = min(max(steps), max(imu.sums))
        numbers = np.arange(max(min(steps), min(imu.sums), last - MAX_STEPS), last)
        if len(numbers) < MIN_STEPS:
            return
        readings = imu.at(numbers)
        up = readings[:, 3:].mean(axis=0)
        up /= np.linalg.norm(up) + 1e-9
        turns = list(self._check_turns(numbers, readings[:, :3] @ up))
        yield from turns
        if not any(finding.code == "wheels-clock" for finding in turns):
            yield from self._check_speed(self._wheels.at(numbers)[:, 0], readings, up, self._last_speed)

    def _check_turns(self, numbers: Array, gyro: Array) -> Iterator[Finding]:
        gyro = gyro - gyro.mean()
        if gyro.std() < MIN_TURN_RATE:
            return
        shifts = np.arange(-MAX_SHIFT_STEPS, MAX_SHIFT_STEPS + 1)
        shifted = self._wheels.at((numbers + shifts[:, None]).ravel())[:, 1].reshape(len(shifts), -1)
        correlations = shifted @ gyro / (len(gyro) * gyro.std() * shifted.std(axis=1) + 1e-12)
        best = abs(correlations).argmax()
        if abs(correlations[best]) < MIN_CORRELATION:
            return
        scale = shifted[best] @ gyro / (gyro @ gyro)
        evidence = f"The wheels report {scale:.3g} times the turn rate that the gyro measures. {LEFT_OUT}"
        if abs(shifts[best]) * STEP_S > MAX_LAG_S:
            evidence = f"The wheels' stamps are {shifts[best] * STEP_S:.1f} s late by the gyro. {LEFT_OUT}"
            yield Finding("wheels-clock", evidence, "stamp each message with the time of its measurement")
        elif scale < 0:
            yield Finding("wheels-sign", evidence, "a left turn must be positive; are the two wheels exchanged?")
        elif not 0.4 < scale < 2.5:  # tracks and skid steering are off by up to a factor of two
            yield Finding("wheels-unit", evidence, "publish the turn rate in rad/s")

    def _check_speed(self, speed: Array, imu: Array, up: Array, last: WheelSpeed) -> Iterator[Finding]:
        """On the ground, in complex numbers, the force is forward · (change of speed + i · turn · speed)."""
        given = np.eye(3)[abs(up).argmin()] if last.T_imu_base is None else last.T_imu_base.R[:, 0]
        ahead = given - (given @ up) * up
        if np.linalg.norm(ahead) < 0.5:
            evidence = f"The forward axis of the wheels' frame points up or down. {LEFT_OUT}"
            yield Finding("wheels-frame", evidence, "name a frame with x forward and z up, as base_link is")
            return
        ahead /= np.linalg.norm(ahead)

        def means(values: Array) -> Array:
            return np.convolve(values, np.ones(SPAN) / SPAN, "valid")[:-1]

        felt = means(imu[:, 3:] @ ahead + 1j * (imu[:, 3:] @ np.cross(up, ahead)))
        told = (speed[SPAN:] - speed[:-SPAN]) / (SPAN * STEP_S) + 1j * means(imu[:, :3] @ up * speed)
        felt -= felt.mean()
        told -= told.mean()
        product = np.vdot(told, felt)
        if felt.std() < MIN_ACCELERATION or abs(product) <= MIN_CORRELATION * len(felt) * felt.std() * told.std():
            return
        scale = float(len(told) * told.std() ** 2 / abs(product))
        turned_deg = abs(np.degrees(np.angle(product)))
        if not 0.6 < scale < 1.6:
            evidence = f"The wheels report {scale:.3g} times the speed that the accelerometer implies. {LEFT_OUT}"
            yield Finding("wheels-unit", evidence, "publish the speed in m/s, and check the wheels' radius")
        elif last.T_imu_base is not None and turned_deg > 150:
            evidence = f"The wheels report a negative speed when the robot goes forward. {LEFT_OUT}"
            yield Finding("wheels-sign", evidence, "negate it; or, if the IMU is mounted backwards, mend its transform")
        elif last.T_imu_base is not None and turned_deg > 30:
            evidence = f"The robot travels {turned_deg:.0f}° off the x axis of the wheels' frame. {LEFT_OUT}"
            yield Finding("wheels-frame", evidence, "give the twist in the base's axes, and mend the IMU's transform")
