"""Decides which of the filter's landmarks enter the map, and merges those that it holds already."""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from vio_node.estimators.interface import Landmarks
from vio_node.geometry.arrays import Array, apply, dot, sandwich, squared_norm, traces, transposed
from vio_node.geometry.rotations import IDENTITY
from vio_node.mapping.loops.descriptors import Index
from vio_node.mapping.loops.observation import LoopObservation, expect, nearby
from vio_node.mapping.loops.view import View
from vio_node.mapping.store.atlas import Atlas

# A keyframe becomes a place if this many of its landmarks, and this share, have no mapped one near them.
MIN_NEW = 8
MIN_NEW_SHARE = 0.35
COVERED_PX = 12.0
# A filter's landmark this near a mapped one, in the image and as a share of its depth, is the same point.
SAME_PX = 2.5
SAME_DEPTH = 0.1
# A patch defines its point, so the direction from the anchor is all but exact.
BEARING_SIGMA = 1e-4
# Errors of a keyframe's pose relative to an anchor, and of a range, that no averaging removes.
POSE_SIGMA_M = 0.002
POSE_SIGMA_RAD = 0.001
RANGE_SHARE = 0.003


class _Tracked(NamedTuple):
    """One of the filter's landmarks that is in the map, with what the map knew of it before the filter met it."""

    row: int
    earlier_range_m: float = 0.0
    earlier_weight: float = 0.0  # in 1/m²; zero if the filter itself put it there


class Database:
    """Keeps the atlas's landmarks, and the `index` of their descriptors, up to date."""

    def __init__(self, atlas: Atlas) -> None:
        self.index = Index.of(atlas)
        self._of_cameras: defaultdict[int, dict[int, _Tracked]] = defaultdict(dict)
        self._tracked = self._of_cameras[0]  # of the camera that is looking, by the filter's ids

    def look_through(self, camera: int) -> None:
        """Take the following ids as this camera's."""
        self._tracked = self._of_cameras[camera]

    def followed(self, atlas: Atlas, ids: Array) -> Array:
        """For each place, the share of its landmarks that the filter has held on to since they were mapped."""
        rows = [entry.row for key in ids.tolist() if (entry := self._tracked.get(key)) and not entry.earlier_weight]
        places = atlas.places["first"].searchsorted(rows, "right") - 1
        return np.bincount(places, minlength=len(atlas.places)) / atlas.places["count"]

    def update(self, atlas: Atlas, view: View, held: Landmarks, observation: LoopObservation | None) -> None:
        """Refine the mapped landmarks among those that the filter holds at the newest node."""
        for key in self._tracked.keys() - set(held.ids.tolist()):
            del self._tracked[key]
        if observation is not None:
            self._merge(atlas, view, held, observation)
        self._refine(atlas, held)

    def _merge(self, atlas: Atlas, view: View, held: Landmarks, observation: LoopObservation) -> None:
        landmarks = atlas.landmarks
        points = held.positions
        landmarks["sightings"][observation.rows] += 1
        apart = squared_norm((points[:, :2] / points[:, 2:])[:, None] - observation.seen) * view.rectifier.focal_px**2
        rows = observation.rows[apart.argmin(axis=1)]
        depths = observation.points[apart.argmin(axis=1), 2]
        same = (apart.min(axis=1) < SAME_PX**2) & (abs(depths / points[:, 2] - 1) < SAME_DEPTH)
        for key, row in zip(held.ids[same].tolist(), rows[same].tolist(), strict=True):
            known = landmarks[row]
            self._tracked.setdefault(
                key, _Tracked(row, float(np.linalg.norm(known["position"])), 1 / known["covariance"].trace())
            )

    def _refine(self, atlas: Atlas, held: Landmarks) -> None:
        """Slide each mapped landmark along its ray to where the filter now has it, if that is more certain."""
        mapped = np.array([key in self._tracked for key in held.ids.tolist()], bool)
        if not mapped.any():
            return
        entries = [self._tracked[key] for key in held.ids[mapped].tolist()]
        rows = np.array([entry.row for entry in entries])
        old_range = np.array([entry.earlier_range_m for entry in entries])
        old_weight = np.array([entry.earlier_weight for entry in entries])
        landmarks = atlas.landmarks
        here = atlas.pose(-1)
        points = held.positions[mapped]
        anchors = atlas.nodes[landmarks["anchor"][rows]]
        back = transposed(anchors["R"])
        blur = POSE_SIGMA_M**2 + POSE_SIGMA_RAD**2 * squared_norm(points)
        covariances = sandwich(back @ here.R, held.covariances[mapped]) + blur[:, None, None] * IDENTITY
        points = apply(back, here.apply(points) - anchors["t"])
        rays = _unit(landmarks["position"][rows])
        pull = np.linalg.solve(covariances, rays[..., None])[..., 0]
        weight = dot(pull, rays) + old_weight
        ranges = (dot(pull, points) + old_weight * old_range) / weight
        new = _along(rays, ranges, 1 / weight)
        better = (traces(new - landmarks["covariance"][rows]) < 0) & (ranges > 0)
        landmarks["position"][rows[better]] = (rays * ranges[:, None])[better]
        landmarks["covariance"][rows[better]] = new[better]

    def add_place(self, atlas: Atlas, view: View, held: Landmarks, allowed: Array) -> None:
        """Make the newest node a place, if enough of the filter's landmarks are new. `allowed` marks its part."""
        here = atlas.pose(-1)
        points = held.positions
        axes = view.facets(points)
        pixels, shapes, new = view.project(points, axes)
        needed = max(MIN_NEW, MIN_NEW_SHARE * np.count_nonzero(new))
        known = expect(atlas, view, here, nearby(atlas, here, allowed))
        near = squared_norm(pixels[:, None] - known.pixels) < COVERED_PX**2
        # What lies at another depth is behind a wall, or has been moved.
        new &= ~(near & (abs(known.points[:, 2] / points[:, 2:] - 1) < 0.3)).any(axis=1)
        if np.count_nonzero(new) < needed:
            return
        points = points[new]
        patches = view.cut(pixels[new], shapes[new])
        covariances = _along(_unit(points), np.sqrt(squared_norm(points)), traces(held.covariances[new]))
        rows = atlas.anchor(
            len(atlas.nodes) - 1,
            len(points),
            position=points,
            covariance=covariances,
            axes=axes[new],
            colour=view.colours(pixels[new]),
            patches=patches,
        )
        self.index.add_place(atlas, rows)
        self._tracked.update(
            (key, _Tracked(row)) for key, row in zip(held.ids[new].tolist(), rows.tolist(), strict=True)
        )


def _unit(vectors: Array) -> Array:
    return vectors / np.sqrt(squared_norm(vectors))[:, None]


def _along(rays: Array, ranges: Array, variances: Array) -> Array:
    along = (variances + (RANGE_SHARE * ranges) ** 2)[:, None, None] * rays[:, None] * rays[..., None]
    return along + ((BEARING_SIGMA * ranges) ** 2)[:, None, None] * IDENTITY
