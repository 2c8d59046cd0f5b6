"""Checks wheels and a receiver against the IMU alone, so that it needs neither cameras nor a mounting."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator

import numpy as np

from vio_node.diagnosis.finding import Finding
from vio_node.geometry.arrays import Array
from vio_node.geometry.geodesy import Datum
from vio_node.inertial.measurements import GnssFix, WheelSpeed
from vio_node.inertial.samples import SECOND_NS, ImuSamples

# Everything is compared as means over steps of this length, for at most this many of them.
STEP_S = 0.1
MAX_STEPS = 3000
MIN_STEPS = 50
MAX_SHIFT_STEPS = 30
MAX_LAG_S = 0.25
MIN_TURN_RATE = 0.05  # rad/s RMS
MIN_ACCELERATION = 0.1  # m/s² RMS
MIN_CORRELATION = 0.8
# Accelerations are taken over this many steps.
SPAN = 8
MIN_FIXES = 20
MIN_COURSE_SPEED = 1.5  # m/s
MIN_COURSE_CHANGE = 1.0  # rad in all
LEFT_OUT = "The filter leaves out what does not fit."


class _Steps:
    """A sensor's mean values in each step, by the step's number since 1970."""

    def __init__(self) -> None:
        self.sums: dict[int, Array] = {}

    def add(self, stamp_ns: int, values: Array) -> None:
        number = stamp_ns // round(STEP_S * SECOND_NS)
        self.sums[number] = self.sums.get(number, 0.0) + np.append(values, 1.0)
        if len(self.sums) > MAX_STEPS:
            del self.sums[next(iter(self.sums))]

    def at(self, numbers: Array) -> Array:
        """The means (n, k) in these steps. A slow sensor is interpolated."""
        known = sorted(self.sums)
        sums = np.array([self.sums[number] for number in known])
        return np.column_stack([np.interp(numbers, known, column) for column in (sums[:, :-1] / sums[:, -1:]).T])


class AidChecks:
    """Names wheels with the wrong sign, unit, frame or clock, and a receiver without a fix, frozen or mirrored."""

    def __init__(self) -> None:
        self._imu = _Steps()
        self._wheels = _Steps()
        self._last_speed: WheelSpeed | None = None
        self._fixes: deque[GnssFix] = deque(maxlen=MAX_STEPS)

    def add_imu(self, samples: ImuSamples) -> None:
        """Take a batch of samples."""
        numbers = samples.stamps_ns // round(STEP_S * SECOND_NS)
        for rows in np.split(np.arange(len(numbers)), np.flatnonzero(np.diff(numbers)) + 1):
            if len(rows):
                self._imu.add(int(samples.stamps_ns[rows[0]]), samples.readings[rows].mean(axis=0))

    def add(self, measurement: WheelSpeed | GnssFix) -> None:
        """Take a measurement."""
        if isinstance(measurement, GnssFix):
            self._fixes.append(measurement)
        else:
            self._last_speed = measurement
            self._wheels.add(measurement.stamp_ns, np.array([measurement.forward, measurement.turn_rate]))

    def findings(self) -> list[Finding]:
        """All that has been found so far."""
        if len(self._imu.sums) < MIN_STEPS:
            return []
        return [*self._check_wheels(), *self._check_receiver()]

    def _apart(self, code: str, name: str, first: int, last: int) -> Finding | None:
        """A finding if a sensor's first and last step lie wholly outside the IMU's time."""
        if last >= min(self._imu.sums) - MAX_SHIFT_STEPS and first <= max(self._imu.sums) + MAX_SHIFT_STEPS:
            return None
        evidence = f"The stamps of the {name} are {(last - max(self._imu.sums)) * STEP_S:.0f} s ahead of the IMU's."
        return Finding(code, f"{evidence} {LEFT_OUT}", "stamp both from one clock")

    def _check_wheels(self) -> Iterator[Finding]:
        steps = self._wheels.sums
        if self._last_speed is None:
            return
        if apart := self._apart("wheels-clock", "wheels", min(steps), max(steps)):
            yield apart
            return
        last = min(max(steps), max(self._imu.sums))
        numbers = np.arange(max(min(steps), min(self._imu.sums), last - MAX_STEPS), last)
        if len(numbers) < MIN_STEPS:
            return
        imu = self._imu.at(numbers)
        up = imu[:, 3:].mean(axis=0)
        up /= np.linalg.norm(up) + 1e-9
        turns = list(self._check_turns(numbers, imu[:, :3] @ up))
        yield from turns
        if not any(finding.code == "wheels-clock" for finding in turns):
            yield from self._check_speed(self._wheels.at(numbers)[:, 0], imu, up, self._last_speed)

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

    def _check_receiver(self) -> Iterator[Finding]:
        if len(self._fixes) < MIN_FIXES:
            return
        step_ns = round(STEP_S * SECOND_NS)
        usable = [fix for fix in self._fixes if fix.is_usable]
        exchanged = "exchange latitude and longitude in the driver"
        if apart := self._apart(
            "gnss-clock", "receiver", self._fixes[0].stamp_ns // step_ns, self._fixes[-1].stamp_ns // step_ns
        ):
            yield apart
        elif sum(90 < abs(fix.place[0]) <= 180 for fix in self._fixes) > len(usable):
            yield Finding("gnss-exchanged", f"The receiver's latitude is over 90°. {LEFT_OUT}", exchanged)
        elif len(usable) < 2:
            evidence = f"The receiver has no fix in {len(self._fixes)} messages."
            yield Finding("gnss-no-fix", evidence, "give the antenna a view of the sky, and check its cable")
        elif self._is_frozen(usable):
            evidence = f"The receiver repeats one place while the robot moves. {LEFT_OUT}"
            yield Finding("gnss-frozen", evidence, "restart the receiver and its driver")
        elif self._is_mirrored(usable):
            evidence = f"The receiver's track turns left where the robot turns right. {LEFT_OUT}"
            yield Finding("gnss-exchanged", evidence, exchanged)

    def _is_frozen(self, fixes: list[GnssFix]) -> bool:
        """Some receivers hold their place at rest, so the gyro or the wheels must show motion meanwhile."""
        frozen = [fix for fix in fixes if (fix.place[:2] == fixes[-1].place[:2]).all()]
        if len(frozen) < MIN_FIXES:
            return False
        step_ns = round(STEP_S * SECOND_NS)
        numbers = np.arange(
            max(frozen[0].stamp_ns // step_ns, frozen[-1].stamp_ns // step_ns - MAX_STEPS),
            frozen[-1].stamp_ns // step_ns + 1,
        )
        rolled_m = abs(self._wheels.at(numbers)[:, 0]).sum() * STEP_S if self._wheels.sums else 0.0
        return bool(rolled_m > 10 or self._imu.at(numbers)[:, 3:].std(axis=0).max() > 3 * MIN_ACCELERATION)

    def _is_mirrored(self, fixes: list[GnssFix]) -> bool:
        """Whether the track bends one way while the gyro turns the other."""
        seconds = {fix.stamp_ns // SECOND_NS: fix for fix in fixes}
        places = np.nan_to_num(np.array([fix.place for fix in seconds.values()]))
        track = Datum(*places[0]).to_enu(places)[:, :2] @ (1, 1j)
        stamps_ns = np.array([fix.stamp_ns for fix in seconds.values()])
        steps = np.diff(track) / (np.diff(stamps_ns) / SECOND_NS)
        fast = (abs(steps) > MIN_COURSE_SPEED) & (np.diff(stamps_ns) < 2 * SECOND_NS)
        both = fast[1:] & fast[:-1]
        bends = np.angle(steps[1:] * steps[:-1].conj())[both]
        if len(bends) < 5:
            return False
        imu = self._imu.at(stamps_ns[1:-1][both] // round(STEP_S * SECOND_NS))
        up = imu[:, 3:].mean(axis=0)
        turns = imu[:, :3] @ up / (np.linalg.norm(up) + 1e-9)
        agreement = bends @ turns / (np.linalg.norm(bends) * np.linalg.norm(turns) + 1e-12)
        return bool(abs(turns).sum() > MIN_COURSE_CHANGE and agreement < -0.5)
