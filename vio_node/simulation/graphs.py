"""Pose graphs without images."""

from __future__ import annotations

import numpy as np

from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array, apply, transposed
from vio_node.mapping.store.atlas import NO_LOOP, Atlas

LAPS = 4
STEP_M = 0.03
SIGMA = np.repeat([2e-3, 2e-4], 3)  # of each edge, in m and rad


def drifting_graph(count: int, loops: int, rng: np.random.Generator) -> tuple[Atlas, Array]:
    """Laps of a circle as odometry has them, with edges from lap to lap as loop 1; and the true positions."""
    lap = count // LAPS
    angle = 2 * np.pi * np.arange(count) / lap
    zero = np.zeros(count)
    t = lap * STEP_M / (2 * np.pi) * np.column_stack([np.sin(angle), 1 - np.cos(angle), zero])
    R = rotations.exp(np.column_stack([zero, zero, angle]))
    late = np.linspace(lap, count - 1, loops).astype(int)
    a = np.append(np.arange(count - 1), late - lap)
    b = np.append(np.arange(1, count), late)
    noise = rng.normal(0, SIGMA, (len(a), 6))
    turns = rotations.exp(noise[:, 3:]) @ transposed(R[a]) @ R[b]
    shifts = apply(transposed(R[a]), t[b] - t[a]) + noise[:, :3]
    drifted = rotations.accumulate(np.concatenate([R[:1], turns[: count - 1]]))
    positions = np.cumsum(np.vstack([t[0], apply(drifted[:-1], shifts[: count - 1])]), axis=0)
    atlas = Atlas()
    atlas.nodes.append(count, frame_ns=np.arange(count), R=drifted, t=positions, up=R[:, 2], tilt_variance=1e-6)
    atlas.edges.append(
        len(a), a=a, b=b, loop=np.where(b - a > 1, 1, NO_LOOP), R=turns, t=shifts, covariance=np.diag(SIGMA**2)
    )
    return atlas, t
