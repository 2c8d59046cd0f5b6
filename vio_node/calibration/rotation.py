"""The first stage: the camera's rotation and the time offset, from the turns that camera and gyro both saw."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vio_node.calibration.poses import Shot
from vio_node.errors import InputError
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array, diagonal_covariance, transposed
from vio_node.inertial.samples import SECOND_NS, ImuSamples

MAX_OFFSET_S = 1.0
MAX_SPAN_S = 0.35
# The rotation's σ at the start and when this stage ends, and that of the gyro's bias in rad/s.
GUESS_SIGMA = np.radians(40.0)
SURE_SIGMA = np.radians(1.0)
BIAS_SIGMA = 0.05
# Of a turn, for the time offset's and the gyro's scale errors, which this stage leaves out.
TURN_ERROR = 0.05
TURN_ITERATIONS = 8
MIN_SWING_DEG = 2.5
MIN_AGREEMENT = 0.8
AXES = ("x (nod it up and down)", "y (pan it left and right)", "z (roll it about its line of sight)")


@dataclass(frozen=True)
class Turns:
    """From each shot of one camera to its next: both times in seconds (n, 2), the turn (n, 3) and its variance."""

    spans_s: Array
    vectors: Array
    variances: Array

    @staticmethod
    def of(shots: list[Shot], origin_ns: int) -> Turns:
        """From one camera's shots, with times counted from `origin_ns`."""
        times = (np.array([shot.stamp_ns for shot in shots]) - origin_ns) / SECOND_NS
        R = np.array([shot.T_board_camera.R for shot in shots])
        variances = np.array([shot.covariance[3:, 3:].trace() for shot in shots])
        near = np.diff(times) < MAX_SPAN_S
        spans = np.column_stack([times[:-1], times[1:]])
        return Turns(
            spans[near], rotations.log(transposed(R[:-1]) @ R[1:])[near], (variances[1:] + variances[:-1])[near]
        )


def check_swing(shots: list[Shot]) -> None:
    """Raise InputError unless the rig turned about two axes or more.

    Turning about one leaves the camera free to sit anywhere along it, though noise may seem to say where.
    """
    R = np.array([shot.T_board_camera.R for shot in shots])
    swings = rotations.log(rotations.nearest(R.sum(axis=0)).T @ R)
    variances, directions = np.linalg.eigh(np.cov(swings.T))
    weak = np.degrees(np.sqrt(abs(variances))) < MIN_SWING_DEG
    if weak[1]:
        shares = (directions[:, weak] ** 2).sum(axis=1)
        wanted = " and ".join(AXES[axis] for axis in np.flatnonzero(shares > 0.5))
        raise InputError(f"the rig turned too little; turn it by 15° or more each way about the camera's {wanted}")


def _summed(imu: ImuSamples, spans_s: Array) -> Array:
    """The gyro's turns, for spans (…, 2) in seconds since its first sample."""
    times = (imu.stamps_ns - imu.stamps_ns[0]) / SECOND_NS
    angles = np.cumsum((imu.readings[1:, :3] + imu.readings[:-1, :3]) / 2 * np.diff(times)[:, None], axis=0)
    return np.stack([np.diff(np.interp(spans_s, times[1:], axis))[..., 0] for axis in angles.T], axis=-1)


def first_guess(turns: Turns, imu: ImuSamples) -> tuple[float, Array]:
    """The time offset at which some rotation best lays the camera's turns onto the gyro's, and that R_imu_camera."""
    seen = turns.vectors - turns.vectors.mean(axis=0)
    best = 0.0
    for reach, step in ((MAX_OFFSET_S, 0.02), (0.02, 0.001)):
        offsets = best + np.arange(-reach, reach + step / 2, step)
        sensed = _summed(imu, turns.spans_s + offsets[:, None, None])
        sensed -= sensed.mean(axis=1, keepdims=True)
        products = transposed(sensed) @ seen
        fits = np.einsum("nij,nij->n", np.array([rotations.nearest(each) for each in products]), products)
        fits /= np.linalg.norm(sensed, axis=(1, 2)) * np.linalg.norm(seen) + 1e-12
        best = float(offsets[fits.argmax()])
        k = fits.argmax()
    if fits[k] < MIN_AGREEMENT:
        raise InputError(
            f"the camera's turns match the gyro's at no time offset within {MAX_OFFSET_S:g} s; "
            "check that both are stamped by one clock, that the IMU's axes are right-handed, and that the target "
            "stood still"
        )
    ratio = np.linalg.norm(sensed[k]) / np.linalg.norm(seen)
    if not 0.8 < ratio < 1.25:
        raise InputError(f"the gyro reads {ratio:.3g} times what the camera sees; it must be in rad/s")
    return best, rotations.nearest(products[k])


def refine(turns: Turns, imu: ImuSamples, offset_s: float, R_imu_camera: Array) -> tuple[Array, float]:
    """R_imu_camera by an iterated EKF of it and the gyro's bias, and the time in seconds at which it was sure."""
    R = R_imu_camera
    bias = np.zeros(3)
    P = diagonal_covariance(GUESS_SIGMA, BIAS_SIGMA)
    for span, seen, sensed, variance in zip(
        turns.spans_s, turns.vectors, _summed(imu, turns.spans_s + offset_s), turns.variances, strict=True
    ):
        # A turn that is lost in the noise has no axis to speak of.
        if seen @ seen < 25 * variance:
            continue
        noise = (variance + TURN_ERROR**2 * seen @ seen) * rotations.IDENTITY
        error = np.zeros(6)
        elapsed_s = span[1] - span[0]
        for _ in range(TURN_ITERATIONS):
            expected = rotations.exp(error[:3]) @ R @ seen
            H = np.hstack([-rotations.skew(expected), elapsed_s * rotations.IDENTITY])
            gain = np.linalg.solve(H @ P @ H.T + noise, H @ P).T
            error = gain @ (sensed - expected - (bias + error[3:]) * elapsed_s + H @ error)
        R = rotations.exp(error[:3]) @ R
        bias = bias + error[3:]
        P = P - gain @ H @ P
        if np.linalg.eigvalsh(P[:3, :3])[-1] < SURE_SIGMA**2:
            break
    return R, float(span[1])
