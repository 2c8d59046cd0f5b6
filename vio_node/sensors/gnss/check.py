"""Names a receiver that has no fix, is frozen, understates its σ, or has latitude and longitude exchanged."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator

import numpy as np

from vio_node.diagnosis.finding import Finding
from vio_node.diagnosis.sensors import (
    LEFT_OUT,
    MAX_STEPS,
    MIN_ACCELERATION,
    STEP_NS,
    SensorCheck,
    StepMeans,
)
from vio_node.geometry.geodesy import Datum
from vio_node.inertial.samples import SECOND_NS
from vio_node.sensors.gnss.measurement import GnssFix
from vio_node.settings import Settings

MIN_FIXES = 20
MIN_COURSE_SPEED = 1.5  # m/s
MAX_SCATTER_SIGMAS = 3.0
MAX_JERK = 1.0  # m/s³
MAX_SPEED_CHANGE = 4.0  # m/s in a second
MIN_COURSE_CHANGE = 1.0  # rad in all


class GnssCheck(SensorCheck):
    """Compares the receiver's track with what the IMU has felt."""

    def __init__(self, settings: Settings, horizon_s: int) -> None:
        self._fixes: deque[GnssFix] = deque(maxlen=MAX_STEPS)

    def add(self, fix: GnssFix) -> None:
        self._fixes.append(fix)

    def findings(self, imu: StepMeans) -> Iterator[Finding]:
        if len(self._fixes) < MIN_FIXES:
            return
        usable = [fix for fix in self._fixes if fix.is_usable]
        exchanged = "exchange latitude and longitude in the driver"
        if sum(90 < abs(fix.place[0]) <= 180 for fix in self._fixes) > len(usable):
            yield Finding("gnss-exchanged", f"The receiver's latitude is over 90°. {LEFT_OUT}", exchanged)
        elif len(usable) < 2:
            evidence = f"The receiver has no fix in {len(self._fixes)} messages."
            yield Finding("gnss-no-fix", evidence, "give the antenna a view of the sky, and check its cable")
        elif self._is_frozen(usable, imu):
            evidence = f"The receiver repeats one place while the robot moves. {LEFT_OUT}"
            yield Finding("gnss-frozen", evidence, "restart the receiver and its driver")
        elif self._is_mirrored(usable, imu):
            evidence = f"The receiver's track turns left where the robot turns right. {LEFT_OUT}"
            yield Finding("gnss-exchanged", evidence, exchanged)

        elif (ratio := _scatter_over_sigma(usable)) > MAX_SCATTER_SIGMAS:
            evidence = f"The fixes scatter by {ratio:.0f} times their stated σ. The filter goes by the scatter."
            yield Finding("gnss-overconfident", evidence, "publish the receiver's real variance, in m², or none")

    def _is_frozen(self, fixes: list[GnssFix], imu: StepMeans) -> bool:
        """Some receivers hold their place at rest, so the IMU must show motion meanwhile."""
        frozen = [fix for fix in fixes if (fix.place[:2] == fixes[-1].place[:2]).all()]
        if len(frozen) < MIN_FIXES:
            return False
        numbers = np.arange(
            max(frozen[0].stamp_ns // STEP_NS, frozen[-1].stamp_ns // STEP_NS - MAX_STEPS),
            frozen[-1].stamp_ns // STEP_NS + 1,
        )
        return bool(imu.at(numbers)[:, 3:].std(axis=0).max() > 3 * MIN_ACCELERATION)

    def _is_mirrored(self, fixes: list[GnssFix], imu: StepMeans) -> bool:
        """Whether the track bends one way while the gyro turns the other."""
        seconds = {fix.stamp_ns // SECOND_NS: fix for fix in fixes}
        places = np.nan_to_num(np.array([fix.place for fix in seconds.values()]))
        track = Datum(*places[0]).to_enu(places)[:, :2] @ (1, 1j)
        stamps_ns = np.array([fix.stamp_ns for fix in seconds.values()])
        steps = np.diff(track) / (np.diff(stamps_ns) / SECOND_NS)
        fast = (abs(steps) > MIN_COURSE_SPEED) & (np.diff(stamps_ns) < 2 * SECOND_NS)
        # A jump of the fixes, as after a cold start, is no bend of the track.
        both = (
            fast[1:]
            & fast[:-1]
            & (abs(np.diff(abs(steps))) < MAX_SPEED_CHANGE)
            & (abs(np.diff(steps)) < 3 * MAX_SPEED_CHANGE)
        )
        bends = np.angle(steps[1:] * steps[:-1].conj())[both]
        if len(bends) < 5:
            return False
        readings = imu.at(stamps_ns[1:-1][both] // STEP_NS)
        up = readings[:, 3:].mean(axis=0)
        turns = readings[:, :3] @ up / (np.linalg.norm(up) + 1e-9)
        agreement = bends @ turns / (np.linalg.norm(bends) * np.linalg.norm(turns) + 1e-12)
        return bool(abs(turns).sum() > MIN_COURSE_CHANGE and agreement < -0.5)


def _scatter_over_sigma(fixes: list[GnssFix]) -> float:
    """By third differences of the track, in which a vehicle's own motion hardly shows if the fixes come fast."""
    places = np.nan_to_num(np.array([fix.place for fix in fixes]))
    sigmas_m = np.array([fix.sigma_m[0] for fix in fixes])
    if len(fixes) < MIN_FIXES or not (sigmas_m > 0).all():
        return 0.0
    period_s = np.median(np.diff([fix.stamp_ns for fix in fixes])) / SECOND_NS
    white_m = abs(np.diff(Datum(*places[0]).to_enu(places)[:, :2], 3, axis=0)) / (0.6745 * np.sqrt(20))
    return float(np.median(white_m / (sigmas_m[3:, None] + MAX_JERK * period_s**3)))
