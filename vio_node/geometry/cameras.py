"""Camera models, named and parametrised as in Kalibr."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vio_node.geometry.arrays import Array, apply, determinant_2x2, inverse_2x2, squared_norm
from vio_node.kernels import doubles, load_kernel

# How many parameters each model takes.
PROJECTIONS = {"pinhole": (0,), "omni": (1,), "ds": (2,), "eucm": (2,)}
DISTORTIONS = {"none": (0,), "radtan": (4, 5, 8), "equidistant": (4,)}
LENS_KERNEL = load_kernel("geometry", "lenses")


@dataclass(frozen=True)
class Camera:
    """A lens and its image size in pixels.

    `shape` is (xi,) for omni, (xi, alpha) for ds and (alpha, beta) for eucm.

    Radial-tangential coefficients are in OpenCV's order; eight of them make the rational model.
    """

    width: int
    height: int
    fx: float
    fy: float
    cx: float
    cy: float
    distortion: str = "none"
    coefficients: tuple[float, ...] = ()
    projection: str = "pinhole"
    shape: tuple[float, ...] = ()

    @cached_property
    def packed(self) -> Array:
        """This camera as lenses.c takes it."""
        models = list(PROJECTIONS).index(self.projection), list(DISTORTIONS).index(self.distortion)
        shape = (*self.shape, 0.0, 0.0)[:2]
        coefficients = (*self.coefficients, *[0.0] * 8)[:8]
        return np.array([*models, self.height, self.fx, self.fy, self.cx, self.cy, *shape, *coefficients], float)

    def project(self, rays: Array) -> Array:
        """Pixels (…, 2) of rays (…, 3) of any length in the optical frame."""
        if LENS_KERNEL is not None:
            pixels = np.empty((*rays.shape[:-1], 2))
            LENS_KERNEL("project", self.packed, doubles(rays), pixels)
            return pixels
        x = rays[..., 0]
        y = rays[..., 1]
        z = rays[..., 2]
        if self.projection != "pinhole":
            z = self._wide_denominator(x * x + y * y, z)
        if self.distortion == "equidistant":
            radius = np.hypot(x, y) + 1e-300
            angle = np.arctan2(radius, z)
            a2 = angle * angle
            k1, k2, k3, k4 = self.coefficients
            scale = angle * (1 + a2 * (k1 + a2 * (k2 + a2 * (k3 + a2 * k4)))) / radius
            x = x * scale
            y = y * scale
        else:
            z = np.maximum(z, 1e-6)
            x = x / z
            y = y / z
            if self.distortion == "radtan":
                x, y = self._radial_tangential(x, y)
        pixels = np.empty((*rays.shape[:-1], 2))
        pixels[..., 0] = self.fx * x + self.cx
        pixels[..., 1] = self.fy * y + self.cy
        return pixels

    def unproject(self, pixels: Array) -> Array:
        """Unit rays (n, 3) of pixels (n, 2); NaN where the model has no inverse."""
        plain = (pixels - (self.cx, self.cy)) / (self.fx, self.fy)
        # Newton's method in stereographic coordinates, which reach past 90 degrees. It starts
        # inside the answer, so that a distortion that folds back is met on its true branch.
        points = plain / (1 + np.sqrt(1 + squared_norm(plain)))[:, None]
        rays = np.full((len(pixels), 3), np.nan)
        todo = np.arange(len(pixels))
        nudge = 1e-7
        with np.errstate(all="ignore"):
            for _ in range(30):
                guess = _from_stereographic(points)
                at = self.project(guess)
                nudged = [self.project(_from_stereographic(points + step)) for step in nudge * np.eye(2)]
                jacobian = np.stack([(moved - at) / nudge for moved in nudged], axis=-1)
                error = pixels[todo] - at
                unfolded = determinant_2x2(jacobian) > 0
                done = unfolded & (squared_norm(error) < 1e-12)
                rays[todo[done]] = guess[done]
                going = unfolded & ~done
                step = apply(inverse_2x2(jacobian[going]), error[going])
                points = points[going] + step * np.minimum(1, 0.15 / np.sqrt(squared_norm(step)))[:, None]
                todo = todo[going]
                if not len(todo):
                    break
        return rays

    def size_mismatch(self, shape: tuple[int, ...]) -> str:
        """For an image of this array shape: how its size differs from the calibrated one, or "" if it does not."""
        if shape[:2] == (self.height, self.width):
            return ""
        return f"is {shape[1]}x{shape[0]}, but the calibration is for {self.width}x{self.height}"

    def halved(self) -> Camera:
        """The camera of this one's images after `cv2.pyrDown`."""
        width = (self.width + 1) // 2
        height = (self.height + 1) // 2
        return replace(self, width=width, height=height, fx=self.fx / 2, fy=self.fy / 2, cx=self.cx / 2, cy=self.cy / 2)

    @property
    def can_distort(self) -> bool:
        """Whether the model has a radial distortion, or could be given one that calibration files can hold."""
        return self.distortion != "none" or self.projection in ("pinhole", "omni")

    def with_radial_change(self, change: float) -> Camera:
        """This camera with a number added to its first distortion coefficient."""
        if not (change and self.can_distort):
            return self
        if self.distortion == "none":
            return replace(self, distortion="radtan", coefficients=(change, 0.0, 0.0, 0.0))
        first, *higher = self.coefficients
        return replace(self, coefficients=(first + change, *higher))

    def _wide_denominator(self, r2: Array, z: Array) -> Array:
        if self.projection == "eucm":
            alpha, beta = self.shape
            return alpha * np.sqrt(beta * r2 + z * z) + (1 - alpha) * z
        shifted = z + self.shape[0] * np.sqrt(r2 + z * z)
        if self.projection == "omni":
            return shifted
        alpha = self.shape[1]
        return alpha * np.sqrt(r2 + shifted * shifted) + (1 - alpha) * shifted

    def _radial_tangential(self, x: Array, y: Array) -> tuple[Array, Array]:
        k1, k2, p1, p2, *higher = self.coefficients
        r2 = x * x + y * y
        k3 = higher[0] if higher else 0.0
        radial = 1 + r2 * (k1 + r2 * (k2 + r2 * k3))
        if len(higher) > 1:
            radial = radial / (1 + r2 * (higher[1] + r2 * (higher[2] + r2 * higher[3])))
        common = radial + 2 * p1 * y + 2 * p2 * x
        return x * common + p2 * r2, y * common + p1 * r2


def _from_stereographic(points: Array) -> Array:
    r2 = squared_norm(points)[:, None]
    return np.hstack([2 * points, 1 - r2]) / (1 + r2)
