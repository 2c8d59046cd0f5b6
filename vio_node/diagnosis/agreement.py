"""Compares the camera's motion with the IMU's: their rotation, time offset, units and signs."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from vio_node.diagnosis.finding import Finding, note
from vio_node.diagnosis.imu import DEGREES_FIX
from vio_node.diagnosis.probe import CameraMotion
from vio_node.diagnosis.stereo import FLIPPED_FIX, INVERTED_FIX, OPTICAL_FIX
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array, apply, squared_norm
from vio_node.geometry.pose import Pose
from vio_node.geometry.rig import Rig
from vio_node.inertial.samples import ImuSamples

OFFSET_SEARCH_S = 0.6
MAX_GAP_S = 0.3
MIN_STEPS = 40
# The share of the steps that vision may have got wrong, as by following a lorry.
MISLED_SHARE = 0.2
# Between this correlation and the least good one, vision is more likely poor than the two unrelated.
UNRELATED_CORRELATION = 0.6
MIN_RATE = 0.03  # rad/s RMS about an axis, for it to count as turned about
MIN_RATE_CORRELATION = 0.9
# What the filter mends by itself.
MENDABLE_DEG = 10.0
# A millimetre over the steps in which depth cameras count: 10, 2, 0.5, 0.25, 0.2, 0.125 and 0.1 mm.
DEPTH_FACTORS = (0.1, 0.5, 2.0, 4.0, 5.0, 8.0, 10.0)
MENDABLE_S = 0.04
MENDABLE_DISPARITY_PX = 0.5  # an offset of all disparities
SPAN = 6  # steps over which an acceleration is taken
SEGMENT = 50  # steps over which the camera's attitude drifts too little to matter


@dataclass(frozen=True)
class _Fit:
    """gyro = scale · Q · vision, where Q is R_imu_camera unless an axis is mirrored."""

    offset_s: float
    correlation: float
    scale: float
    Q: Array
    gyro: Array
    vision: Array

    def misfit(self, R: Array) -> float:
        return float(np.linalg.norm(self.gyro - self.scale * self.vision @ R.T))


def check(steps: Sequence[CameraMotion], imu: ImuSamples, rig: Rig) -> list[Finding] | None:
    """What is wrong between the camera's motions and the IMU's readings. None while the motion says too little."""
    if len(imu) < 2:
        return None
    times = (imu.stamps_ns - imu.stamps_ns[0]) * 1e-9
    ends = np.array([(step.start_ns, step.end_ns) for step in steps], np.int64).reshape(-1, 2)
    ends = (ends - imu.stamps_ns[0]) * 1e-9 + rig.time_offset_s
    # Every offset must find samples under a step, and not a gap.
    first = times.searchsorted(ends[:, 0] - OFFSET_SEARCH_S)
    last = times.searchsorted(ends[:, 1] + OFFSET_SEARCH_S)
    gaps = np.append(0, np.cumsum(np.diff(times) > MAX_GAP_S))
    has_no_gap = gaps[np.minimum(first, len(times)) - 1] == gaps[np.minimum(last, len(times) - 1)]
    covered = (first > 0) & (last < len(times)) & has_no_gap
    if covered.sum() < MIN_STEPS:
        return None
    ends = ends[covered]
    motions = [step.motion for step, use in zip(steps, covered, strict=True) if use]
    vision = rotations.log(np.array([motion.R for motion in motions])) / np.diff(ends)
    vision -= vision.mean(axis=0)
    spread = np.linalg.svd(vision, compute_uv=False) / len(vision) ** 0.5
    if spread[0] < 2 * MIN_RATE:
        return None

    angle = _integral(imu.readings[:, :3], times)
    fit = _best_fit(np.arange(-OFFSET_SEARCH_S, OFFSET_SEARCH_S, 0.01), times, angle, ends, vision)
    misses = squared_norm(fit.gyro - fit.scale * vision @ fit.Q.T)
    sound = misses <= np.quantile(misses, 1 - MISLED_SHARE)
    near = fit.offset_s + np.arange(-0.01, 0.01, 0.001)
    unrelated = fit.correlation < UNRELATED_CORRELATION
    fit = _best_fit(near, times, angle, ends[sound], vision[sound] - vision[sound].mean(axis=0))
    if fit.correlation < MIN_RATE_CORRELATION:
        if not unrelated:
            return None
        evidence = (
            f"Gyro and vision do not agree under any rotation or any time offset up to {OFFSET_SEARCH_S} s: "
            f"their correlation is {fit.correlation:.2f} at best."
        )
        return [
            Finding(
                "imu-camera-disagree",
                evidence,
                "check that both belong to one rigid body, and that their stamps come from one clock",
            )
        ]
    findings = [*_timing(fit, rig), *_gyro_scale(fit), *_rotation(fit, rig, spread > MIN_RATE)]
    if spread[1] > MIN_RATE and not any(finding.code == "gyro-mirrored" for finding in findings):
        force = imu.readings[:, 3:] @ _proper(fit)
        findings += _force(force, times, ends + fit.offset_s, motions, rig, _scale_doubt(steps, rig))
    return findings


def _integral(values: Array, times: Array) -> Array:
    return np.vstack([np.zeros(3), np.cumsum((values[1:] + values[:-1]) / 2 * np.diff(times)[:, None], axis=0)])


def _means(integral: Array, times: Array, ends: Array) -> Array:
    """Mean values (…, 3) over intervals (…, 2)."""
    return np.stack([np.diff(np.interp(ends, times, axis))[..., 0] for axis in integral.T], axis=-1) / np.diff(ends)


def _best_fit(offsets: Array, times: Array, angle: Array, ends: Array, vision: Array) -> _Fit:
    gyro = _means(angle, times, ends + offsets[:, None, None])
    gyro -= gyro.mean(axis=1, keepdims=True)  # takes out the bias
    U, strengths, Vt = np.linalg.svd(gyro.swapaxes(1, 2) @ vision)
    correlations = strengths.sum(axis=1) / (np.linalg.norm(gyro, axis=(1, 2)) * np.linalg.norm(vision) + 1e-30)
    best = correlations.argmax()
    scale = strengths[best].sum() / np.sum(vision**2)
    return _Fit(
        offset_s=float(offsets[best]),
        correlation=float(correlations[best]),
        scale=float(scale),
        Q=U[best] @ Vt[best],
        gyro=gyro[best],
        vision=vision,
    )


def _proper(fit: _Fit) -> Array:
    return rotations.nearest(fit.gyro.T @ fit.vision)


def _timing(fit: _Fit, rig: Rig) -> Iterator[Finding]:
    total_s = rig.time_offset_s + fit.offset_s
    evidence = (
        f"Gyro and vision agree at a time offset of {1e3 * total_s:.0f} ms, "
        f"where the calibration has {1e3 * rig.time_offset_s:.0f} ms"
    )
    if abs(fit.offset_s) > MENDABLE_S:
        yield Finding(
            "time-offset", f"{evidence}.", f"set timeshift_cam_imu to {total_s:.3f} (IMU time = image stamp + that)"
        )
    elif abs(fit.offset_s) > 0.008:
        yield note("time-offset", f"{evidence}. The filter finds that much by itself.")


def _gyro_scale(fit: _Fit) -> Iterator[Finding]:
    evidence = f"The gyro reads {fit.scale:.3g} times the turn rate that the cameras see"
    if 45 < fit.scale < 70:
        yield Finding("gyro-in-degrees", f"{evidence}: it is in degrees per second.", DEGREES_FIX)
    elif not 0.8 < fit.scale < 1.25:
        yield Finding("gyro-scale", f"{evidence}.", "check the gyro's range setting and units, and the focal length")


def _rotation(fit: _Fit, rig: Rig, turned: Array) -> Iterator[Finding]:
    given = rig.T_imu_left.R
    found = _proper(fit)
    if turned[2] and fit.misfit(found) > 2 * fit.misfit(fit.Q):
        evidence = (
            f"Gyro and vision agree only with one axis mirrored: gyro = {_text(fit.Q)} times the camera's turn rate."
        )
        yield Finding(
            "gyro-mirrored", evidence, "make the driver's axes right-handed: two are swapped, or a sign is wrong"
        )
        return
    apart_deg = rotations.angle_deg(given.T @ found)
    frame_mistake = _frame_mistake(fit, given)
    if apart_deg < MENDABLE_DEG or fit.misfit(given) < 2 * fit.misfit(found):
        if not turned[1]:
            yield note(
                "rotation-unchecked",
                "The rig turned about one axis only, so the camera-IMU rotation is only partly checked.",
            )
    elif frame_mistake is not None and turned[1]:
        yield frame_mistake
    elif not turned[1]:
        evidence = "Under the given camera-IMU rotation, gyro and vision turn about different axes."
        yield Finding(
            "extrinsics-rotation",
            evidence,
            "turn the rig about all its axes and run this again to get the right rotation",
        )
    else:
        evidence = (
            f"Gyro and vision agree on a rotation {apart_deg:.0f}° from the given one: "
            f"that of T_cam_imu is {_text(found.T)}"
        )
        if rotations.angle_deg(given @ found) < MENDABLE_DEG:
            yield Finding("extrinsics-inverted", f"{evidence}, the inverse of the given one.", INVERTED_FIX)
        else:
            fix = "use that rotation; the IMU's axes are probably swapped, or given for another frame"
            yield Finding("extrinsics-rotation", f"{evidence}. It is not the given one's inverse.", fix)


def _frame_mistake(fit: _Fit, given: Array) -> Finding | None:
    """A wrong camera-IMU rotation that comes from the camera's side: a frame that is not optical, or flipped images."""
    found = _proper(fit)
    evidence = f"Gyro and vision agree on a rotation {rotations.angle_deg(given.T @ found):.0f}° from the given one"
    if rotations.angle_deg((given @ rotations.OPTICAL).T @ found) < MENDABLE_DEG:
        return Finding("frame-not-optical", f"{evidence}: the camera's frame has x forward, not z.", OPTICAL_FIX)
    if rotations.angle_deg((given * (-1, -1, 1)).T @ found) > MENDABLE_DEG:
        return None
    evidence += f", by a half turn about the optical axis: that of T_cam_imu is {_text(found.T)}."
    if rotations.angle_deg(given @ found) < MENDABLE_DEG:
        evidence += " That is the inverse of the given one, but flipped images would look the same."
        return Finding("extrinsics-inverted", evidence, f"{INVERTED_FIX}. Or else: {FLIPPED_FIX}")
    fix = f"{FLIPPED_FIX}. If the images are upright, use that rotation; on an OAK-D, give the driver its camera_model"
    return Finding("images-flipped", f"{evidence} The images are flipped, or the IMU's frame is turned.", fix)


def _scale_doubt(steps: Sequence[CameraMotion], rig: Rig) -> float:
    """The share by which a small offset of the disparities changes the scale. It is large where the scene is far."""
    if rig.has_depth:
        return 0.0
    return MENDABLE_DISPARITY_PX / max(float(np.median([step.disparity_px for step in steps])), 1e-3)


def _force(
    force: Array, times: Array, ends: Array, motions: list[Pose], rig: Rig, scale_doubt: float
) -> Iterator[Finding]:
    """`force` is in the camera's axes. In each unbroken segment, gravity is the constant that centring takes out."""
    means = _means(_integral(force, times), times, ends)
    pairs = []
    # An arm of metres is in the wrong unit, and would swamp what is to be checked.
    arm = rig.T_imu_left.inverse().t if np.linalg.norm(rig.T_imu_left.t) < 2 else np.zeros(3)
    for run in np.split(np.arange(len(ends)), np.flatnonzero(abs(ends[1:, 0] - ends[:-1, 1]) > 1e-4) + 1):
        for rows in np.array_split(run, math.ceil(len(run) / SEGMENT)):
            if len(rows) < 4 * SPAN:
                continue
            poses = [Pose.identity()]
            for row in rows:
                poses.append(poses[-1] @ motions[row])
            R = np.array([pose.R for pose in poses])
            dt = np.diff(ends[rows])
            seen = np.diff([pose.apply(arm) for pose in poses], axis=0) / dt
            kicks = apply(R[1:] + R[:-1], means[rows]) * dt / 2
            felt = np.cumsum(kicks, axis=0) - kicks / 2
            elapsed = np.cumsum(dt)[:, None] - dt / 2
            changes = np.array(
                [(speed[SPAN:] - speed[:-SPAN]) / (elapsed[SPAN:] - elapsed[:-SPAN]) for speed in (seen, felt)]
            )
            pairs.append(changes - changes.mean(axis=1, keepdims=True))
    if not pairs:
        return
    seen, felt = np.concatenate(pairs, axis=1).reshape(2, -1)
    correlation = seen @ felt / (np.linalg.norm(seen) * np.linalg.norm(felt) + 1e-30)
    ratio = felt.std() / (seen.std() + 1e-30)
    if correlation < -0.6:
        evidence = (
            "The accelerometer is negated, gravity included: "
            f"its correlation with the acceleration that the cameras see is {correlation:.2f}."
        )
        yield Finding(
            "gravity-negated", evidence, "negate all three axes: at rest the upward one must read +9.81 (REP 145)"
        )
    elif (
        correlation > MIN_RATE_CORRELATION
        and not 0.7 - scale_doubt < 1 / ratio < 1.4 + scale_doubt
        and 8 < np.median(np.linalg.norm(means, axis=1)) < 12
    ):
        yield _wrong_length(ratio, rig)


def _wrong_length(ratio: float, rig: Rig) -> Finding:
    evidence = f"The IMU feels {ratio:.3g} times the acceleration that the cameras see"
    if not rig.has_depth:
        fix = f"it should be near {rig.baseline_m * ratio:.3f} m, not {rig.baseline_m:.4g} m"
        return Finding("baseline-units", f"{evidence}, so the baseline has the wrong length.", fix)
    factor = min(DEPTH_FACTORS, key=lambda usual: abs(math.log(usual * ratio)))
    factor = factor if 0.8 < factor * ratio < 1.25 else 1 / ratio
    fix = (
        f"set topics.depth_unit_m={1e-3 / factor:.3g} for 16-bit depth; if it is set already, divide it by {factor:.3g}"
    )
    return Finding("depth-units", f"{evidence}, so the depths are read as {factor:.3g} times what they are.", fix)


def _text(matrix: Array) -> str:
    return str((matrix.round(3) + 0.0).tolist())
