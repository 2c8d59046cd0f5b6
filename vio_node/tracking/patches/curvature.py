"""How a patch of a flat surface is curved from one image into another, by the lens and by perspective.

An affine fit of a curved patch misses its centre, always to the same side, so tracks would creep outward. A curvature
(n, 2, 2, 2) is the second-order part of a map: its entry [i, j, k] multiplies u[j]·u[k] in coordinate i.
"""

from __future__ import annotations

import numpy as np

from vio_node.geometry.arrays import Array, dot, inverse_2x2, squared_norm, transposed
from vio_node.kernels import doubles
from vio_node.tracking.patches import compiled

# A feature that has moved less than this, in normalised coordinates, says little about its surface's slant.
LEAST_FLOW = 0.01


def between_lenses(source: Array, target: Array, shapes: Array) -> Array:
    """The curvature of patches that are affine in the rectified plane, with these shapes (n, 2, 2) in the target.

    `source` and `target` are the lens's curvatures where each patch was cut, and where it is now.
    """
    if compiled.LIBRARY is not None:
        curvatures = np.empty(source.shape)
        compiled.LIBRARY("between_lenses", doubles(source), doubles(target), doubles(shapes), curvatures)
        return curvatures
    carried = (shapes @ source.reshape(-1, 2, 4)).reshape(source.shape)
    return carried - transposed(shapes)[:, None] @ target @ shapes[:, None]


def by_perspective(rays: Array, points: Array, jacobians: Array, shapes: Array) -> Array:
    """The curvature that the camera's motion adds to anchors that are now at these rectified points (n, 2).

    `rays` (n, 3, 3) take an anchor's (u, v, 1) to its ray, turned into the present camera. `jacobians` (n, 2, 2)
    rectify the present image, in which the anchors have the `shapes`.
    """
    if compiled.LIBRARY is not None:
        curvatures = np.empty((len(rays), 2, 2, 2))
        compiled.LIBRARY("by_perspective", *map(doubles, (rays, points, jacobians, shapes)), LEAST_FLOW, curvatures)
        return curvatures
    by_turn = rays[:, 2, :2] / rays[:, 2, 2:]
    turned = rays[:, :2, 2] / rays[:, 2, 2:]
    turned_shapes = rays[:, :2, :2] / rays[:, 2:, 2:] - turned[..., None] * by_turn[:, None]
    # A shift of the camera gives a plane the shape growth·(I + flow·slantᵀ), where `slant` is the gradient of the
    # logarithm of its inverse depth. So the shape across the flow shows the growth, and the rest the slant.
    shifted_shapes = jacobians @ shapes @ inverse_2x2(turned_shapes)
    flow = points - turned
    across = flow[:, ::-1] * (1.0, -1.0)
    growth = dot(across, (shifted_shapes @ across[..., None])[..., 0]) / (squared_norm(flow) + 1e-12)
    slant = (flow[:, None] @ shifted_shapes)[:, 0] / (growth[:, None] + 1e-12) - flow
    slant /= squared_norm(flow)[:, None] + LEAST_FLOW**2
    by_shift = (1 - growth[:, None]) * (slant[:, None] @ turned_shapes)[:, 0]
    return -shapes[..., None] * (by_turn + by_shift)[:, None, None]
