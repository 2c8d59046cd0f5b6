"""Adjusts the keyframes' poses to their increments, their loops and gravity."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array, apply, dot, transposed
from vio_node.geometry.pose import Pose, lever_arm_jacobian, turn_covariance
from vio_node.inertial.navigation import GAUGE, TILT
from vio_node.mapping.store.atlas import NO_LOOP, Atlas

MAX_ITERATIONS = 12
TOLERANCE_M = 2e-4
# The costly factorisation serves again until the poses have turned this far from where it was made.
STALE_RAD = 0.1
# A loop with this χ² has half its weight.
LOOP_SCALE = 10.0
# The filter's tilt error lasts for many keyframes, so each counts for only a share.
TILT_SHARE = 0.01
_HELD = 1e12


def residuals(R: Array, t: Array, edges: Array) -> tuple[Array, Array]:
    """Each edge's error (m, 6) in the map's axes, and its Jacobian by node a. That by node b is the identity.

    The error's weights turn with node a, so the Jacobian leaves that turn out. Else the edges could tip the whole map.
    """
    R_a = R[edges["a"]]
    arm = t[edges["b"]] - t[edges["a"]]
    turn = rotations.log(R[edges["b"]] @ transposed(R_a @ edges["R"]))
    return np.hstack([arm - apply(R_a, edges["t"]), turn]), -lever_arm_jacobian(arm)


def adjust(atlas: Atlas, fixed: int = 0, trusted_loop: int = NO_LOOP) -> Array:
    """Move all but the first `fixed` nodes, by Gauss-Newton steps. Returns each edge's χ².

    Loops that disagree lose weight. The trusted one keeps its own at first: a new loop always disagrees.
    """
    nodes = atlas.nodes
    edges = atlas.edges.rows
    R = nodes["R"].copy()
    t = nodes["t"].copy()
    count = len(nodes)
    information = np.linalg.inv(edges["covariance"])
    is_loop = edges["loop"] != NO_LOOP
    tilt_weight = TILT_SHARE / nodes["tilt_variance"]
    prior = np.zeros((count, 6))
    prior[:, TILT] = tilt_weight[:, None]
    # Nothing else says where each part of the graph is.
    first_of_each_part = np.unique(atlas.parts(), return_index=True)[1]
    prior[first_of_each_part[:, None], GAUGE] = _HELD
    ends = np.concatenate([edges["a"], edges["b"]])
    gather = sparse.csr_matrix((np.ones(len(ends)), (ends, np.arange(len(ends)))), (count, len(ends)))
    factor = None
    factor_weights = np.ones(len(edges))
    turned = 0.0
    done = fixed >= count
    last_size = np.inf
    for iteration in range(MAX_ITERATIONS + 1):
        error, by_a = residuals(R, t, edges)
        R_a = R[edges["a"]]
        local = (error.reshape(-1, 2, 3) @ R_a).reshape(-1, 6)
        pull = apply(information, local)
        chi2 = dot(local, pull)
        if done or iteration == MAX_ITERATIONS:
            break
        trusting = iteration < 2 and trusted_loop != NO_LOOP
        robust = is_loop & (edges["loop"] != trusted_loop) if trusting else is_loop
        weights = np.where(robust, 1 / (1 + chi2 / LOOP_SCALE), 1.0)
        pull = (pull.reshape(-1, 2, 3) @ transposed(R_a)).reshape(-1, 6) * weights[:, None]
        gradient = gather @ np.vstack([apply(transposed(by_a), pull), pull])
        up = apply(R, nodes["up"])
        gradient[:, TILT] += tilt_weight[:, None] * np.column_stack([-up[:, 1], up[:, 0]])
        downhill = -gradient[fixed:].ravel()
        step = None
        if factor is not None and turned <= STALE_RAD and abs(np.log(weights / factor_weights)).max(initial=0) <= 0.4:
            step = factor.solve(downhill).reshape(-1, 6)
        # Gravity holds the map's tilt so loosely that an old factorisation can make the steps grow.
        if step is None or abs(step).max() > max(last_size, 10 * TOLERANCE_M):
            W = turn_covariance(R_a, information) * weights[:, None, None]
            factor = _factorise(edges, W, by_a, prior, gather, fixed)
            factor_weights = weights
            turned = 0.0
            step = factor.solve(downhill).reshape(-1, 6)
        last_size = abs(step).max()
        t[fixed:] += step[:, :3]
        R[fixed:] = rotations.exp(step[:, 3:]) @ R[fixed:]
        turned += abs(step[:, 3:]).max()
        done = last_size < TOLERANCE_M and not trusting
    R_first = nodes["R"][0].copy()
    nodes["R"][:] = R
    nodes["t"][:] = t
    if not fixed:
        _restore_heading(atlas, R_first)
    return chi2


def _restore_heading(atlas: Atlas, R_first: Array) -> None:
    """Turn the map about its first node until that has its old heading: tilts about changing axes add up to a turn."""
    first = atlas.pose(0)
    up = atlas.nodes["up"][0]
    level = np.cross(up, rotations.IDENTITY[np.argmin(abs(up))])
    before = R_first @ level
    after = first.R @ level
    swing_rad = np.arctan2(before[1], before[0]) - np.arctan2(after[1], after[0])
    back = rotations.exp(swing_rad * rotations.IDENTITY[2])
    atlas.move(slice(None), Pose(back, first.t - back @ first.t))


def _factorise(edges: Array, W: Array, by_a: Array, prior: Array, gather: sparse.spmatrix, fixed: int) -> SuperLU:
    across = transposed(by_a) @ W
    diagonal = gather @ np.concatenate([across @ by_a, W]).reshape(-1, 36)
    diagonal[:, ::7] += prior
    own = np.arange(len(prior))
    rows = np.concatenate([own, edges["a"], edges["b"]])
    columns = np.concatenate([own, edges["b"], edges["a"]])
    blocks = np.concatenate([diagonal.reshape(-1, 6, 6), across, transposed(across)])
    free = np.flatnonzero((rows >= fixed) & (columns >= fixed))
    free = free[np.lexsort((columns[free], rows[free]))]
    size = 6 * (len(prior) - fixed)
    H = sparse.bsr_matrix(
        (blocks[free], columns[free] - fixed, rows[free].searchsorted(np.r_[own[fixed:], len(own)])), (size, size)
    )
    # It is symmetric, so its rows serve as columns and no pivoting is needed.
    return splu(H.tocsr().T, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
