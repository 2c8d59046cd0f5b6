"""The patch operations in NumPy: the reference for patches.c, and its stand-in where it is not built.

A patch is 16x16 grey values, flattened. A warp (2, 3) takes patch coordinates, zero at the centre, to pixels.
A curvature (2, 2, 2), as in curvature.py, adds its second-order part.
"""

from __future__ import annotations

import numpy as np

from vio_node.geometry.arrays import Array, apply, dot, squared_norm, transposed

SIDE = 16
AREA = SIDE * SIDE
V, U = (np.mgrid[:SIDE, :SIDE].reshape(2, -1) - (SIDE - 1) / 2).astype(np.float32)
# The rim has no central difference and so no weight. The taper favours the pixels that a wrong shape moves least.
_TAPER = np.where(np.maximum(abs(U), abs(V)) < SIDE / 2 - 1, np.exp(-(U**2 + V**2) / (4 * 6.0**2)), 0.0)
WEIGHT = (_TAPER / np.linalg.norm(_TAPER)).astype(np.float32)
FOLLOWING_ITERATIONS = 8
FOLLOWING_TOLERANCE = 0.05
# A coarse patch can be mostly something else. Where it fits worse than this, the guess is the better start.
MIN_FOLLOWING_CORRELATION = 0.5
_POINTS = np.array([U, V, np.ones_like(U)])
_SQUARES = np.array([U * U, U * V, V * U, V * V])


def sample(image: Array, warps: Array, bows: Array | float = 0.0) -> Array:
    """Bilinear patches (n, 256). Pixels outside the image repeat its border. `bows` (n, 2, 256) shift each sample."""
    height, width = image.shape
    points = np.nan_to_num(warps @ _POINTS + bows)
    x = np.clip(points[:, 0], 0, width - 1.01)
    y = np.clip(points[:, 1], 0, height - 1.01)
    column = np.floor(x)
    row = np.floor(y)
    at = row.astype(np.intp) * width + column.astype(np.intp)
    flat = image.ravel()
    a = x - column
    b = y - row
    above = flat[at] * (1 - a) + flat[at + 1] * a
    below = flat[at + width] * (1 - a) + flat[at + width + 1] * a
    return above + b * (below - above)


def correlate(image: Array, patches: Array, centres: Array) -> Array:
    """Zero-mean normalised correlation (n, k) of each patch with upright ones at its centres (n, k, 2)."""
    warps = np.zeros((centres.size // 2, 2, 3), np.float32)
    warps[:, :, :2] = np.eye(2)
    warps[:, :, 2] = centres.reshape(-1, 2)
    seen = _normalise(sample(image, warps))[0].reshape(*centres.shape[:2], AREA)
    return apply(seen, _normalise(patches)[0])


def align(
    image: Array, patches: Array, warps: Array, curvatures: Array, stiffness: float, iterations: int, tolerance: float
) -> Array:
    """Refine `warps` in place by inverse compositional Gauss-Newton steps, blind to gain and offset.

    With a positive `stiffness` the shape may change too, against a spring of that strength; with zero it is
    fixed. Returns (n, 5): the correlation, then the position block of the inverse Hessian.
    """
    unit, length = _normalise(patches)
    gx = (np.roll(patches, -1, axis=1) - np.roll(patches, 1, axis=1)) * (WEIGHT / (2 * length))
    gy = (np.roll(patches, -SIDE, axis=1) - np.roll(patches, SIDE, axis=1)) * (WEIGHT / (2 * length))
    basis = np.stack([gx, gy, gx * U, gx * V, gy * U, gy * V] if stiffness > 0 else [gx, gy], axis=1)
    basis -= (basis @ WEIGHT)[..., None] * WEIGHT + (basis @ unit[..., None]) * unit[:, None]
    count = basis.shape[1]
    spring = np.array([0, 0, stiffness, stiffness, stiffness, stiffness])[:count]
    inverse = np.linalg.inv(basis @ transposed(basis) + np.diag(np.where(spring > 0, spring, 1e-5)))

    bows = curvatures.reshape(-1, 2, 4) @ _SQUARES
    correlation = np.zeros(len(patches))
    bent = np.zeros((len(patches), count))
    moving = np.arange(len(patches))
    for _ in range(iterations):
        seen = _normalise(sample(image, warps[moving], bows[moving]))[0]
        correlation[moving] = dot(seen, unit[moving])
        step = apply(inverse[moving], apply(basis[moving], seen) - spring * bent[moving])
        bent[moving] += step
        change = np.zeros((len(moving), 2, 3))
        change[:, :, 2] = step[:, :2]
        if stiffness > 0:
            change[:, :, :2] = step[:, 2:].reshape(-1, 2, 2)
        warps[moving] -= warps[moving, :, :2] @ change
        moving = moving[squared_norm(step[:, :2]) >= tolerance**2]
        if not len(moving):
            break
    return np.column_stack([correlation, inverse[:, :2, :2].reshape(-1, 4)])


def follow(source: Array, target: Array, level: int, pixels: Array, shapes: Array, guesses: Array) -> Array:
    """Improve `guesses` (n, 2) in place, by the source's patches at one level. Returns their correlations."""
    warps = warps_of(guesses / 2**level, np.eye(2))
    patches = sample(source, warps_of(pixels / 2**level, shapes))
    flat = np.zeros((len(pixels), 2, 2, 2))
    correlations = align(target, patches, warps, flat, 0.0, FOLLOWING_ITERATIONS, FOLLOWING_TOLERANCE)[:, 0]
    fitting = correlations > MIN_FOLLOWING_CORRELATION
    guesses[fitting] = warps[fitting, :, 2] * 2.0**level
    return correlations


def warps_of(pixels: Array, shapes: Array) -> Array:
    """The warps (n, 2, 3) of patches around pixels (n, 2), along their shapes (2, 2)."""
    warps = np.empty((len(pixels), 2, 3), np.float32)
    warps[:, :, :2] = shapes
    warps[:, :, 2] = pixels
    return warps


def _normalise(patches: Array) -> tuple[Array, Array]:
    weighted = patches * WEIGHT
    centred = weighted - (weighted @ WEIGHT)[:, None] * WEIGHT
    length = np.sqrt(squared_norm(centred) + 1e-6)[:, None]
    return centred / length, length
