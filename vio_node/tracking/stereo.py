"""Finds the left image's features in the right image."""

from __future__ import annotations

import numpy as np

from vio_node.geometry.arrays import Array, sandwich, squared_norm
from vio_node.geometry.rectification import Rectifier
from vio_node.settings import TrackerSettings
from vio_node.tracking.patches.alignment import UPRIGHT, Pyramid
from vio_node.tracking.patches.curvature import between_lenses
from vio_node.tracking.tracks import Tracks

SEARCH_LEVEL = 1
SEARCH_STEP_PX = 2.5
# A second peak must leave this many times the best one's mismatch, or the texture repeats.
UNIQUENESS = 1.6
MAX_SLANT = 0.6


class StereoMatcher:
    """Searches along epipolar curves for new matches, and follows known ones from where they last were.

    Both take the tracks' rectified points as they were at the right image's time.
    """

    def __init__(self, right: Rectifier, baseline_m: float, settings: TrackerSettings) -> None:
        self._right = right
        self._settings = settings
        step = SEARCH_STEP_PX / right.focal_px
        self._disparities = np.arange(-2 * step, min(baseline_m / settings.min_depth_m, 1.0), step)
        self._row_offset = 0.0  # the epipolar error that the matches have in common

    def search(self, tracks: Tracks, points: Array, left: Pyramid, right: Pyramid) -> None:
        """Give the tracks without a parallax a rough one, where their epipolar curve has one clear peak."""
        rows = np.flatnonzero(~tracks.has_stereo)
        candidates = np.column_stack([self._disparities, np.full(len(self._disparities), self._row_offset)])
        places = self._right.pixels(points[rows, None] - candidates)
        unbend = self._right.carry(tracks.points[rows], tracks.jacobians[rows]).unbend
        patches = left.cut(tracks.pixels[rows], unbend, SEARCH_LEVEL)
        scores = np.where(right.contains(places), right.correlate(patches, places, SEARCH_LEVEL), -1.0)
        best = scores.argmax(axis=1)
        peak = scores.max(axis=1)
        rival = np.where(abs(np.arange(len(candidates)) - best[:, None]) > 2, scores, -1.0).max(axis=1)
        clear = (peak > 0.6) & (1 - rival > UNIQUENESS * (1 - peak))
        tracks.parallax[rows[clear]] = candidates[best[clear]]
        tracks.slants[rows] = UPRIGHT

    def match(self, tracks: Tracks, left_points: Array, left: Pyramid, right: Pyramid) -> Array:
        """Refine each track's parallax in this pair, or clear it. Returns the matches' covariances in pixels²."""
        settings = self._settings
        known = tracks.has_stereo
        guesses, bend, unbend = self._right.carry(
            left_points - np.where(known[:, None], tracks.parallax, 0), tracks.jacobians
        )
        coarse, _ = right.follow(left, tracks.pixels, unbend, guesses, (SEARCH_LEVEL,))
        shapes = bend @ tracks.slants
        curvatures = between_lenses(tracks.curvatures, self._right.curvatures(coarse), shapes)
        fit = right.refine(left.cut(tracks.pixels), coarse, shapes, settings.stereo_stiffness, curvatures)
        slants = unbend @ fit.shapes
        good = known & right.contains(fit.pixels) & (fit.correlation > settings.min_correlation)
        good &= squared_norm((slants - UPRIGHT).reshape(-1, 4)) < MAX_SLANT**2
        points, jacobians = self._right.rectify(np.where(good[:, None], fit.pixels, 0.0))
        parallax = left_points - points

        # The gate is in pixels, which cover more of the rectified plane towards the rim of a wide lens.
        row_scale = np.sqrt(squared_norm(jacobians[:, 1]))
        good &= abs(parallax[:, 1] - self._row_offset) < settings.epipolar_px * row_scale
        good &= parallax[:, 0] > self._disparities[0]
        if np.count_nonzero(good) >= 10:
            self._row_offset += 0.3 * (parallax[good, 1].mean() - self._row_offset)

        tracks.parallax = np.where(good[:, None], parallax, np.nan)
        # A surface's slant moves pixels only along the baseline; relaxing keeps noise out of the next guess.
        tracks.slants = np.where(good[:, None, None], UPRIGHT + 0.9 * (slants - UPRIGHT), UPRIGHT)
        noise = settings.fit_noise_scale**2 * fit.covariance + settings.disparity_noise_px**2 * UPRIGHT
        tracks.disparity_variance = np.where(good, sandwich(jacobians[:, :1], noise)[:, 0, 0], 1.0)
        return fit.covariance
