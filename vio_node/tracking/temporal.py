"""Follows features from one left image to the next."""

from __future__ import annotations

import numpy as np

from vio_node.geometry.arrays import Array, determinant_2x2, inverse_2x2, squared_norm
from vio_node.geometry.rectification import Rectifier
from vio_node.settings import TrackerSettings
from vio_node.tracking.patches import UPRIGHT, Pyramid
from vio_node.tracking.tracks import Tracks

LEVELS = (3, 2, 1)
# An anchor that has grown or shrunk by more than this in area no longer shows the same detail.
MAX_AREA_CHANGE = 2.5
MAX_STRETCH = 2.6  # squared Frobenius norm over determinant: 2 for a rotation, 2.6 for sides of about 2:1
MAX_REFINEMENT_PX = 1.5


def follow(
    tracks: Tracks,
    images: tuple[Pyramid, Pyramid],
    R_new_old: Array,
    elapsed_s: float,
    rectifier: Rectifier,
    settings: TrackerSettings,
) -> Tracks:
    """The tracks that were found again. `images` are the old and the new; the rotation is the rectified camera's."""
    old, new = images
    turned, bend = rectifier.carry(tracks.points, tracks.jacobians, R_new_old)
    unbend = inverse_2x2(bend)
    coarse, correlation = new.follow(old, tracks.pixels, unbend, turned + tracks.flow * elapsed_s, LEVELS)
    back, _ = old.follow(new, coarse, bend, tracks.pixels, LEVELS[-1:])
    alive = (correlation > 0.6) & (squared_norm(back - tracks.pixels) < settings.forward_backward_px**2)

    # Against the patch as first seen, errors do not add up from frame to frame.
    fit = new.refine(tracks.anchors, coarse, bend @ tracks.shapes, settings.stiffness)
    pixels, shapes, covariance = fit.pixels, fit.shapes, fit.covariance
    anchored = (fit.correlation > settings.min_correlation) & (squared_norm(pixels - coarse) < MAX_REFINEMENT_PX**2)
    area = determinant_2x2(shapes)
    fresh = (area < MAX_AREA_CHANGE) & (area > 1 / MAX_AREA_CHANGE)
    fresh &= squared_norm(shapes.reshape(-1, 4)) < MAX_STRETCH * area

    # Blur or a change of light can spoil the anchor while the last image still fits.
    rescue = np.flatnonzero(alive & ~anchored)
    if len(rescue):
        patches = old.cut(tracks.pixels[rescue], unbend[rescue])
        second = new.refine(patches, coarse[rescue], UPRIGHT, 10 * settings.stiffness)
        pixels[rescue], covariance[rescue] = second.pixels, second.covariance + tracks.covariance[rescue]
        near = squared_norm(second.pixels - coarse[rescue]) < MAX_REFINEMENT_PX**2
        alive[rescue] = near & (second.correlation > settings.min_correlation)
    renew = alive & ~(anchored & fresh)
    if renew.any():
        tracks.anchors[renew], shapes[renew] = new.cut(pixels[renew]), UPRIGHT

    # A patch looks different only when the view changes, so at a standstill nothing slides.
    moved = np.minimum(squared_norm(pixels - tracks.pixels) / settings.slide_motion_px**2, 1.0)
    tracks.slide = settings.slide * moved + renew
    tracks.flow = (pixels - turned) / elapsed_s
    tracks.pixels, tracks.shapes, tracks.covariance = pixels, shapes, covariance
    alive &= new.contains(pixels)
    tracks.points, tracks.jacobians = rectifier.rectify(np.where(alive[:, None], pixels, 0.0))
    return tracks.select(alive & np.isfinite(squared_norm(tracks.points)))
