"""Levenberg-Marquardt for problems in which each landmark meets few other unknowns, and so can be eliminated."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Protocol, TypeVar

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from vio_node.geometry.arrays import Array, apply, dot, transposed, whitening
from vio_node.geometry.rotations import IDENTITY

# Up to this many unknowns, dense arithmetic is the faster.
MAX_DENSE = 1200
# Keeps a landmark without parallax invertible. Far below what any loop observation says.
LANDMARK_FLOOR = 1e-6
DAMPINGS = (0.0, 1.0, 1e2, 1e4, 1e6, 1e8)
# Of a step that makes things worse, less is tried before a new factorisation is paid for.
SHARES = (1.0, 0.4, 0.12)
Point = TypeVar("Point")


class OutOfTimeError(ArithmeticError):
    """The solver has passed its deadline."""


@dataclass(frozen=True)
class Terms:
    """Whitened residuals (m, r) and their Jacobians (m, r, c) by the unknowns in `columns` (m, c)."""

    residuals: Array
    jacobians: Array
    columns: Array


@dataclass(frozen=True)
class LandmarkTerms(Terms):
    """Terms that also have a Jacobian (m, r, 3) by one landmark each, whose third unknown can fall by `limit` at
    most.
    """

    by_landmark: Array
    landmarks: Array
    limit: float = np.inf


@dataclass(frozen=True)
class Quadratic:
    """The cost xᵀHx + 2·gᵀx over some columns."""

    columns: Array
    H: Array
    g: Array

    def cost(self, x: Array) -> float:
        """The cost at a vector of all the unknowns."""
        return float((self.H @ x[self.columns] + 2 * self.g) @ x[self.columns])

    def about(self, x: Array) -> Quadratic:
        """The same cost with its origin moved to x."""
        return Quadratic(self.columns, self.H, self.g + self.H @ x[self.columns])


class System:
    """The normal equations H·x = −g after the Schur complement.

    The `size` unknowns are followed by three for each landmark that is `kept` instead of eliminated.
    """

    def __init__(
        self, size: int, kept: Array, seen: LandmarkTerms, others: Sequence[Terms], prior: Quadratic, damping: float = 0
    ) -> None:
        total = size + 3 * int(kept.sum())
        count = len(kept)
        self._size = size
        self._kept = kept
        self._dense = size <= MAX_DENSE
        rows = 3 * seen.landmarks[:, None] + np.arange(3)
        back = transposed(seen.by_landmark)
        products = back @ np.concatenate([seen.by_landmark, seen.residuals[..., None]], axis=2)
        sums = _summed(products, rows, np.arange(4)[None], (3 * count, 4), dense=True).reshape(-1, 3, 4)
        own = sums[..., :3]
        pull = sums[..., 3]
        own += (LANDMARK_FLOOR + damping) * IDENTITY
        if np.isfinite(seen.limit):
            # One that wants to go further is stiffened, or the poses would count on a step that it cannot take.
            root = whitening(own)[:, 2]
            row = root * root[:, 2:]
            stiffness = np.maximum(dot(row, pull) / seen.limit - 1, 0) / row[:, 2]
            own[:, 2, 2] += np.where(kept, 0.0, stiffness)
        self.roots = whitening(own)
        unit = np.where(kept[:, None, None], IDENTITY, self.roots)
        used = np.zeros(size, bool)
        used[seen.columns] = True
        self._used = np.flatnonzero(used)
        columns = (np.cumsum(used) - 1)[seen.columns]
        W = _summed(
            unit[seen.landmarks] @ back @ seen.jacobians, rows, columns, (3 * count, len(self._used)), self._dense
        )
        gone = np.repeat(~kept, 3)
        pull = apply(unit, pull).ravel()
        self._W: Any = W[gone] if kept.any() else W
        self._pull: Array = pull[gone]

        self.H, self.g = _normal_equations([seen, *others], total, self._dense)
        self._add(self._used, -(self._W.T @ self._W), -(self._W.T @ self._pull))
        if kept.any():
            self.H[size:, self._used] = W[~gone]
            self.H[self._used, size:] = W[~gone].T
            self.g[size:] = pull[~gone]
            blocks = np.arange(size, total).reshape(-1, 3)
            self.H[blocks[:, :, None], blocks[:, None]] = own[kept]
        self._add(prior.columns, prior.H, prior.g)
        self._damping = damping

    def factorise(self, free: Array) -> None:
        """Factorise H over the unknowns that a mask marks, and hold the others. Raises LinAlgError if it cannot."""
        self._free = np.flatnonzero(np.append(free, np.ones(len(self.g) - len(free), bool)))
        H = self.H[self._free][:, self._free]
        if self._dense:
            H.flat[:: len(H) + 1] += self._damping
            self._factor, failed = lapack.dpotrf(H.T, lower=True, clean=False)
            if failed or not np.isfinite(self._factor[-1, -1]):
                raise np.linalg.LinAlgError("met equations that are not positive")
        else:
            H = (H + self._damping * sparse.identity(H.shape[0])).tocsc()
            try:
                self._factor = splu(H, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
            except RuntimeError as error:
                raise np.linalg.LinAlgError(str(error)) from error

    def step(self) -> tuple[Array, Array]:
        """The step to the minimum: for all the system's unknowns, and for every landmark (n, 3)."""
        x = -self._solve(self.g)
        landmarks = np.empty((len(self._kept), 3))
        gone = ~self._kept
        landmarks[self._kept] = x[self._size :].reshape(-1, 3)
        landmarks[gone] = -apply(transposed(self.roots[gone]), (self._pull + self._W @ x[self._used]).reshape(-1, 3))
        return x, landmarks

    def covariance(self, columns: Array) -> Array:
        """The joint covariance of the unknowns in these columns."""
        picks = np.zeros((len(self.g), len(columns)))
        picks[columns, np.arange(len(columns))] = 1.0
        return self._solve(picks)[columns]

    def landmark_covariances(self) -> Array:
        """Each landmark's covariance (n, 3, 3), were everything else known."""
        covariances = transposed(self.roots) @ self.roots
        if self._kept.any():
            blocks = np.arange(self._size, len(self.g)).reshape(-1, 3)
            covariances[self._kept] = np.linalg.inv(self.H[blocks[:, :, None], blocks[:, None]])
        return covariances

    def _solve(self, right: Array) -> Array:
        x = np.zeros_like(right)
        right = right[self._free]
        x[self._free] = lapack.dpotrs(self._factor, right, lower=True)[0] if self._dense else self._factor.solve(right)
        return x

    def _add(self, columns: Array, H: Any, g: Array) -> None:
        self.g[columns] += g
        if self._dense:
            self.H[columns[:, None], columns] += H
        else:
            H = sparse.coo_matrix(H)
            self.H += sparse.csr_matrix((H.data, (columns[H.row], columns[H.col])), self.H.shape)


def _normal_equations(all_terms: Sequence[Terms], size: int, dense: bool) -> tuple[Any, Array]:
    """Terms with the same columns, such as a frame's reprojections, are multiplied out together."""
    parts = []
    g = np.zeros(size)
    for terms in (each for each in all_terms if len(each.residuals)):
        width = terms.columns.shape[1]
        order = np.argsort(terms.columns[:, width // 2] * size + terms.columns[:, -1], kind="stable")
        columns = terms.columns[order]
        J = np.concatenate([terms.jacobians, terms.residuals[..., None]], axis=2)[order]
        starts = np.flatnonzero(np.append(True, (columns[1:] != columns[:-1]).any(axis=1)))
        groups = (J[first:end].reshape(-1, width + 1) for first, end in pairwise([*starts.tolist(), len(J)]))
        blocks = np.array([group.T @ group for group in groups])
        columns = columns[starts]
        parts.append(_summed(blocks[:, :-1, :-1], columns, columns, (size, size), dense))
        g += np.bincount(columns.ravel(), blocks[:, -1, :-1].ravel(), size)
    return sum(parts[1:], parts[0]) if parts else np.zeros((size, size)), g


def _summed(blocks: Array, rows: Array, columns: Array, shape: tuple[int, Any], dense: bool) -> Any:
    """The matrix in which blocks (m, r, c) add up at their rows (m, r) and columns (m, c)."""
    if dense:
        places = (rows * shape[1])[..., None] + columns[:, None]
        return np.bincount(places.ravel(), blocks.ravel(), shape[0] * shape[1]).astype(float, copy=False).reshape(shape)
    ends = np.broadcast_arrays(rows[..., None], columns[:, None])
    return sparse.csr_matrix((blocks.ravel(), (ends[0].ravel(), ends[1].ravel())), shape)


class Problem(Protocol[Point]):
    """What `minimise` needs. A point is whatever the problem evaluates its terms at."""

    def cost(self, point: Point) -> float:
        """The cost at a point."""

    def system(self, point: Point, damping: float) -> System:
        """The normal equations at a point, damped and factorised."""

    def plus(self, point: Point, step: Array, landmark_steps: Array) -> Point:
        """The point after a step."""


def minimise(
    problem: Problem[Point], point: Point, iterations: int, tolerance: float, deadline_s: float = np.inf
) -> tuple[Point, System]:
    """The best point found, and the last undamped system.

    It stops once a step gains less cost than the tolerance. The deadline is in the thread's CPU time.
    """
    cost = problem.cost(point)
    level = 0
    system = None
    for _ in range(iterations):
        if time.thread_time() > deadline_s:
            raise OutOfTimeError("ran out of time")
        try:
            trial_system = problem.system(point, DAMPINGS[level])
        except np.linalg.LinAlgError:
            gain = -np.inf
        else:
            # Damping would shrink the covariance.
            system = trial_system if system is None or not level else system
            steps = trial_system.step()
            for share in SHARES:
                trial = problem.plus(point, share * steps[0], share * steps[1])
                if (gain := cost - problem.cost(trial)) > -tolerance:
                    break
            if gain > 0:
                point = trial
                cost = cost - gain
        if abs(gain) < tolerance:
            break
        level = max(level - 1, 0) if gain > 0 else min(level + 1, len(DAMPINGS) - 1)
    if system is None or not np.isfinite(cost):
        raise np.linalg.LinAlgError("found no finite minimum")
    return point, system


def cauchy(chi2: Array, scale: float) -> tuple[float, Array]:
    """The robust cost of squared residuals, and the factors on them that give its gradient."""
    return float(scale * np.log1p(chi2 / scale).sum()), (1 + chi2 / scale) ** -0.5


def marginalise(H: Array, g: Array, leaving: Array, staying: Array) -> tuple[Array, Array]:
    """H and g of the staying columns once the leaving ones are eliminated. Any others are held."""
    rest = H[staying][:, staying]
    pull = g[staying]
    if not len(leaving):
        return rest, pull
    block = H[leaving][:, leaving]
    # What nothing constrains has nothing to pass on either.
    block.flat[:: len(block) + 1] += 1e-9 + 1e-14 * block.diagonal()
    L, failed = lapack.dpotrf(block, lower=True)
    if failed:
        raise np.linalg.LinAlgError("what is marginalised is not positive")
    W = lapack.dtrtrs(L, np.column_stack([H[leaving][:, staying], g[leaving]]), lower=True)[0]
    whitened_pull = W[:, -1]
    W = np.ascontiguousarray(W[:, :-1])
    return rest - W.T @ W, pull - whitened_pull @ W
