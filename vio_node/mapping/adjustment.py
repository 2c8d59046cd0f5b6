"""Adjusts the keyframes' poses to their increments, their loops and gravity."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array, apply, transposed
from vio_node.geometry.pose import Pose, lever, turn_covariance
from vio_node.mapping.atlas import ODOMETRY, Atlas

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
    R_a, arm = R[edges["a"]], t[edges["b"]] - t[edges["a"]]
    turn = rotations.log(R[edges["b"]] @ transposed(R_a @ edges["R"]))
    return np.hstack([arm - apply(R_a, edges["t"]), turn]), -lever(arm)


def adjust(atlas: Atlas, fixed: int = 0, trusted_loop: int = ODOMETRY) -> Array:
    """Move all but the first `fixed` nodes, by Gauss-Newton steps. Returns each edge's χ².

    Loops that disagree lose weight. The trusted one keeps its own at first: a new loop always disagrees.
    """
    nodes, edges = atlas.nodes, atlas.edges.rows
    R, t, count = nodes["R"].copy(), nodes["t"].copy(), len(nodes)
    information, is_loop = np.linalg.inv(edges["covariance"]), edges["loop"] != ODOMETRY
    tilt_weight = TILT_SHARE / nodes["tilt_variance"]
    prior = np.zeros((count, 6))
    prior[:, 3:5] = tilt_weight[:, None]
    # Nothing else says where each part of the graph is.
    prior[np.unique(atlas.parts(), return_index=True)[1][:, None], [0, 1, 2, 5]] = _HELD
    ends = np.concatenate([edges["a"], edges["b"]])
    gather = sparse.csr_matrix((np.ones(len(ends)), (ends, np.arange(len(ends)))), (count, len(ends)))
    factor, factor_weights, turned, done = None, np.ones(len(edges)), 0.0, fixed >= count
    last_size = np.inf
    for iteration in range(MAX_ITERATIONS + 1):
        error, by_a = residuals(R, t, edges)
        R_a = R[edges["a"]]
        local = (error.reshape(-1, 2, 3) @ R_a).reshape(-1, 6)
        pull = apply(information, local)
        chi2 = np.einsum("ni,ni->n", local, pull)
        if done or iteration == MAX_ITERATIONS:
            break
        trusting = iteration < 2 and trusted_loop != ODOMETRY
        weights = np.where(is_loop & ~(trusting & (edges["loop"] == trusted_loop)), 1 / (1 + chi2 / LOOP_SCALE), 1.0)
        pull = (pull.reshape(-1, 2, 3) @ transposed(R_a)).reshape(-1, 6) * weights[:, None]
        gradient = gather @ np.vstack([apply(transposed(by_a), pull), pull])
        up = apply(R, nodes["up"])
        gradient[:, 3:5] += tilt_weight[:, None] * np.column_stack([-up[:, 1], up[:, 0]])
        downhill, step = -gradient[fixed:].ravel(), None
        if factor is not None and turned <= STALE_RAD and abs(np.log(weights / factor_weights)).max(initial=0) <= 0.4:
            step = factor.solve(downhill).reshape(-1, 6)
        # Gravity holds the map's tilt so loosely that an old factorisation can make the steps grow.
        if step is None or abs(step).max() > max(last_size, 10 * TOLERANCE_M):
            W = turn_covariance(R_a, information) * weights[:, None, None]
            factor, factor_weights, turned = _factorise(edges, W, by_a, prior, gather, fixed), weights, 0.0
            step = factor.solve(downhill).reshape(-1, 6)
        last_size = abs(step).max()
        t[fixed:] += step[:, :3]
        R[fixed:] = rotations.exp(step[:, 3:]) @ R[fixed:]
        turned += abs(step[:, 3:]).max()
        done = last_size < TOLERANCE_M and not trusting
    # Tilts about changing axes add up to a turn, which would slowly swing the whole map round.
    level = np.cross(nodes["up"][0], rotations.IDENTITY[np.argmin(abs(nodes["up"][0]))])
    swing = np.diff([np.arctan2(*(turn @ level)[1::-1]) for turn in (R[0], nodes["R"][0])])
    back = rotations.exp(swing * rotations.IDENTITY[2])
    nodes["R"][:], nodes["t"][:] = R, t
    if not fixed:
        atlas.move(slice(None), Pose(back, t[0] - back @ t[0]))
    return chi2


def _factorise(edges: Array, W: Array, by_a: Array, prior: Array, gather: sparse.spmatrix, fixed: int) -> SuperLU:
    across = transposed(by_a) @ W
    diagonal = gather @ np.concatenate([across @ by_a, W]).reshape(-1, 36)
    diagonal[:, ::7] += prior
    own = np.arange(len(prior))
    rows, columns = np.concatenate([own, edges["a"], edges["b"]]), np.concatenate([own, edges["b"], edges["a"]])
    blocks = np.concatenate([diagonal.reshape(-1, 6, 6), across, transposed(across)])
    free = np.flatnonzero((rows >= fixed) & (columns >= fixed))
    free = free[np.lexsort((columns[free], rows[free]))]
    size = 6 * (len(prior) - fixed)
    H = sparse.bsr_matrix(
        (blocks[free], columns[free] - fixed, rows[free].searchsorted(np.r_[own[fixed:], len(own)])), (size, size)
    )
    # It is symmetric, so its rows serve as columns and no pivoting is needed.
    return splu(H.tocsr().T, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
