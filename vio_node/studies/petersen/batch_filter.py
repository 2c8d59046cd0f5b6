"""The thesis's filter of pose and landmarks alone, for many trials at once. Lengths are in baselines."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from vio_node.estimators.ekf.algebra import cholesky, diagonal_blocks, kalman_update
from vio_node.estimators.ekf.landmarks.euclidean import Euclidean
from vio_node.estimators.ekf.landmarks.forms import LandmarkForm
from vio_node.estimators.ekf.landmarks.inverse_depth import InverseDepth
from vio_node.estimators.ekf.landmarks.point_disparity import PointDisparity
from vio_node.geometry.arrays import Array, apply, sandwich, transposed
from vio_node.geometry.pose import Pose, lever_arm_jacobian

FORMS: dict[str, LandmarkForm] = {
    "Euclidean": Euclidean(),
    "inverse-depth": InverseDepth(),
    "point-disparity": PointDisparity(),
}
IMAGE_NOISE = 0.005  # of each image coordinate, in focal lengths
# From the noise of left x, y and right x to that of (x, y, d).
NOISE_ROOT = IMAGE_NOISE * np.array([[1.0, 0.0, 0.0], [0.0, 1.0, 0.0], [1.0, 0.0, -1.0]])
COVARIANCE = NOISE_ROOT @ NOISE_ROOT.T
SETTLED = IMAGE_NOISE / 20
_FRAME = slice(0, 6)
_CAMERA = slice(6, 12)
_LANDMARKS = slice(12, None)


def measure(points: Array, pose: Pose, rng: np.random.Generator | None = None) -> Array:
    """Points (runs, n, 3) as cameras at these poses measure them, (x, y, d). A generator adds noise."""
    local = (points - pose.t[..., None, :]) @ pose.R
    measured = np.concatenate([local[..., :2], np.ones_like(local[..., :1])], axis=-1) / local[..., 2:]
    return measured if rng is None else measured + rng.standard_normal(measured.shape) @ NOISE_ROOT.T


def then(pose: Pose, step: Pose) -> Pose:
    """Each run's pose composed with a step."""
    return Pose(pose.R @ step.R, pose.t + apply(pose.R, step.t))


def origins(runs: int) -> Pose:
    """The identity pose for each run."""
    return Pose(np.tile(np.eye(3), (runs, 1, 1)), np.zeros((runs, 3)))


class BatchFilter:
    """One filter for each run. The landmarks' frame stays the world's, unless their form needs it to follow the
    camera.
    """

    def __init__(self, form: LandmarkForm, runs: int, slots: int, iterations: int = 1) -> None:
        self.form = form
        self._iterations = iterations
        self.frame = origins(runs)
        self.camera = origins(runs)
        self.landmarks = np.zeros((runs, slots, form.size))
        size = _LANDMARKS.start + slots * form.size
        self.P = np.zeros((runs, size, size))
        self.blocks = diagonal_blocks(self.P[:, _LANDMARKS, _LANDMARKS], form.size)
        self._H = np.zeros((runs, 3 * slots, self.P.shape[1]))
        self._R = np.kron(np.eye(slots), COVARIANCE)
        self._own = np.einsum("rkikj->rkij", self._H[..., _LANDMARKS].reshape(runs, slots, 3, slots, form.size))

    def pose(self) -> tuple[Pose, Array]:
        """The camera in the world, and its covariance."""
        part = _FRAME if self.form.in_camera else _CAMERA
        return then(self.frame, self.camera), self.P[:, part, part]

    def doubt(self, sigmas: Array) -> None:
        """Give the first pose these six σ in the world."""
        part = _FRAME if self.form.in_camera else _CAMERA
        self.P[:, part, part] += np.diag(sigmas**2)

    def predict(self, step: Pose, sigmas: Array) -> None:
        """Move the cameras by a step whose six errors have these σ."""
        P = self.P
        F = lever_arm_jacobian(apply(self.camera.R, step.t))
        P[:, _CAMERA] = F @ P[:, _CAMERA]
        P[..., _CAMERA] = P[..., _CAMERA] @ transposed(F)
        P[:, _CAMERA, _CAMERA] += np.diag(sigmas**2)
        self.camera = then(self.camera, step)

    def insert(self, slots: Array, measured: Array) -> None:
        """Start landmarks from measurements (runs, n, 3) in the slots that a mask (runs, n) marks."""
        runs, places = np.nonzero(slots)
        camera = Pose(self.camera.R[runs], self.camera.t[runs])
        self.landmarks[slots], by_measured, by_pose = (
            part[:, 0] for part in self.form.create(measured[slots][:, None], camera, 1.0)
        )
        rows = _LANDMARKS.start + self.form.size * places[:, None] + np.arange(self.form.size)
        self.P[runs[:, None], rows] = by_pose @ self.P[runs, _CAMERA]
        self.P[runs[:, None], :, rows] = by_pose @ transposed(self.P[runs, :, _CAMERA])
        self.blocks[slots] += sandwich(by_measured, COVARIANCE)

    def update(self, measured: Array) -> None:
        """Update with measurements (runs, n, 3). A run stops iterating once that no longer changes what it expects
        to see.
        """
        errors = np.zeros(self.P.shape[:2])
        runs = np.arange(len(self.P))
        for remaining in range(self._iterations, 0, -1):
            about = errors[runs]
            camera, landmarks = self._plus(runs, about)
            expected, own, by_pose = self.form.observe(landmarks, camera, 1.0)
            H = self._H[: len(runs)]
            H[..., _CAMERA] = by_pose.reshape(len(runs), -1, 6)
            self._own[: len(runs)] = own
            seen_as = apply(H, about)
            residuals = (measured[runs] - expected).reshape(len(runs), -1) + seen_as
            going_on = []
            for run, J, residual, before in zip(runs.tolist(), H, residuals, seen_as, strict=True):
                HP = J @ self.P[run]
                L = cholesky(HP @ J.T + self._R)
                if remaining > 1:
                    errors[run] = lapack.dpotrs(L, residual, lower=True)[0] @ HP
                    change = J @ errors[run] - before
                    if change @ change > SETTLED**2 * len(change):
                        going_on.append(run)
                        continue
                errors[run] = kalman_update(self.P[run], HP, L, residual)
            runs = np.array(going_on, np.intp)
            if not len(runs):
                break
        self.frame = self.frame.plus(errors[:, _FRAME])
        self.camera, self.landmarks = self._plus(slice(None), errors)
        if self.form.in_camera:
            self._compose()

    def _plus(self, runs: Array | slice, errors: Array) -> tuple[Pose, Array]:
        landmarks = self.landmarks[runs] + errors[:, _LANDMARKS].reshape(len(errors), -1, self.form.size)
        return Pose(self.camera.R[runs], self.camera.t[runs]).plus(errors[:, _CAMERA]), landmarks

    def _compose(self) -> None:
        F = np.zeros_like(self.P)
        R = self.frame.R
        self.landmarks, own, by_pose = self.form.transfer(self.landmarks, self.camera, 1.0)
        diagonal_blocks(F[:, _LANDMARKS, _LANDMARKS], self.form.size)[:] = own
        F[:, _LANDMARKS, _CAMERA] = by_pose.reshape(len(F), -1, 6)
        F[:, _FRAME, _FRAME] = lever_arm_jacobian(apply(R, self.camera.t))
        F[:, :3, 6:9] = F[:, 3:6, 9:12] = R
        self.P[:] = sandwich(F, self.P)
        self.frame = then(self.frame, self.camera)
        self.camera = origins(len(F))
