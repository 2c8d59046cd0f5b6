"""Small errors of a stereo rig's lenses, and its rolling shutter, as corrections of rectified measurements.

A measurement is (x, y, d): rectified normalised coordinates and disparity. The optics are six numbers, named below.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from vio_node.geometry.arrays import Array, homogeneous, inverse_2x2, transposed
from vio_node.geometry.cameras import LENS_KERNEL, Camera
from vio_node.geometry.pose import Pose
from vio_node.geometry.rig import Rig
from vio_node.geometry.rotations import IDENTITY, exp, skew
from vio_node.kernels import doubles

FOCAL = 0  # both true focal lengths over the given ones, minus 1
CENTRE = slice(1, 3)  # both true principal points minus the given ones, in focal lengths
DISPARITY_OFFSET = 3  # what every measured disparity lacks
BASELINE = 4  # the true baseline over the given one, minus 1
READOUT = 5  # seconds from the first row's exposure to the last's; a stamp is the middle row's
LENS = slice(0, 3)
OPTICS_SIZE = 6

_NUDGE = 1e-6
_NUDGES = np.array([[0.0, 0.0], [_NUDGE, 0.0], [0.0, _NUDGE]])


@dataclass(frozen=True)
class ShutterMotion:
    """How the rectified camera moves while its rows are read, in its own axes."""

    velocity: Array  # m/s
    turn_rate: Array  # rad/s
    turn_acceleration: Array  # rad/s²
    earlier_turn: Array | None = None  # rad: from the frame's time to the middle row's, where a head has a delay


STILL_SHUTTER = ShutterMotion(np.zeros(3), np.zeros(3), np.zeros(3))


@dataclass(frozen=True)
class Imaging:
    """How one frame's images differ from those of the given calibration with a global shutter."""

    optics: Array = field(default_factory=lambda: np.zeros(OPTICS_SIZE))
    R_stereo: Array = field(default_factory=lambda: np.eye(3))  # corrects the right camera's rectified rays
    shutter: ShutterMotion = STILL_SHUTTER


@dataclass(frozen=True)
class Corrected:
    """Measurements as a true lens with a global shutter would have made them."""

    measured: Array  # (n, 3)
    by_disparity: Array  # (n, 2): of x and y, since near points move further while the rows are read
    by_optics: Array  # (n, 3, 6): as `Optics.jacobian` gives it


class Optics:
    """The correction for one rig. The left lens stands for both, which is close enough for errors this small."""

    def __init__(self, rig: Rig, baseline_m: float) -> None:
        self._camera = rig.left
        self._R_rectified_camera = doubles(rig.T_imu_rectified.R.T @ rig.T_imu_left.R)
        self._baseline_m = baseline_m

    def correct(self, measured: Array, optics: Array, motion: ShutterMotion, delay_s: float = 0.0) -> Corrected:
        """Correct measurements (n, 3), made `delay_s` after their frame's time. An unknown disparity must be zero."""
        if LENS_KERNEL is not None:
            count = len(measured)
            results = np.empty((count, 3)), np.empty((count, 2)), np.empty((count, 3, OPTICS_SIZE))
            delay = (IDENTITY, 0.0) if motion.earlier_turn is None else (exp(motion.earlier_turn), delay_s)
            LENS_KERNEL("correct", *self._packed(motion), doubles(measured), doubles(optics), *delay, *results)
            return Corrected(*results)
        by_lens, row_shares = self._by_lens(measured)
        points = measured + by_lens @ optics[LENS]
        points[:, 2] = (points[:, 2] + optics[DISPARITY_OFFSET]) / (1 + optics[BASELINE])
        delays_s = optics[READOUT] * row_shares[:, None]
        rays = homogeneous(points[:, :2]) + delays_s * self._ray_rates(points, delays_s / 2, motion)
        if motion.earlier_turn is not None:
            rays = rays @ exp(motion.earlier_turn).T + delay_s * points[:, 2:] * (motion.velocity / self._baseline_m)
            delays_s = delays_s + delay_s
        points[:, :2] = rays[:, :2]
        points /= rays[:, 2:]
        per_disparity = motion.velocity / self._baseline_m
        by_disparity = delays_s * (per_disparity[:2] - points[:, :2] * per_disparity[2])
        return Corrected(points, by_disparity, self._jacobian(points, by_lens, row_shares, motion))

    def jacobian(self, points: Array, motion: ShutterMotion) -> Array:
        """The derivative (n, 3, 6) of corrected measurements (n, 3) by the optics, to first order."""
        if LENS_KERNEL is not None:
            jacobian = np.empty((len(points), 3, OPTICS_SIZE))
            LENS_KERNEL("by_optics", *self._packed(motion), doubles(points), jacobian)
            return jacobian
        by_lens, row_shares = self._by_lens(points)
        return self._jacobian(points, by_lens, row_shares, motion)

    def _packed(self, motion: ShutterMotion) -> tuple[Array, Array, Array]:
        """The camera, its rotation and its motion, as lenses.c takes them."""
        rates = np.concatenate([motion.velocity / self._baseline_m, motion.turn_rate, motion.turn_acceleration])
        return self._camera.packed, self._R_rectified_camera, rates

    def _jacobian(self, points: Array, by_lens: Array, row_shares: Array, motion: ShutterMotion) -> Array:
        jacobian = np.zeros((len(points), 3, OPTICS_SIZE))
        jacobian[..., LENS] = by_lens
        jacobian[:, 2, DISPARITY_OFFSET] = 1.0
        jacobian[:, 2, BASELINE] = -points[:, 2]
        jacobian[..., READOUT] = self.by_delay(points, motion) * row_shares[:, None]
        return jacobian

    def by_delay(self, points: Array, motion: ShutterMotion) -> Array:
        """The derivative (n, 3) of corrected measurements (n, 3) by the time at which they were made."""
        rates = self._ray_rates(points, np.zeros(1), motion)
        jacobian = -points * rates[:, 2:]
        jacobian[:, :2] += rates[:, :2]
        return jacobian

    def _by_lens(self, points: Array) -> tuple[Array, Array]:
        """The derivative (n, 3, 3) by the lens, and each point's row as a share of the height, from the middle."""
        camera = self._camera
        in_both = np.stack([points[:, :2], points[:, :2]])
        in_both[1, :, 0] -= points[:, 2]
        pixels = camera.project(homogeneous(in_both[:, :, None] + _NUDGES) @ self._R_rectified_camera)
        by_pixel = inverse_2x2(transposed(pixels[:, :, 1:] - pixels[:, :, :1]) / -_NUDGE)
        pixel_by_lens = np.empty((2, len(points), 2, 3))
        pixel_by_lens[..., FOCAL] = pixels[:, :, 0] - (camera.cx, camera.cy)
        pixel_by_lens[..., CENTRE] = np.diag([camera.fx, camera.fy])
        left, right = by_pixel @ pixel_by_lens
        row_shares = (pixels[0, :, 0, 1] - (camera.height - 1) / 2) / camera.height
        return np.concatenate([left, left[:, :1] - right[:, :1]], axis=1), row_shares

    def _ray_rates(self, points: Array, after_s: Array, motion: ShutterMotion) -> Array:
        """How fast (n, 3) the ray to each point, scaled to depth 1, must be moved to undo the camera's motion."""
        rays = homogeneous(points[:, :2])
        turning = rays @ skew(motion.turn_rate).T + after_s * (rays @ skew(motion.turn_acceleration).T)
        return turning + points[:, 2:] * (motion.velocity / self._baseline_m)


def with_optics(rig: Rig, optics: Array) -> Rig:
    """The rig that needs no correction of its lenses, and has the readout time."""
    left = _with_lens(rig.left, optics, np.zeros(2))
    if not rig.is_stereo:
        return replace(rig, left=left, right=left, readout_s=float(optics[READOUT]))
    if rig.has_depth:
        return replace(rig, left=left, readout_s=float(optics[READOUT])).with_depth()
    baseline = rig.T_imu_right.t - rig.T_imu_left.t
    along_baseline = (baseline @ rig.T_imu_right.R)[:2] / rig.baseline_m
    return replace(
        rig,
        left=left,
        right=_with_lens(rig.right, optics, optics[DISPARITY_OFFSET] * along_baseline),
        T_imu_right=Pose(rig.T_imu_right.R, rig.T_imu_right.t + optics[BASELINE] * baseline),
        readout_s=float(optics[READOUT]),
    )


def _with_lens(camera: Camera, optics: Array, own_shift: Array) -> Camera:
    shift_x, shift_y = (optics[CENTRE] + own_shift).tolist()
    zoom = 1 + float(optics[FOCAL])
    return replace(
        camera,
        fx=camera.fx * zoom,
        fy=camera.fy * zoom,
        cx=camera.cx + camera.fx * shift_x,
        cy=camera.cy + camera.fy * shift_y,
    )
