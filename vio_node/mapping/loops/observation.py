"""Looks for the map's landmarks where a supposed pose says that they are."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from vio_node.geometry.arrays import Array, apply, determinant_2x2, dot, sandwich, squared_norm, transposed
from vio_node.geometry.pose import Pose
from vio_node.geometry.rotations import IDENTITY
from vio_node.mapping.loops.resection import resect
from vio_node.mapping.loops.view import FoundPatches, View, slanted_axes
from vio_node.mapping.store.atlas import MAX_MISSES, Atlas

NEARBY_PLACES = 16
# The places with most landmarks in view are sought, until they have this many together.
SOUGHT_LANDMARKS = 120
MAX_SCALE = 1.7
MIN_VIEWPOINT_COSINE = np.cos(np.radians(55.0))
SLANT_COSINE = np.cos(np.radians(8.0))
MIN_SIGHTED = 10
MIN_SIGHTED_SHARE = 0.15
# Lamps and floors repeat from aisle to aisle. What tells places apart stands within this angle of the horizontal.
LEVEL_SINE = np.sin(np.radians(15.0))
# A few far landmarks fit almost any position.
MAX_OBSERVATION_SIGMA_M = 0.12
# How well two nearby places are known from each other: a share of their distance, and an angle.
NEIGHBOUR_SHARE = 0.003
NEIGHBOUR_RAD = 0.0005
# A place with this many landmarks found gets an edge of its own.
MIN_ALONE = 8
MAX_EDGES = 4
# Errors that a place's landmarks share, and that a fit cannot see: of their scale, and of the focal length.
SCALE_SIGMA = 0.005
FOCAL_SIGMA = 0.001


@dataclass(frozen=True)
class Expected:
    """Landmarks that should be in view and look much as they did: rows, camera points, pixels and shapes."""

    rows: Array
    points: Array
    pixels: Array
    shapes: Array

    def select(self, mask: Array) -> Expected:
        """Some of them."""
        return Expected(self.rows[mask], self.points[mask], self.pixels[mask], self.shapes[mask])


@dataclass(frozen=True)
class LoopObservation:
    """A place seen again: the camera's pose in its node's frame, and the landmarks found.

    The landmarks may be its neighbours' too. `points` are they in the camera, and `seen` their ideal image points.
    """

    node: int
    T_node_camera: Pose
    covariance: Array
    rows: Array
    points: Array
    seen: Array
    noise: Array

    @property
    def sigma_m(self) -> float:
        """That of the position, over all axes."""
        return float(np.sqrt(self.covariance[:3, :3].trace()))


@dataclass(frozen=True)
class Search:
    """The rows of the landmarks that were sought, the one loop observation of all that were found, and the graph's
    edges.

    `share` is how many of them were found: of all, or of those at the camera's level if that is less.
    """

    sought: Array
    whole: LoopObservation | None = None
    share: float = 0.0
    observations: list[LoopObservation] = field(default_factory=list)

    @property
    def found(self) -> int:
        """How many landmarks fit one pose."""
        return 0 if self.whole is None else len(self.whole.rows)


def nearby(atlas: Atlas, T_map_camera: Pose, allowed: Array) -> Array:
    """Of the places that a mask allows, those whose view was most like this camera's, the likest first."""
    places = np.flatnonzero(allowed)
    nodes = atlas.places["node"][places]
    centres = atlas.places["centre"][places]
    then = apply(atlas.nodes["R"][nodes], centres)
    shift = atlas.nodes["t"][nodes] - T_map_camera.t
    now = then + shift
    # How far the camera has moved, relative to the scene's distance, plus how far it looks away from that scene.
    moved = np.sqrt(squared_norm(shift) / squared_norm(then))
    unlikeness = moved + 1 - now @ T_map_camera.R[:, 2] / np.sqrt(squared_norm(now))
    order = np.argsort(unlikeness, kind="stable")[:NEARBY_PLACES]
    return places[order[unlikeness[order] < 1.5]]


def expect(atlas: Atlas, view: View, T_map_camera: Pose, places: Array) -> Expected:
    """The landmarks of these places that a camera at this pose should find in its picture."""
    landmarks = atlas.landmarks
    rows = atlas.rows_of(places)
    rows = rows[landmarks["misses"][rows] < MAX_MISSES]
    R_camera_anchor = T_map_camera.R.T @ atlas.nodes["R"][landmarks["anchor"][rows]]
    points = T_map_camera.inverse().apply(atlas.points(rows))
    then = apply(R_camera_anchor, landmarks["position"][rows])
    pixels, shapes, usable = view.project(points, landmarks["axes"][rows] @ transposed(R_camera_anchor))
    usable &= dot(points, then) > MIN_VIEWPOINT_COSINE * np.sqrt(squared_norm(points) * squared_norm(then))
    # The area that it would have in the camera that cut it.
    area = determinant_2x2(shapes) * (atlas.focal_lengths_px(rows) / view.rectifier.focal_px) ** 2
    usable &= (area > MAX_SCALE**-2) & (area < 1.5 * MAX_SCALE**2)
    return Expected(rows, points, pixels, shapes).select(usable)


def sight(
    atlas: Atlas, view: View, T_map_camera: Pose, allowed: Array, max_sigma_m: float = MAX_OBSERVATION_SIGMA_M
) -> Search:
    """Look for the places that a mask allows, which must all be in one part of the map.

    A pose that is less sure than `max_sigma_m` does not count.
    """
    expected = _of_best_places(atlas, expect(atlas, view, T_map_camera, nearby(atlas, T_map_camera, allowed)))
    rows = expected.rows
    needed = max(MIN_SIGHTED, MIN_SIGHTED_SHARE * len(rows))
    if len(rows) < needed:
        return Search(rows)
    patches = _find(atlas, view, T_map_camera, expected)
    whole = _fit(atlas, rows, patches, patches.found, T_map_camera, needed)
    if whole is None or whole.sigma_m > max_sigma_m:
        return Search(rows)
    share = _share_found(expected, np.isin(rows, whole.rows), view.up)
    if share < MIN_SIGHTED_SHARE:
        return Search(rows)
    # Edges to single places also pull those places into line with each other.
    T_map_camera = atlas.pose(whole.node) @ whole.T_node_camera
    anchors = atlas.landmarks["anchor"][rows]
    nodes, counts = np.unique(anchors[patches.found], return_counts=True)
    fullest = nodes[np.argsort(-counts, kind="stable")[:MAX_EDGES]]
    fits = (_fit(atlas, rows, patches, patches.found & (anchors == node), T_map_camera, MIN_ALONE) for node in fullest)
    alone = [fit for fit in fits if fit is not None and fit.sigma_m < MAX_OBSERVATION_SIGMA_M]
    if 2 * sum(len(fit.rows) for fit in alone) < len(whole.rows):
        return Search(rows, whole, share, [whole])
    return Search(rows, whole, share, alone)


def _find(atlas: Atlas, view: View, T_map_camera: Pose, expected: Expected) -> FoundPatches:
    """A patch is kept as if it faced its camera. From well aside, it is also tried on walls and floors."""
    landmarks = atlas.landmarks[expected.rows]
    best = view.find(landmarks["patches"], expected.pixels, expected.shapes, expected.points[:, 2])
    R_camera_anchor = T_map_camera.R.T @ atlas.nodes["R"][landmarks["anchor"]]
    rays = apply(R_camera_anchor, landmarks["position"])
    lengths = np.sqrt(squared_norm(rays) * squared_norm(expected.points))
    aside = np.flatnonzero(~best.found & (dot(rays, expected.points) < SLANT_COSINE * lengths))
    if not len(aside):
        return best
    axes = landmarks["axes"][aside] @ transposed(R_camera_anchor[aside])
    points = expected.points[aside]
    for slanted in slanted_axes(axes, rays[aside], view.up):
        shapes = view.project(points, slanted).shapes
        usable = determinant_2x2(shapes) > determinant_2x2(expected.shapes[aside]) / MAX_SCALE**2
        rows = aside[usable]
        tried = view.find(landmarks["patches"][rows], expected.pixels[rows], shapes[usable], points[usable, 2])
        better = tried.correlation > best.correlation[rows]
        for column, values in zip(best, tried, strict=True):
            column[rows[better]] = values[better]
    return best


def _share_found(expected: Expected, found: Array, up: Array) -> float:
    level = abs(expected.points @ up) < LEVEL_SINE * np.sqrt(squared_norm(expected.points))
    if np.count_nonzero(level) < MIN_SIGHTED:
        return float(found.mean())
    return float(min(found.mean(), found[level].mean()))


def _of_best_places(atlas: Atlas, expected: Expected) -> Expected:
    anchors = atlas.landmarks["anchor"][expected.rows]
    nodes, counts = np.unique(anchors, return_counts=True)
    order = np.argsort(-counts, kind="stable")
    before = np.cumsum(counts[order]) - counts[order]
    return expected.select(np.isin(anchors, nodes[order[before < SOUGHT_LANDMARKS]]))


def _fit(
    atlas: Atlas, rows: Array, patches: FoundPatches, chosen: Array, guess: Pose, needed: float
) -> LoopObservation | None:
    """The pose that the chosen landmarks give, in the node that anchors most of them. None if too few fit it."""
    if np.count_nonzero(chosen) < needed:
        return None
    rows = rows[chosen]
    seen = patches.points[chosen]
    noise = patches.covariances[chosen]
    anchors = atlas.landmarks["anchor"][rows]
    node = int(np.bincount(anchors).argmax())
    T_node_map = atlas.pose(node).inverse()
    points = T_node_map.apply(atlas.points(rows))
    covariances = sandwich(T_node_map.R @ atlas.nodes["R"][anchors], atlas.landmarks["covariance"][rows])
    apart = squared_norm(T_node_map.apply(atlas.nodes["t"][anchors]))
    blur = np.where(anchors == node, 0.0, NEIGHBOUR_SHARE**2 * apart + NEIGHBOUR_RAD**2 * squared_norm(points))
    fit = resect(points, covariances + blur[:, None, None] * IDENTITY, seen, noise, T_node_map @ guess)
    kept = fit.inliers
    if np.count_nonzero(kept) < needed:
        return None
    in_camera = fit.pose.inverse().apply(points[kept])
    covariance = fit.covariance.copy()
    covariance[:3, :3] += SCALE_SIGMA**2 * np.outer(fit.pose.t, fit.pose.t)
    covariance[:3, :3] += (FOCAL_SIGMA / np.mean(1 / in_camera[:, 2])) ** 2 * IDENTITY

    return LoopObservation(node, fit.pose, covariance, rows[kept], in_camera, seen[kept], noise[kept])
