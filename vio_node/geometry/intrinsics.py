"""Small errors of a stereo rig's lenses, and its rolling shutter, as corrections of rectified measurements.

A measurement is (x, y, d): rectified normalised coordinates and disparity. The intrinsics are seven numbers, named
below.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from vio_node.geometry.arrays import Array, apply, homogeneous, inverse_2x2, transposed
from vio_node.geometry.cameras import LENS_KERNEL, Camera
from vio_node.geometry.pose import Pose
from vio_node.geometry.rectification import MAX_ANGLE_RAD
from vio_node.geometry.rig import Rig
from vio_node.geometry.rotations import IDENTITY, exp, skew
from vio_node.kernels import doubles

FOCAL = 0  # both true focal lengths over the given ones, minus 1
CENTRE = slice(1, 3)  # both true principal points minus the given ones, in focal lengths
DISPARITY_OFFSET = 3  # the right principal point's own error along the baseline, which every disparity lacks
BASELINE = 4  # the true baseline over the given one, minus 1
READOUT = 5  # seconds from the first row's exposure to the last's; a stamp is the middle row's
RADIAL = 6  # both lenses' true first coefficient of radial distortion, minus the given one
INTRINSICS_SIZE = 7
LENS = np.r_[FOCAL, CENTRE, RADIAL]  # what both lenses share

NEWTON_STEPS = 2  # as in lenses.c
_NUDGE = 1e-6
_NUDGES = np.array([[0.0, 0.0], [_NUDGE, 0.0], [0.0, _NUDGE]])
# Measurements spread over a usual view, at a usual disparity.
_SAMPLE_POINTS = np.array([(x, y, 0.02) for x in np.linspace(-0.7, 0.7, 7) for y in np.linspace(-0.5, 0.5, 5)])


@dataclass(frozen=True)
class ShutterMotion:
    """How the rectified camera moves while its rows are read, in its own axes."""

    velocity: Array  # m/s
    turn_rate: Array  # rad/s
    turn_acceleration: Array  # rad/s²
    earlier_turn: Array | None = None  # rad: from the frame's time to the middle row's, where a camera has a delay


STILL_SHUTTER = ShutterMotion(np.zeros(3), np.zeros(3), np.zeros(3))


@dataclass(frozen=True)
class Imaging:
    """How one frame's images differ from those of the given calibration with a global shutter."""

    intrinsics: Array = field(default_factory=lambda: np.zeros(INTRINSICS_SIZE))
    R_stereo: Array = field(default_factory=lambda: np.eye(3))  # corrects the right camera's rectified rays
    shutter: ShutterMotion = STILL_SHUTTER


@dataclass(frozen=True)
class Corrected:
    """Measurements as a true lens with a global shutter would have made them."""

    measured: Array  # (n, 3)
    by_disparity: Array  # (n, 2): of x and y, since near points move further while the rows are read
    by_intrinsics: Array  # (n, 3, 7): as `IntrinsicsCorrection.jacobian` gives it


class IntrinsicsCorrection:
    """The correction for one rig. The left lens stands for both, which is close enough for errors this small."""

    def __init__(self, rig: Rig, baseline_m: float) -> None:
        self._camera = rig.left
        self._more_distorted = rig.left.with_radial_change(_NUDGE)
        self._R_rectified_camera = doubles(rig.T_imu_rectified.R.T @ rig.T_imu_left.R)
        self._along_baseline = self._R_rectified_camera[0, :2]
        self._baseline_m = baseline_m
        # A depth is sensed by other means, so the lens has no part in it.
        self._has_depth = rig.has_depth
        corners = np.array([(u, v) for u in (0.0, rig.left.width) for v in (0.0, rig.left.height)])
        rays = rig.left.unproject(corners) @ self._R_rectified_camera.T
        # No feature lies further from the axis than this, in rectified coordinates.
        self._reach = float(np.tan(np.fmin(np.arccos(rays[:, 2]), MAX_ANGLE_RAD).max()))

    def correct(self, measured: Array, intrinsics: Array, motion: ShutterMotion, delay_s: float = 0.0) -> Corrected:
        """Correct measurements (n, 3), made `delay_s` after their frame's time. An unknown disparity must be zero."""
        if LENS_KERNEL is not None:
            count = len(measured)
            results = np.empty((count, 3)), np.empty((count, 2)), np.empty((count, 3, INTRINSICS_SIZE))
            delay = (IDENTITY, 0.0) if motion.earlier_turn is None else (exp(motion.earlier_turn), delay_s)
            LENS_KERNEL("correct", *self._packed(motion), doubles(measured), doubles(intrinsics), *delay, *results)
            return Corrected(*results)
        by_lenses, row_shares = self._by_lenses(measured)
        points = self._through_true_lenses(measured, intrinsics)
        points[:, 2] /= 1 + intrinsics[BASELINE]
        delays_s = intrinsics[READOUT] * row_shares[:, None]
        rays = homogeneous(points[:, :2]) + delays_s * self._ray_rates(points, delays_s / 2, motion)
        if motion.earlier_turn is not None:
            rays = rays @ exp(motion.earlier_turn).T + delay_s * points[:, 2:] * (motion.velocity / self._baseline_m)
            delays_s = delays_s + delay_s
        points[:, :2] = rays[:, :2]
        points /= rays[:, 2:]
        per_disparity = motion.velocity / self._baseline_m
        by_disparity = delays_s * (per_disparity[:2] - points[:, :2] * per_disparity[2])
        return Corrected(points, by_disparity, self._jacobian(points, by_lenses, row_shares, motion))

    def jacobian(self, points: Array, motion: ShutterMotion) -> Array:
        """The derivative (n, 3, 7) of corrected measurements (n, 3) by the intrinsics, to first order.

        Outside the view it is that at the view's edge, since a lens's polynomial grows there without bound.
        """
        points = points.clip(-self._reach, self._reach)
        if LENS_KERNEL is not None:
            jacobian = np.empty((len(points), 3, INTRINSICS_SIZE))
            LENS_KERNEL("by_optics", *self._packed(motion), doubles(points), jacobian)
            return jacobian
        by_lenses, row_shares = self._by_lenses(points)
        return self._jacobian(points, by_lenses, row_shares, motion)

    @cached_property
    def as_linear_maps(self) -> Array:
        """For each of the intrinsics, the linear map of the camera's space that moves points most nearly as it does.

        A longer focal length stretches the world along the optical axis, a shifted principal point shears it, and a
        longer baseline enlarges it. Entry [i, j, k] is the derivative of coordinate i, by coordinate j and by k.
        """
        rays = homogeneous(_SAMPLE_POINTS[:, :2])
        by_position = np.diag([1.0, 1.0, 0.0]) - _SAMPLE_POINTS[..., None] * IDENTITY[2]
        by_map = (by_position[..., None] * rays[:, None, None]).reshape(-1, 9)
        by_intrinsics = self.jacobian(_SAMPLE_POINTS, STILL_SHUTTER).reshape(-1, INTRINSICS_SIZE)
        # What that offset does to a depth depends on the depth.
        by_intrinsics[:, DISPARITY_OFFSET] = 0.0
        return np.linalg.lstsq(by_map, by_intrinsics, rcond=None)[0].reshape(3, 3, INTRINSICS_SIZE)

    def _packed(self, motion: ShutterMotion) -> tuple[Array | float, ...]:
        """The lens and the motion, as lenses.c takes them."""
        rates = np.concatenate([motion.velocity / self._baseline_m, motion.turn_rate, motion.turn_acceleration])
        return self._camera.packed, self._more_distorted.packed, self._R_rectified_camera, self._has_depth, rates

    def _jacobian(self, points: Array, by_lenses: Array, row_shares: Array, motion: ShutterMotion) -> Array:
        jacobian = by_lenses.copy()
        jacobian[:, 2, BASELINE] = -points[:, 2]
        jacobian[..., READOUT] = self.by_delay(points, motion) * row_shares[:, None]
        return jacobian

    def by_delay(self, points: Array, motion: ShutterMotion) -> Array:
        """The derivative (n, 3) of corrected measurements (n, 3) by the time at which they were made."""
        rates = self._ray_rates(points, np.zeros(1), motion)
        jacobian = -points * rates[:, 2:]
        jacobian[:, :2] += rates[:, :2]
        return jacobian

    def _through_true_lenses(self, measured: Array, intrinsics: Array) -> Array:
        """The measurements (n, 3) whose pixels in the corrected lenses are those of these in the given ones."""
        sides = []
        for side, points in enumerate(_in_both_images(measured)):
            true = _with_lens(self._camera, intrinsics, side * intrinsics[DISPARITY_OFFSET] * self._along_baseline)
            pixels, by_pixel = self._linearised(points)
            for _ in range(NEWTON_STEPS):
                points = points + apply(by_pixel, pixels - self._pixels(true, points))
            sides.append(points)
        left, right = sides
        sensed = measured[:, 2] + intrinsics[DISPARITY_OFFSET]
        return np.column_stack([left, sensed if self._has_depth else left[:, 0] - right[:, 0]])

    def _by_lenses(self, measured: Array) -> tuple[Array, Array]:
        """The derivative (n, 3, 7) by the lenses, and each point's row as a share of the height, from the middle."""
        camera = self._camera
        points = _in_both_images(measured)
        pixels, by_pixel = self._linearised(points)
        pixel_by_intrinsics = np.zeros((*pixels.shape, INTRINSICS_SIZE))
        pixel_by_intrinsics[..., FOCAL] = pixels - (camera.cx, camera.cy)
        pixel_by_intrinsics[..., CENTRE] = np.diag([camera.fx, camera.fy])
        pixel_by_intrinsics[1, ..., DISPARITY_OFFSET] = self._along_baseline * (camera.fx, camera.fy)
        pixel_by_intrinsics[..., RADIAL] = (self._pixels(self._more_distorted, points) - pixels) / _NUDGE
        left, right = -by_pixel @ pixel_by_intrinsics
        row_shares = (pixels[0, :, 1] - (camera.height - 1) / 2) / camera.height
        jacobian = np.concatenate([left, left[:, :1] - right[:, :1]], axis=1)
        if self._has_depth:
            jacobian[:, 2] = np.eye(INTRINSICS_SIZE)[DISPARITY_OFFSET]
        return jacobian, row_shares

    def _linearised(self, points: Array) -> tuple[Array, Array]:
        """The pixels of rectified points (…, 2) in the given lens, and the points' derivatives by those."""
        pixels = self._pixels(self._camera, points[..., None, :] + _NUDGES)
        return pixels[..., 0, :], inverse_2x2(transposed(pixels[..., 1:, :] - pixels[..., :1, :]) / _NUDGE)

    def _pixels(self, camera: Camera, points: Array) -> Array:
        return camera.project(homogeneous(points) @ self._R_rectified_camera)

    def _ray_rates(self, points: Array, after_s: Array, motion: ShutterMotion) -> Array:
        """How fast (n, 3) the ray to each point, scaled to depth 1, must be moved to undo the camera's motion."""
        rays = homogeneous(points[:, :2])
        turning = rays @ skew(motion.turn_rate).T + after_s * (rays @ skew(motion.turn_acceleration).T)
        return turning + points[:, 2:] * (motion.velocity / self._baseline_m)


def _in_both_images(measured: Array) -> Array:
    """The rectified points (2, n, 2) of measurements (n, 3), in the left image and in the right one."""
    return np.stack([measured[:, :2], measured[:, :2] - measured[:, 2:] * (1.0, 0.0)])


def with_intrinsics(rig: Rig, intrinsics: Array) -> Rig:
    """The rig that needs no correction of its lenses, and has the readout time."""
    left = _with_lens(rig.left, intrinsics, np.zeros(2))
    if not rig.is_stereo:
        return replace(rig, left=left, right=left, readout_s=float(intrinsics[READOUT]))
    if rig.has_depth:
        return replace(rig, left=left, readout_s=float(intrinsics[READOUT])).with_depth()
    baseline = rig.T_imu_right.t - rig.T_imu_left.t
    along_baseline = (baseline @ rig.T_imu_right.R)[:2] / rig.baseline_m
    return replace(
        rig,
        left=left,
        right=_with_lens(rig.right, intrinsics, intrinsics[DISPARITY_OFFSET] * along_baseline),
        T_imu_right=Pose(rig.T_imu_right.R, rig.T_imu_right.t + intrinsics[BASELINE] * baseline),
        readout_s=float(intrinsics[READOUT]),
    )


def _with_lens(camera: Camera, intrinsics: Array, own_shift: Array) -> Camera:
    shift_x, shift_y = (intrinsics[CENTRE] + own_shift).tolist()
    zoom = 1 + float(intrinsics[FOCAL])
    return replace(
        camera.with_radial_change(float(intrinsics[RADIAL])),
        fx=camera.fx * zoom,
        fy=camera.fy * zoom,
        cx=camera.cx + camera.fx * shift_x,
        cy=camera.cy + camera.fy * shift_y,
    )
