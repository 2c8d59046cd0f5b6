"""Tests the stereo calibration against matches that were found without it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import cv2
import numpy as np

from vio_node.diagnosis.finding import Finding
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array
from vio_node.geometry.pose import Pose
from vio_node.geometry.rig import Rig
from vio_node.tracking.frames import Frame, SizeMismatch

PAIRS_NEEDED = 3
MIN_MATCHES = 20
MATCHING_WIDTH = 800
# Median epipolar error at that width. Published calibrations leave up to 1 px, and the filter mends that much.
MAX_ERROR_PX = 2.0
MAX_BASELINE_M = 2.5
INVERTED_FIX = (
    "Kalibr's T_cam_imu takes IMU points into the camera; EuRoC's T_BS, T_imu_cam and body_T_cam0 go the other way"
)
OPTICAL_FIX = (
    "name an optical frame (z forward, x right, y down) in CameraInfo: a child of the camera's link, "
    "turned by rpy -1.5708 0 -1.5708"
)
FLIPPED_FIX = "switch the driver's flip off, or calibrate with it on"


def check_baseline(rig: Rig) -> list[Finding]:
    """A finding if the baseline is too long to be in metres."""
    if rig.baseline_m < MAX_BASELINE_M:
        return []
    unit, factor = ("millimetres", 1e3) if rig.baseline_m > 30 else ("centimetres", 1e2)
    evidence = f"The baseline is {rig.baseline_m:.4g} m, so it seems to be in {unit}."
    return [Finding("baseline-units", evidence, f"give translations in metres: {rig.baseline_m / factor:.4f}")]


def check_resolution(mismatch: SizeMismatch | None, rig: Rig) -> list[Finding]:
    """A finding if an image, or the principal point, shows that the calibration is for another resolution."""
    if mismatch is not None:
        height, width = mismatch.shape
        camera = mismatch.camera
        fix = "calibrate at the resolution in use"
        scale = width / camera.width
        if abs(height - scale * camera.height) < 1:
            values = scale * np.array([camera.fx, camera.fy, camera.cx + 0.5, camera.cy + 0.5]) - (0, 0, 0.5, 0.5)
            fix += f"; if the image is only scaled, its intrinsics are {values.round(2).tolist()}"
        elif (width, height) == (2 * camera.width, camera.height):
            fix = (
                "if both views are side by side, give the same topic for --left and --right; in a folder, --right cam0"
            )
        return [Finding("calibration-resolution", f"{mismatch.sentence.capitalize()}, another resolution.", fix)]
    # A file whose size was edited but whose intrinsics were not.
    camera = rig.left
    if max(abs(camera.cx / camera.width - 0.5), abs(camera.cy / camera.height - 0.5)) > 0.15:
        evidence = (
            f"The principal point ({camera.cx:.0f}, "
            f"{camera.cy:.0f}) is far from the middle of the {camera.width}x{camera.height} "
            f"image: the intrinsics seem to be for another resolution, near {2 * camera.cx:.0f}x{2 * camera.cy:.0f}."
        )
        return [Finding("calibration-resolution", evidence, "scale the intrinsics with the image, or calibrate again")]
    return []


def free_matches(frame: Frame) -> Array:
    """Pixels (n, 2, 2) in the left and the right image, by optical flow there and back."""
    images = [frame.left, frame.right]
    scale = 1
    while images[0].shape[1] > MATCHING_WIDTH:
        images = [cv2.pyrDown(image) for image in images]
        scale = 2 * scale
    left, right = (cv2.equalizeHist(image) for image in images)
    corners = cv2.goodFeaturesToTrack(cv2.pyrDown(images[0]), 80, 0.02, 10)
    if corners is None or left.shape != right.shape:
        return np.empty((0, 2, 2))
    start = 2 * corners
    there, found, _ = cv2.calcOpticalFlowPyrLK(left, right, start, start.copy(), winSize=(17, 17), maxLevel=4)
    back, returned, error = cv2.calcOpticalFlowPyrLK(right, left, there, there.copy(), winSize=(17, 17), maxLevel=4)
    good = np.logical_and(found, returned) & (np.linalg.norm(back - start, axis=2) < 0.5) & (error < 25)
    return scale * np.concatenate([start, there], axis=1)[good[:, 0]].astype(float)


@dataclass(frozen=True)
class Verdict:
    """What the matches say of the stereo calibration."""

    findings: list[Finding]
    fitting_rig: Rig | None  # one that does fit them, if any was found
    swapped: bool = False  # the images must be exchanged for that rig


def judge(matches: Array, rig: Rig) -> Verdict:
    """Test a rig against matches from `free_matches`. If it fails, try the usual mistakes to name the cause."""
    error_px, behind = _misfit(matches, rig)
    if error_px < MAX_ERROR_PX and behind < 0.5:
        return Verdict([], rig)
    seen = (
        f"{len(matches)} stereo matches lie {error_px:.1f} px off their epipolar lines, "
        f"{behind:.0%} of them behind the cameras"
    )
    if verdict := _best_mistake(matches, rig, seen):
        return verdict

    fix = "calibrate the stereo pair again"
    beside = rig.T_imu_left @ Pose(np.eye(3), np.array([rig.baseline_m, 0, 0]))
    for start in (rig, replace(rig, T_imu_right=beside)):
        mended = _realigned(matches, _realigned(matches, start))
        if _misfit(matches, mended)[0] < MAX_ERROR_PX:
            turn = np.degrees(rotations.log(rig.T_imu_right.R.T @ mended.T_imu_right.R)).round(2).tolist()
            fix += f"; turning the right camera by {turn}° about its own axes fits the rows"
            return Verdict([Finding("stereo-calibration", f"The stereo calibration is poor: {seen}.", fix)], mended)
    return Verdict([Finding("stereo-calibration", f"The stereo calibration is poor: {seen}.", fix)], None)


@dataclass(frozen=True)
class _Mistake:
    """A usual mistake, and the rig and the matches as they would be without it."""

    code: str
    cause: str
    fix: str
    rig: Rig
    swapped: bool = False
    flipped: bool = False

    def misfit(self, matches: Array) -> float:
        if self.flipped:
            matches = (self.rig.left.width - 1, self.rig.left.height - 1) - matches
        error_px, behind = _misfit(matches[:, ::-1] if self.swapped else matches, self.rig)
        return error_px if behind < 0.2 else np.inf


def _usual_mistakes(rig: Rig) -> list[_Mistake]:
    inverted = replace(rig, T_imu_left=rig.T_imu_left.inverse(), T_imu_right=rig.T_imu_right.inverse())
    turn = Pose(rotations.OPTICAL, np.zeros(3))
    optical = replace(rig, T_imu_left=rig.T_imu_left @ turn, T_imu_right=rig.T_imu_right @ turn)
    exchange = "exchange the two image topics; or, if P[0,3] of the right CameraInfo is positive, negate it"
    return [
        _Mistake("left-right-swapped", "left and right swapped", exchange, rig, swapped=True),
        _Mistake("extrinsics-inverted", "the inverse of the camera-IMU transforms", INVERTED_FIX, inverted),
        _Mistake("frame-not-optical", "the cameras' frames turned into optical ones", OPTICAL_FIX, optical),
        _Mistake("images-flipped", "both images flipped by 180°", FLIPPED_FIX, rig, flipped=True),
        _Mistake("images-flipped", "both images flipped by 180° and exchanged", FLIPPED_FIX, rig, True, True),
    ]


def _best_mistake(matches: Array, rig: Rig, seen: str) -> Verdict | None:
    """The mistake that fits best. A pair is nearly symmetric, so others may fit about as well, and are named too."""
    ranked = sorted(((mistake.misfit(matches), mistake) for mistake in _usual_mistakes(rig)), key=lambda fit: fit[0])
    best_px, best = ranked[0]
    if best_px >= MAX_ERROR_PX:
        return None
    evidence = f"{seen}. With {best.cause} they fit to {best_px:.1f} px."
    fix = best.fix
    for other_px, other in ranked[1:]:
        if other_px < min(1.5 * best_px + 0.2, MAX_ERROR_PX):
            evidence += f" With {other.cause} they fit about as well."
            fix += f". Or else: {other.fix}"
    # The probe cannot turn images back.
    return Verdict([Finding(best.code, evidence, fix)], None if best.flipped else best.rig, best.swapped)


def _rectified(matches: Array, rig: Rig) -> tuple[Array, Array]:
    R = rig.T_imu_rectified.R
    left = rig.left.unproject(matches[:, 0]) @ rig.T_imu_left.R.T @ R
    right = rig.right.unproject(matches[:, 1]) @ rig.T_imu_right.R.T @ R
    usable = (left[:, 2] > 0.5) & (right[:, 2] > 0.5)
    return left[usable, :2] / left[usable, 2:], right[usable, :2] / right[usable, 2:]


def _misfit(matches: Array, rig: Rig) -> tuple[float, float]:
    """The median epipolar error in pixels, and the share of clearly negative disparities."""
    with np.errstate(all="ignore"):
        left, right = _rectified(matches, rig)
    if len(left) < MIN_MATCHES // 2:
        return np.inf, 0.0
    focal_px = 1e3 * (rig.left.project(np.array([1e-3, 0.0, 1.0]))[0] - rig.left.cx)
    parallax = (left - right) * focal_px * min(MATCHING_WIDTH / rig.left.width, 1)
    return float(np.median(abs(parallax[:, 1]))), float(np.mean(parallax[:, 0] < -2))


def _realigned(matches: Array, rig: Rig) -> Rig:
    """With the right camera turned about the baseline and the optical axis so that matches share their rows."""
    left, right = _rectified(matches, rig)
    A = np.column_stack([-1 - right[:, 1] ** 2, right[:, 0]])
    errors = left[:, 1] - right[:, 1]
    weights = np.ones(len(A))
    turn = np.zeros(2)
    for _ in range(10):
        turn = np.linalg.solve((A.T * weights) @ A + 1e-9 * np.eye(2), (A.T * weights) @ errors)
        weights = 1 / (abs(errors - A @ turn) + 1e-3)
    R = rotations.exp(rig.T_imu_rectified.R @ (turn[0], 0.0, turn[1]))
    return replace(rig, T_imu_right=Pose(R @ rig.T_imu_right.R, rig.T_imu_right.t))
