"""From corners and IMU samples to a rig, or to the reason why there is none."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from vio_node.calibration import rotation
from vio_node.calibration.alignment import BOARD_SIZE, CAMERAS, FAR, Run, align, first_sigmas, second_sigmas, start_of
from vio_node.calibration.corners import views_of
from vio_node.calibration.intrinsics import fit_camera
from vio_node.calibration.poses import Shot, rms_px, shots_of
from vio_node.calibration.targets import Target
from vio_node.errors import InputError
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array
from vio_node.geometry.cameras import Camera
from vio_node.geometry.chi2 import chi2_gate
from vio_node.geometry.pose import Pose
from vio_node.geometry.rig import ImuNoise, Rig
from vio_node.inertial.integration import ProcessNoise
from vio_node.inertial.samples import SECOND_NS, ImuSamples
from vio_node.settings import ImuSettings

MIN_VIEWS = 30
MAX_RMS_PX = 1.5
_MEDIAN_CHI2 = chi2_gate(6, 0.5)
SIZE_SIGMA = 0.3
MAX_SIZE_ERROR = 0.03
MAX_SIGMA_M = 0.01
MAX_SIGMA_DEG = 0.5
# A rig in the hand has no rotors.
HAND_HELD = ImuSettings(gyro_roughness=0.15, accel_roughness=0.15)


@dataclass(frozen=True)
class Given:
    """What is known beforehand. Each camera needs a lens or a size; the first one's pose is only a guess."""

    cameras: dict[int, Camera] = field(default_factory=dict)
    sizes: dict[int, tuple[int, int]] = field(default_factory=dict)
    T_imu_left: Pose | None = None
    noise: ImuNoise = ImuNoise()


@dataclass(frozen=True)
class Calibrated:
    """A calibration's result. `size` is the target's as the IMU measures it, over the stated one, and its σ."""

    rig: Rig
    run: Run
    shots: list[Shot]
    first_stage_s: float
    size: tuple[float, float]


def calibrate(target: Target, corners: Array, imu: ImuSamples, given: Given) -> Calibrated:
    """Calibrate from CORNER rows and the IMU's samples. Raises InputError, with advice, if they do not suffice."""
    cameras, each = _shots(target, corners, imu, given)
    rotation.check_swing(each[0])
    turns = rotation.Turns.of(each[0], int(imu.stamps_ns[0]))
    if len(turns.vectors) < MIN_VIEWS // 2:
        raise InputError(
            f"the target's views are over {rotation.MAX_SPAN_S:g} s apart; record 5 images a second or more"
        )
    offset_s, R = rotation.first_guess(turns, imu)
    guess = given.T_imu_left or Pose(R, np.zeros(3))
    # A guess that the turns flatly contradict is no guess.
    guess = guess if rotations.angle_deg(guess.R @ R.T) < 60 else Pose(R, np.zeros(3))
    R, sure_s = rotation.refine(turns, imu, offset_s, guess.R)
    mounts = tuple(Pose(R, guess.t) @ _between(each[0], shots) for shots in each)
    first_ns, last_ns = imu.stamps_ns[[0, -1]] - round(offset_s * SECOND_NS)
    shots = sorted((s for shots in each for s in shots if first_ns < s.stamp_ns < last_ns), key=lambda s: s.stamp_ns)
    noise = ProcessNoise.of(given.noise, HAND_HELD)
    try:
        first = align(shots, imu, noise, start_of(shots, imu, offset_s, mounts), first_sigmas(len(mounts), SIZE_SIGMA))
        size = first.result.size, float(np.sqrt(first.covariance[BOARD_SIZE, BOARD_SIZE]))
        _check_size(target, *size)
        # Real lenses and boards leave errors in a view's pose that its own corners do not reveal, but the IMU does.
        excess = max(float(np.median(first.history["chi2"])) / _MEDIAN_CHI2, 1.0)
        shots = [replace(shot, covariance=excess * shot.covariance) for shot in shots]
        run = align(shots, imu, noise, replace(first.result, size=1.0), second_sigmas(first, excess))
    except np.linalg.LinAlgError as error:
        raise InputError("the filter broke down; run `vio doctor` on the IMU") from error
    _check_result(run)
    poses = run.result.T_imu_cameras
    scale = run.result.state.scale
    rig = Rig(
        cameras[0],
        cameras[-1],
        poses[0],
        poses[-1],
        time_offset_s=float(run.result.time_offset_s),
        imu_noise=given.noise,
        imu_scale=scale,
    )
    return Calibrated(rig, run, shots, sure_s - turns.spans_s[0, 0], size)


def _shots(target: Target, corners: Array, imu: ImuSamples, given: Given) -> tuple[list[Camera], list[list[Shot]]]:
    views = views_of(corners)
    cameras = []
    shots = []
    for side in range(1 + max([0, *given.sizes, *np.unique(corners["camera"])])):
        own = [view for view in views if view["camera"][0] == side]
        if len(own) < MIN_VIEWS:
            found = f"was found in only {len(own)} images of cam{side}" if own else f"was not found in cam{side}"
            raise InputError(f"the {target.kind} target {found}; check its file, and keep it sharp and large in view")
        camera = given.cameras.get(side) or fit_camera(own, given.sizes[side])
        if side in given.sizes and (difference := camera.size_mismatch(given.sizes[side][::-1])):
            raise InputError(f"cam{side}'s image {difference}")
        cameras.append(camera)
        shots.append(shots_of(own, camera))
        if len(shots[-1]) < MIN_VIEWS or (rms := rms_px(shots[-1])) > MAX_RMS_PX * max(camera.width / 1000, 1):
            misfit = f"by {rms:.1f} px" if len(shots[-1]) >= MIN_VIEWS else "altogether"
            causes = "the target's size, rows, columns or spacing"
            if side in given.cameras:
                causes += ", or the given lens"
            raise InputError(f"cam{side}'s corners miss the target {misfit}; check {causes}")
    if not 8 < (force := float(np.median(np.linalg.norm(imu.readings[:, 3:], axis=1)))) < 12:
        raise InputError(f"the accelerometer reads {force:.3g} where gravity gives 9.81; it must be in m/s²")
    return cameras, shots


def _between(left: list[Shot], other: list[Shot]) -> Pose:
    """T_left_other, from the moments at which both saw the board."""
    poses = {shot.stamp_ns: shot.T_board_camera.inverse() for shot in left}
    pairs = [(poses[shot.stamp_ns] @ shot.T_board_camera).matrix() for shot in other if shot.stamp_ns in poses]
    if not pairs:
        raise InputError("the two cameras never saw the target under the same stamp")
    middle = np.median(pairs, axis=0)
    return Pose(rotations.nearest(middle[:3, :3]), middle[:3, 3])


def _check_size(target: Target, size: float, sigma: float) -> None:
    if abs(size - 1) > max(MAX_SIZE_ERROR, 5 * sigma):
        raise InputError(
            f"the target has the wrong size: by the IMU its {target.size_key} is about {size * target.size_m:.3g} m, "
            f"not {target.size_m:g}; measure the print, and correct the target file"
        )


def _check_result(run: Run) -> None:
    if np.mean(run.history["chi2"] > FAR) > 0.3:
        raise InputError(
            "camera and IMU disagree on the motion; keep the target still, and run `vio doctor` on the IMU"
        )
    R = run.result.T_imu_cameras[0].R
    for first, limit, advice in (
        (CAMERAS, MAX_SIGMA_M, "position along"),
        (CAMERAS + 3, np.radians(MAX_SIGMA_DEG), "rotation about"),
    ):
        sigmas = np.sqrt((R.T @ run.covariance[first : first + 3, first : first + 3] @ R).diagonal())
        if sigmas.max() > limit:
            others = " and ".join(axis for k, axis in enumerate(rotation.AXES) if k != sigmas.argmax())
            worst = "xyz"[sigmas.argmax()]
            raise InputError(
                f"the motion leaves the camera's {advice} its {worst} axis open; "
                f"turn it more briskly about {others}, and move it to and fro along all three"
            )
