"""Rotation matrices, batched over leading axes. Quaternions are x, y, z, w."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from vio_node.geometry.arrays import Array, squared_norm

IDENTITY = np.eye(3)
# R_body_camera for a camera that looks along x, in a body whose z axis is up.
OPTICAL = np.array([[0.0, 0.0, 1.0], [-1.0, 0.0, 0.0], [0.0, -1.0, 0.0]])
_GENERATORS = np.array(
    [[0, 0, 0, 0, 0, -1, 0, 1, 0], [0, 0, 1, 0, 0, 0, -1, 0, 0], [0, -1, 0, 1, 0, 0, 0, 0, 0]], dtype=float
)


def skew(vectors: Array) -> Array:
    """The matrices that take cross products: skew(a) @ b = a x b."""
    if vectors.ndim == 1:
        x, y, z = vectors.tolist()
        return np.array((0.0, -z, y, z, 0.0, -x, -y, x, 0.0)).reshape(3, 3)
    return (vectors @ _GENERATORS).reshape(*vectors.shape, 3)


def exp(vectors: Array) -> Array:
    """Rotation matrices from rotation vectors in radians."""
    if vectors.ndim == 1:
        return _exp_of_one(*vectors.tolist())
    # The half-angle form has no cancellation near zero, so only zero itself needs a guard.
    half = 0.5 * np.sqrt(squared_norm(vectors) + 1e-300)[..., None, None]
    K = skew(vectors) * (np.sin(half) / half)
    return IDENTITY + np.cos(half) * K + 0.5 * (K @ K)


def _exp_of_one(x: float, y: float, z: float) -> Array:
    """In plain floats, which for one vector take a fifth of NumPy's time."""
    half = 0.5 * math.sqrt(x * x + y * y + z * z + 1e-300)
    if not math.isfinite(half):
        return np.full((3, 3), np.nan)
    factor = 0.5 * math.sin(half) / half
    x, y, z = factor * x, factor * y, factor * z
    w = math.cos(half)
    return np.array(
        [
            [1 - 2 * (y * y + z * z), 2 * (x * y - w * z), 2 * (x * z + w * y)],
            [2 * (x * y + w * z), 1 - 2 * (x * x + z * z), 2 * (y * z - w * x)],
            [2 * (x * z - w * y), 2 * (y * z + w * x), 1 - 2 * (x * x + y * y)],
        ]
    )


def log(matrices: Array) -> Array:
    """Rotation vectors in radians from rotation matrices: the inverse of `exp`."""
    if matrices.ndim == 2:
        return _log_of_one(*quaternion_of(matrices))
    quaternions = to_quaternion(matrices)
    axes = quaternions[..., :3]
    w = quaternions[..., 3:]
    sine = np.sqrt(squared_norm(axes) + 1e-300)[..., None]
    return axes * np.copysign(2 * np.arctan2(sine, abs(w)) / sine, w)


def _log_of_one(x: float, y: float, z: float, w: float) -> Array:
    sine = math.sqrt(x * x + y * y + z * z + 1e-300)
    factor = math.copysign(2 * math.atan2(sine, abs(w)) / sine, w)
    return np.array((factor * x, factor * y, factor * z))


def _quaternion_multiples(R: Any) -> Any:
    """Each row is the quaternion times four times one of its components. The largest is the most precise."""
    (xx, xy, xz), (yx, yy, yz), (zx, zy, zz) = R
    return (
        (1 + xx - yy - zz, xy + yx, xz + zx, zy - yz),
        (xy + yx, 1 - xx + yy - zz, yz + zy, xz - zx),
        (xz + zx, yz + zy, 1 - xx - yy + zz, yx - xy),
        (zy - yz, xz - zx, yx - xy, 1 + xx + yy + zz),
    )


def quaternion_of(R: Array) -> tuple[float, float, float, float]:
    """The quaternion of one matrix, in plain floats. It runs at the IMU's rate, where SciPy is too slow."""
    rows = _quaternion_multiples(R.tolist())
    x, y, z, w = rows[max(range(4), key=lambda k: rows[k][k])]
    length = math.hypot(x, y, z, w)
    return x / length, y / length, z / length, w / length


def to_quaternion(matrices: Array) -> Array:
    """Unit quaternions (…, 4) of rotation matrices (…, 3, 3)."""
    if matrices.ndim == 2:
        return np.array(quaternion_of(matrices))
    rows = np.array(_quaternion_multiples(matrices.reshape(-1, 3, 3).transpose(1, 2, 0)))
    best = rows[np.einsum("iin->in", rows).argmax(axis=0), :, np.arange(rows.shape[2])]
    return (best / np.sqrt(squared_norm(best))[:, None]).reshape(*matrices.shape[:-2], 4)


def from_quaternion(quaternions: Array) -> Array:
    """Rotation matrices (…, 3, 3) of quaternions (…, 4), which need not have unit length."""
    unit = quaternions / np.sqrt(squared_norm(quaternions))[..., None]
    K = skew(unit[..., :3])
    return IDENTITY + 2 * (unit[..., 3, None, None] * K + K @ K)


def nearest(matrix: Array) -> Array:
    """The rotation closest to a 3x3 matrix."""
    U, _, Vt = np.linalg.svd(matrix)
    return U @ np.diag([1.0, 1.0, np.linalg.det(U @ Vt)]) @ Vt


def heading_part(R: Array) -> Array:
    """The rotation about z that is closest to R."""
    return exp(np.arctan2(R[..., 1, 0] - R[..., 0, 1], R[..., 0, 0] + R[..., 1, 1])[..., None] * IDENTITY[2])


def level(up: Array) -> Array:
    """R_world_body for a body that sees the world's z axis along `up`.

    The body's x axis gets heading zero, or its z axis where x is steep, as in an IMU mounted on its side.
    """
    z = up / np.linalg.norm(up)
    forward = IDENTITY[0] if abs(z[0]) < 0.8 else IDENTITY[2]
    y = np.cross(z, forward)
    y /= np.linalg.norm(y)
    return np.array([np.cross(y, z), y, z])


def accumulate(steps: Array) -> Array:
    """Running products steps[0] @ … @ steps[i], by doubling instead of a loop over the steps."""
    products = steps.copy()
    reach = 1
    while reach < len(steps):
        products[reach:] = products[:-reach] @ products[reach:]
        reach *= 2
    return products


def angle_deg(R: Array) -> float:
    """The angle by which one rotation matrix turns."""
    return float(np.degrees(np.linalg.norm(log(R))))
