"""Looks for the map's landmarks where a supposed pose says that they are."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vio_node.geometry.arrays import Array, apply, determinant_2x2, dot, squared_norm, transposed
from vio_node.geometry.pose import Pose
from vio_node.mapping.atlas import Atlas
from vio_node.mapping.resection import resect
from vio_node.mapping.view import View

NEARBY_PLACES = 16
SIGHTED_PLACES = 4
MAX_SCALE = 1.7
MIN_VIEWPOINT_COSINE = np.cos(np.radians(35.0))
MIN_SIGHTED = 8
MIN_SIGHTED_SHARE = 0.35
# A few far landmarks fit almost any position.
MAX_SIGHTING_SIGMA_M = 0.1


@dataclass(frozen=True)
class Expected:
    """Landmarks that should be in view and look much as they did: rows, camera points, pixels and shapes."""

    rows: Array
    points: Array
    pixels: Array
    shapes: Array


@dataclass(frozen=True)
class Sighting:
    """One place seen again: the camera's pose in its node's frame, and the landmarks found at rectified points."""

    node: int
    T_node_camera: Pose
    covariance: Array
    rows: Array
    seen: Array
    noise: Array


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
    rows = atlas.rows_of(places)
    landmarks = atlas.landmarks
    R_camera_anchor = T_map_camera.R.T @ atlas.nodes["R"][landmarks["anchor"][rows]]
    points = T_map_camera.inverse().apply(atlas.points(rows))
    then = apply(R_camera_anchor, landmarks["position"][rows])
    pixels, shapes, usable = view.project(points, landmarks["axes"][rows] @ transposed(R_camera_anchor))
    usable &= dot(points, then) > MIN_VIEWPOINT_COSINE * np.sqrt(squared_norm(points) * squared_norm(then))
    area = determinant_2x2(shapes)
    usable &= (area > MAX_SCALE**-2) & (area < 1.5 * MAX_SCALE**2)
    return Expected(rows[usable], points[usable], pixels[usable], shapes[usable])


def sight(atlas: Atlas, view: View, T_map_camera: Pose, allowed: Array) -> tuple[list[Sighting], float]:
    """Look for the places that a mask allows. Returns those that are really there, and the share of landmarks found."""
    expected = expect(atlas, view, T_map_camera, nearby(atlas, T_map_camera, allowed))
    landmarks = atlas.landmarks
    anchors = landmarks["anchor"][expected.rows]
    nodes, counts = np.unique(anchors, return_counts=True)
    order = np.argsort(-counts, kind="stable")[:SIGHTED_PLACES]
    order = order[counts[order] >= MIN_SIGHTED]
    if not len(order):
        return [], 0.0
    sought = np.isin(anchors, nodes[order])
    rows = expected.rows[sought]
    seen, noise, found = view.find(landmarks["patches"][rows], expected.pixels[sought], expected.shapes[sought])
    sightings = []
    for node, count in zip(nodes[order].tolist(), counts[order], strict=True):
        needed = max(MIN_SIGHTED, MIN_SIGHTED_SHARE * count)
        own = np.flatnonzero(found & (anchors[sought] == node))
        if len(own) < needed:
            continue
        known = landmarks[rows[own]]
        guess = atlas.pose(node).inverse() @ T_map_camera
        fit = resect(known["position"], known["covariance"], seen[own], noise[own], guess)
        own = own[fit.inliers]
        if len(own) >= needed and fit.covariance[:3, :3].trace() < MAX_SIGHTING_SIGMA_M**2:
            sightings.append(Sighting(node, fit.pose, fit.covariance, rows=rows[own], seen=seen[own], noise=noise[own]))
    return sightings, sum(len(sighting.rows) for sighting in sightings) / len(rows)
