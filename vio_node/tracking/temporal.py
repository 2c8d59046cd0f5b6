"""Follows features from one left image to the next."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vio_node.geometry.arrays import Array, determinant_2x2, inverse_2x2, squared_norm
from vio_node.geometry.rectification import Rectifier
from vio_node.settings import TrackerSettings
from vio_node.tracking.patches.alignment import UPRIGHT, Fit, Pyramid
from vio_node.tracking.patches.curvature import between_lenses, by_perspective
from vio_node.tracking.tracks import Tracks, rays_of

LEVELS = (3, 2, 1)
# An anchor that has grown or shrunk by more than this in area no longer shows the same detail.
MAX_AREA_CHANGE = 2.5
MAX_STRETCH = 2.6  # squared Frobenius norm over determinant: 2 for a rotation, 2.6 for sides of about 2:1
MAX_REFINEMENT_PX = 1.5
MIN_COARSE_CORRELATION = 0.6


@dataclass(frozen=True)
class ImageStep:
    """Two images of one camera, and how the rectified camera turned between them."""

    old: Pyramid
    new: Pyramid
    R_new_old: Array
    elapsed_s: float


def follow(tracks: Tracks, step: ImageStep, rectifier: Rectifier, settings: TrackerSettings) -> Tracks:
    """The tracks that were found again in the new image. It changes those that it is given."""
    old = step.old
    new = step.new
    turned, bend, unbend = rectifier.carry(tracks.points, tracks.jacobians, step.R_new_old)

    coarse, correlation = new.follow(old, tracks.pixels, unbend, turned + tracks.flow * step.elapsed_s, LEVELS)
    back, _ = old.follow(new, coarse, bend, tracks.pixels, LEVELS[-1:])
    alive = correlation > MIN_COARSE_CORRELATION
    alive &= squared_norm(back - tracks.pixels) < settings.forward_backward_px**2

    # Against the patch as first seen, errors do not add up from frame to frame.
    tracks.anchor_rays = step.R_new_old @ tracks.anchor_rays
    tracks.curvatures = rectifier.curvatures(coarse)
    points, jacobians = rectifier.rectify(coarse)
    turned_shapes = bend @ tracks.shapes
    shapes = turned_shapes + step.elapsed_s * tracks.deformation @ turned_shapes
    curvatures = between_lenses(tracks.anchor_curvatures, tracks.curvatures, shapes)
    curvatures += by_perspective(tracks.anchor_rays, points, jacobians, shapes)
    fit = new.refine(tracks.anchors, coarse, shapes, settings.stiffness, curvatures)
    anchored = _holds(fit, coarse, settings)
    change = (fit.shapes - turned_shapes) @ inverse_2x2(turned_shapes)
    tracks.deformation += np.where(anchored[:, None, None], (change / step.elapsed_s - tracks.deformation) / 2, 0.0)

    # Blur or a change of light can spoil the anchor while the last image still fits.
    rescue = np.flatnonzero(alive & ~anchored)
    if len(rescue):
        patches = old.cut(tracks.pixels[rescue], unbend[rescue])
        second = new.refine(patches, coarse[rescue], UPRIGHT, 10 * settings.stiffness)
        fit.pixels[rescue] = second.pixels
        fit.covariance[rescue] = second.covariance + tracks.covariance[rescue]
        alive[rescue] = _holds(second, coarse[rescue], settings)
    renewed = alive & ~(anchored & _little_changed(fit.shapes))
    if renewed.any():
        tracks.anchors[renewed] = new.cut(fit.pixels[renewed])
        tracks.anchor_rays[renewed] = rays_of(points[renewed], jacobians[renewed])
        tracks.anchor_curvatures[renewed] = tracks.curvatures[renewed]
        fit.shapes[renewed] = UPRIGHT

    # A point drifts over its surface as its patch is deformed, and a new anchor keeps this frame's whole error.
    deformed = np.where(anchored, np.sqrt(squared_norm(change.reshape(-1, 4))), 0.0)
    tracks.drift = settings.drift * deformed + np.where(renewed, 1.0, 0.0)
    tracks.flow = (fit.pixels - turned) / step.elapsed_s
    tracks.pixels = fit.pixels
    tracks.shapes = fit.shapes
    tracks.covariance = fit.covariance
    alive &= new.contains(fit.pixels)
    tracks.points, tracks.jacobians = rectifier.rectify(np.where(alive[:, None], fit.pixels, 0.0))
    return tracks.select(alive & tracks.in_view)


def _holds(fit: Fit, coarse: Array, settings: TrackerSettings) -> Array:
    """Which patches match well, near where the coarse search found them."""
    return (fit.correlation > settings.min_correlation) & (squared_norm(fit.pixels - coarse) < MAX_REFINEMENT_PX**2)


def _little_changed(shapes: Array) -> Array:
    area = determinant_2x2(shapes)
    similar_size = (area < MAX_AREA_CHANGE) & (area > 1 / MAX_AREA_CHANGE)
    return similar_size & (squared_norm(shapes.reshape(-1, 4)) < MAX_STRETCH * area)
