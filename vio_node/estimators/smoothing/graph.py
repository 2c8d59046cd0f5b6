"""Frames, landmarks and the terms between them, as a problem for the solver."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from vio_node.estimators.smoothing.factors.landmarks import PointForm
from vio_node.estimators.smoothing.factors.preintegration import IMU_FACTOR, Preintegration
from vio_node.estimators.smoothing.factors.prior import Prior
from vio_node.estimators.smoothing.factors.reprojection import REPROJECTION, Reprojection
from vio_node.estimators.smoothing.factors.values import (
    FRAME_MOTION,
    FRAME_POSE,
    FRAME_SIZE,
    GLOBAL_POSE,
    SHARED_SIZE,
    Values,
    columns_of,
)
from vio_node.estimators.smoothing.solver import System, cauchy, marginalise, minimise
from vio_node.geometry.arrays import Array, squared_norm
from vio_node.inertial.navigation import BIAS, POSE_AND_VELOCITY

# A frame that is no longer `moving` has only its pose. `drift` is how far that has gone since it entered the prior.
FRAME = np.dtype([("serial", "i8"), ("frame_ns", "i8"), ("moving", "?"), ("keyframe", "?"), ("drift", "f8", 6)])
# A landmark is `kept` in the system if the prior knows it, and `fixed` if it is no unknown at all. Its `age` is
# in frames.
GRAPH_LANDMARK = np.dtype(
    [("serial", "i8"), ("id", "i8"), ("anchor", "i8"), ("kept", "?"), ("fixed", "?"), ("age", "i8")]
)
# χ² at which a term has half its weight.
REPROJECTION_SCALE = 9.0
IMU_FACTOR_SCALE = 50.0
MIN_GROWTH = 0.05
_FRAME_KEYS = 32
_LANDMARK_KEYS = 2**60


@dataclass(frozen=True)
class Trial:
    """Values, the sum of the steps that led to them, and the terms there."""

    values: Values
    moved: Array
    seen: Reprojection
    sensed: Preintegration


class FactorGraph:
    """Tables of frames, landmarks, reprojections and IMU factors, with their values and a prior.

    The pose of frame `origin` is the strapdown frame, and is held; there need be none. `noise_scale` multiplies
    the variance of every reprojection. With `first_estimates`, Jacobians by a pose that the prior knows are taken where
    it entered the prior.
    """

    def __init__(
        self, values: Values, form: PointForm, baseline_m: float, free_shared: Array, first_estimates: bool
    ) -> None:
        self.values = values
        self.form = form
        self.baseline_m = baseline_m
        self.prior = Prior(np.zeros(0, np.int64), np.zeros((0, 0)), np.zeros(0))
        self.frames = np.zeros(0, FRAME)
        self.landmarks = np.zeros(0, GRAPH_LANDMARK)
        self.reprojections = np.zeros(0, REPROJECTION)
        self.imu_factors = np.zeros(0, IMU_FACTOR)
        self.by_intrinsics: Array | None = (
            None  # (reprojections, 3, 7): of what they measure, if the intrinsics are refined
        )
        self.origin: int | None = 0
        self.inertial = True  # otherwise no frame has a velocity or biases to solve for
        self.noise_scale = 1.0
        self.reprojection_scale = REPROJECTION_SCALE
        self.imu_factor_scale = IMU_FACTOR_SCALE
        self.free_shared = free_shared
        self._first_estimates = first_estimates
        self._serial = 0

    @property
    def newest(self) -> int:
        """The index of the newest frame."""
        return len(self.frames) - 1

    def add_frames(self, stamps_ns: Array, states: Array, attitudes: Array) -> None:
        """Append frames with their rows of `Values.frames` and their attitudes (n, 3, 3)."""
        rows = self._rows(len(states), FRAME)
        rows["frame_ns"] = stamps_ns
        rows["moving"] = True
        self.frames = np.append(self.frames, rows)
        values = self.values
        self.values = replace(
            values, frames=np.vstack([values.frames, states]), attitudes=np.vstack([values.attitudes, attitudes])
        )

    def add_landmarks(self, ids: Array, points: Array, anchors: Array | int) -> Array:
        """Append landmarks for these feature ids, each anchored in a frame. Returns their indices."""
        rows = self._rows(len(ids), GRAPH_LANDMARK)
        rows["id"] = ids
        rows["anchor"] = anchors
        self.landmarks = np.append(self.landmarks, rows)
        self.values = replace(self.values, points=np.vstack([self.values.points, points]))
        return np.arange(len(self.landmarks) - len(ids), len(self.landmarks))

    def reproject(self, reprojections: Array, values: Values | None = None) -> Reprojection:
        """Evaluate reprojections at the graph's own values, or at others."""
        return Reprojection(
            reprojections,
            values or self.values,
            self.form,
            self.landmarks["anchor"],
            self.baseline_m,
            self.by_intrinsics,
        )

    def keys(self, kept: Array | None = None) -> Array:
        """A key for each of the system's columns, which stays the same while the tables are renumbered."""
        landmarks = self.landmarks["serial"][self.landmarks["kept"] if kept is None else kept]
        frames = _FRAME_KEYS + FRAME_SIZE * self.frames["serial"][:, None] + np.arange(FRAME_SIZE)
        points = _LANDMARK_KEYS + 3 * landmarks[:, None] + np.arange(3)
        return np.concatenate([np.arange(SHARED_SIZE), frames.ravel(), points.ravel()])

    def free(self) -> Array:
        """The mask of the columns, without the landmarks', that the solver may change."""
        frames = np.ones((len(self.frames), FRAME_SIZE), bool)
        frames[~(self.frames["moving"] & self.inertial), FRAME_MOTION] = False
        if self.origin is not None:
            frames[self.origin, FRAME_POSE] = False
        return np.append(self.free_shared, frames)

    def solve(self, iterations: int, tolerance: float, deadline_s: float = np.inf) -> tuple[Trial, System]:
        """Minimise the cost and keep the result. Returns its point and the last system. Nothing changes if it
        raises.
        """
        self._quadratic = self.prior.among(self.keys())
        start = self._trial(self.values, np.zeros(len(self.keys())), self.reprojections, self.imu_factors)
        trial, system = minimise(self, start, iterations, tolerance, deadline_s)
        self.values = trial.values
        self.prior = replace(self.prior, g=self._quadratic.about(trial.moved).g)
        self.frames["drift"] = self._drift(trial.moved)
        return trial, system

    def standing(self) -> System:
        """The system at the values as they are."""
        self._quadratic = self.prior.among(self.keys())
        return self.system(
            self._trial(self.values, np.zeros(len(self.keys())), self.reprojections, self.imu_factors), 0.0
        )

    def cost(self, point: Trial) -> float:
        """The robust cost of all terms and the prior at a point."""
        return (
            self._weigh_reprojections(point)[0] + self._weigh_imu_factors(point)[0] + self._quadratic.cost(point.moved)
        )

    def system(self, point: Trial, damping: float) -> System:
        """The normal equations at a point, damped and factorised."""
        system = self._linearise(point, self.reprojections, self.imu_factors, self.landmarks["kept"], damping)
        system.factorise(self.free())
        return system

    def plus(self, point: Trial, step: Array, landmark_steps: Array) -> Trial:
        """The point after a step of the solver."""
        before = point.values
        values = point.values.plus(step)
        growth = 1.0
        if not self.reprojections["by_stereo"].any():
            path = before.frames[:, :3].ravel()
            growth = max(1 + (values.frames[:, :3].ravel() - path) @ path / (path @ path + 1e-8), MIN_GROWTH)
        values = replace(values, points=self.form.plus(before.points, landmark_steps, growth))
        return self._trial(values, point.moved + step, self.reprojections, self.imu_factors)

    def move_origin(self, frame: int) -> None:
        """Make this frame's pose the strapdown frame. It is an exact change of the unknowns."""
        assert self.origin is not None
        T_old_new = self.values.pose(frame)
        keys = self.keys()
        values = self.values.seen_from(T_old_new)
        self.values = replace(values, points=self.form.seen_from(values.points, T_old_new))
        F = np.eye(len(keys))
        F[: values.size, : values.size] = values.by_new_origin(self.origin)
        drift = np.zeros(values.size)
        drift[columns_of(np.arange(len(self.frames)), FRAME_POSE)] = self.frames["drift"]
        back = self.values.seen_from(T_old_new.inverse()).by_new_origin(frame) @ drift
        self.frames["drift"] = back[columns_of(np.arange(len(self.frames)), FRAME_POSE)]
        F[:, columns_of(np.array(frame), FRAME_POSE)] = 0.0
        self.origin = frame
        F = F[keys.searchsorted(self.prior.keys)]
        self.prior = Prior.of(keys, F.T @ self.prior.H @ F, self.prior.g @ F)

    def loosen_border(self, sigma: float) -> None:
        """Let every pose and velocity that the prior knows be off by this σ, after `move_origin`.

        That is what is left of a transformation edge from each to its clone, once the originals are marginalised.
        """
        columns = np.append(np.r_[GLOBAL_POSE], columns_of(np.arange(len(self.frames)), POSE_AND_VELOCITY))
        border = np.intersect1d(self.keys()[columns], self.prior.keys)
        self.prior = self.prior.loosened(border, np.full(len(border), sigma))

    def marginalise(self, poses: Array, motions: Array, landmarks: Array, reprojections: Array) -> None:
        """Eliminate what the masks mark: frames' poses, their velocities and biases, and landmarks.

        The marked reprojections, and the IMU factors of those motions, enter the prior. Other reprojections from a
        leaving pose are dropped.
        """
        imu_factors = motions[self.imu_factors["frame"]] | motions[self.imu_factors["next"]]
        kept = self.landmarks["kept"].copy()
        kept[self.reprojections["landmark"][reprojections]] |= ~landmarks[self.reprojections["landmark"][reprojections]]
        keys = self.keys(kept)
        size = self.values.size
        self._quadratic = self.prior.among(keys)
        trial = self._trial(
            self.values, np.zeros(len(keys)), self.reprojections[reprojections], self.imu_factors[imu_factors]
        )
        system = self._linearise(trial, self.reprojections[reprojections], self.imu_factors[imu_factors], kept, 0.0)
        leaving = np.zeros(len(keys), bool)
        free = system.H.diagonal() != 0
        leaving[columns_of(np.flatnonzero(poses), FRAME_POSE)] = True
        leaving[columns_of(np.flatnonzero(motions), FRAME_MOTION)] = True
        leaving[size:] = np.repeat(landmarks[kept], 3)
        free[:size] &= self.free()
        staying = np.flatnonzero(free & ~leaving)
        self.prior = Prior(keys[staying], *marginalise(system.H, system.g, np.flatnonzero(free & leaving), staying))
        self.landmarks["kept"] = kept & ~landmarks
        self.frames["moving"] &= ~motions
        self.imu_factors = self.imu_factors[~imu_factors]
        self.reprojections = self.reprojections[~reprojections]
        self.drop(poses)

    def drop(self, frames: Array) -> None:
        """Remove frames that the prior does not know, with their terms, and the landmarks that nothing else holds."""
        self.reprojections = self.reprojections[~frames[self.reprojections["frame"]]]
        self.imu_factors = self.imu_factors[~frames[self.imu_factors["next"]]]
        in_use = self.landmarks["kept"].copy()
        in_use[self.reprojections["landmark"]] = True
        values = self.values
        numbers = np.cumsum(~frames) - 1
        self.values = replace(
            values, frames=values.frames[~frames], attitudes=values.attitudes[~frames], points=values.points[in_use]
        )
        self.frames = self.frames[~frames]
        self.landmarks = self.landmarks[in_use]
        self.reprojections["landmark"] = (np.cumsum(in_use) - 1)[self.reprojections["landmark"]]
        for indices in (
            self.reprojections["frame"],
            self.imu_factors["frame"],
            self.imu_factors["next"],
            self.landmarks["anchor"],
        ):
            indices[:] = numbers[indices]
        self.origin = None if self.origin is None else int(numbers[self.origin])

    def _rows(self, count: int, kind: np.dtype) -> Array:
        rows = np.zeros(count, kind)
        rows["serial"] = self._serial + np.arange(count)
        self._serial += count
        return rows

    def _trial(self, values: Values, moved: Array, reprojections: Array, imu_factors: Array) -> Trial:
        return Trial(values, moved, self.reproject(reprojections, values), Preintegration(imu_factors, values))

    def _weigh_reprojections(self, point: Trial) -> tuple[float, Array]:
        cost, weights = cauchy(squared_norm(point.seen.residuals) / self.noise_scale, self.reprojection_scale)
        return cost, weights / np.sqrt(self.noise_scale)

    def _weigh_imu_factors(self, point: Trial) -> tuple[float, Array]:
        cost, weights = cauchy(squared_norm(point.sensed.residuals[:, POSE_AND_VELOCITY]), self.imu_factor_scale)
        return cost + float(squared_norm(point.sensed.residuals[:, BIAS]).sum()), weights

    def _drift(self, moved: Array) -> Array:
        known = np.zeros(len(moved))
        known[self._quadratic.columns] = moved[self._quadratic.columns]
        return self.frames["drift"] + known[columns_of(np.arange(len(self.frames)), FRAME_POSE)]

    def _linearise(self, point: Trial, reprojections: Array, imu_factors: Array, kept: Array, damping: float) -> System:
        at = point
        if self._first_estimates:
            back = np.zeros(point.values.size)
            back[columns_of(np.arange(len(self.frames)), FRAME_POSE)] = -self._drift(point.moved)
            at = self._trial(point.values.plus(back), back, reprojections, imu_factors)
        seen = at.seen.terms(point.seen.residuals, self._weigh_reprojections(point)[1])
        seen.by_landmark[self.landmarks["fixed"][seen.landmarks]] = 0.0
        sensed = at.sensed.terms(point.sensed.residuals, self._weigh_imu_factors(point)[1])
        prior = self._quadratic.about(point.moved)
        return System(point.values.size, kept, seen, others=[sensed], prior=prior, damping=damping)
