"""What only a whole run gives away."""

from __future__ import annotations

import numpy as np

from vio_node.diagnosis.finding import Finding, distinct, note
from vio_node.diagnosis.health import HealthLog
from vio_node.diagnosis.stereo import INVERTED_FIX
from vio_node.estimators.interface import Estimate
from vio_node.geometry import rotations
from vio_node.geometry.pose import Pose
from vio_node.geometry.rig import ImuRig, Rig
from vio_node.inertial.samples import SECOND_NS
from vio_node.settings import Settings

# A smaller turn may also come from an uneven stamp or a mover, so it is only a note.
SURE_KNOCK_RAD = np.radians(0.5)
MIN_FRAMES = 10
# An inverse that moves the camera less than this is mended unnoticed.
MIN_INVERTED_SHIFT_M = 0.04


class OutcomeChecks:
    """Follows a run's estimates."""

    def __init__(self, rig: ImuRig, settings: Settings) -> None:
        self.health = HealthLog()
        self._rig = rig
        self._mono = settings.topics.mono
        self._noticed: list[Finding] = []
        self._last: Estimate | None = None

    def add(self, estimate: Estimate) -> None:
        """Take the next estimate."""
        self._noticed = distinct([*self._noticed, *check_estimate(estimate)])
        self.health.add(estimate)
        self._last = estimate

    def findings(self, frames: int, poses: int) -> list[Finding]:
        """All that has been found in a run in which so many frames gave so many poses."""
        # One camera needs its first seconds to start.
        found = [] if self._mono else check_coverage(frames, poses, "gave no pose")
        if self._last is not None and isinstance(self._rig, Rig):
            found += check_lever_arm(self._rig.T_imu_rectified, self._last.calibration.T_imu_rectified)
        return found + self._noticed + self.health.findings()


def check_coverage(frames: int, used: int, what: str) -> list[Finding]:
    """A finding if under half of a recording's frames were `used`. `what` says what happened to the others."""
    if frames < MIN_FRAMES or 2 * used >= frames:
        return []
    fix = "see the other findings and the notes; check that both cameras and the IMU run throughout, on one clock"
    return [Finding("frames-lost", f"{frames - used} of {frames} frames {what}.", fix)]


def check_lever_arm(given: Pose, refined: Pose) -> list[Finding]:
    """A half turn is its own inverse, so an inverted T_imu_camera of that kind shows only in the camera's position."""
    to_inverse = given.inverse().t - given.t
    if rotations.angle_deg(given.R @ given.R) > 20 or np.linalg.norm(to_inverse) < MIN_INVERTED_SHIFT_M:
        return []
    if np.linalg.norm(refined.t - given.t - to_inverse) > 0.4 * np.linalg.norm(to_inverse):
        return []
    evidence = (
        f"The camera was found at {refined.t.round(3).tolist()} m on the IMU, not at {given.t.round(3).tolist()}: "
        "that is where the inverse of the given transform has it."
    )
    return [Finding("extrinsics-inverted", evidence, INVERTED_FIX)]


def check_estimate(estimate: Estimate) -> list[Finding]:
    """What the filter has noticed at this estimate."""
    return [*_check_knock(estimate), *_check_ride(estimate)]


def _check_ride(estimate: Estimate) -> list[Finding]:
    if not estimate.riding:
        return []
    evidence = (
        f"At {estimate.frame_ns / SECOND_NS:.1f} s the floor moved, as in a lift or on a ferry: the IMU felt what the "
        "other sensors did not see. The height follows the IMU, and the covariance has grown."
    )
    return [note("floor-moves", evidence)]


def _check_knock(estimate: Estimate) -> list[Finding]:
    if not estimate.knock_rad:
        return []
    evidence = (
        f"At {estimate.frame_ns / SECOND_NS:.3f} s a camera turned by {np.degrees(estimate.knock_rad):.1f}° on the "
        "IMU, as after a knock. Its rotation is being calibrated again."
    )
    is_sure = bool(estimate.knock_rad > SURE_KNOCK_RAD)
    return [Finding("camera-knocked", evidence, "tighten its mounting, and calibrate the rig again", is_sure)]
