"""Descriptors, and an index that finds similar ones in a time that does not grow with the map."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from vio_node.geometry.arrays import Array, dot, homogeneous, squared_norm
from vio_node.geometry.table import Table
from vio_node.mapping.loops.view import MAX_OCTAVE, View
from vio_node.mapping.store.atlas import PATCH_LEVELS, Atlas
from vio_node.tracking.patches.in_numpy import SIDE, U, V

DESCRIPTOR_SIZE = 48
CORNERS = 300
# The widths and heights at which a corner is described: nearer and further, and on a wall that is seen askew.
SCALES = ((0.75, 0.75), (1.0, 1.0), (1.33, 1.33), (0.65, 1.0), (1.5, 1.0))
# Cameras whose focal lengths are within this ratio share one query.
SAME_FOCAL_RATIO = 1.2
MIN_SIMILARITY = 0.75
TABLES = 16
KEY_BITS = 16
BUCKET = 4  # descriptors under each key
# A line of sight is steep from this angle to the horizontal. A query asks both ways within the margin.
STEEP_DEG = 45.0
STEEP_MARGIN_DEG = 15.0
TURNS = 48
FAR_M = 1000.0  # a corner's depth is not known
_TAPER = np.exp(-(U**2 + V**2) / (2 * 5.0**2))


def _basis(angle: float) -> Array:
    """The lowest cosine waves under a taper, turned. Images have less of the faster waves, so those are amplified."""
    across, down = np.mgrid[:SIDE, :SIDE].reshape(2, -1)
    frequency = np.hypot(across, down)
    waves = np.argsort(frequency, kind="stable")[1 : DESCRIPTOR_SIZE + 1]
    u = np.cos(angle) * U + np.sin(angle) * V
    v = np.cos(angle) * V - np.sin(angle) * U
    along_rows = np.cos(np.outer(u / SIDE + 0.5, np.pi * across[waves]))
    along_columns = np.cos(np.outer(v / SIDE + 0.5, np.pi * down[waves]))
    basis = along_rows * along_columns
    taper = _TAPER[:, None]
    basis = taper * (basis - (taper * basis).sum(axis=0) / taper.sum())
    return (basis * frequency[waves] / np.linalg.norm(basis, axis=0)).astype(np.float32)


_BASES = [_basis(2 * np.pi * turn / TURNS) for turn in range(TURNS)]
_MOMENTS = (np.column_stack([U, V]) * _TAPER[:, None]).astype(np.float32)
_PLANES = np.random.default_rng(0).standard_normal((DESCRIPTOR_SIZE, TABLES * KEY_BITS)).astype(np.float32)


def describe(patches: Array, steep: Array) -> Array:
    """Unit descriptors (n, DESCRIPTOR_SIZE) of the coarsest patches, blind to gain and offset.

    Gravity gives no direction to a patch on a `steep` line of sight, so that is turned by its own brighter side.
    """
    patches = patches.astype(np.float32)
    across, down = (patches @ _MOMENTS).T
    turns = np.where(steep, np.rint(np.arctan2(down, across) * (TURNS / (2 * np.pi))).astype(int) % TURNS, 0)
    values = np.empty((len(patches), DESCRIPTOR_SIZE), np.float32)
    for turn in np.unique(turns):
        values[turns == turn] = patches[turns == turn] @ _BASES[turn]
    return values / np.sqrt(squared_norm(values) + 1e-6)[:, None]


def describe_landmarks(atlas: Atlas, rows: Array) -> Array:
    """The descriptors of the landmarks in these rows."""
    landmarks = atlas.landmarks[rows]
    steepness = _steepness_deg(landmarks["position"], atlas.nodes["up"][landmarks["anchor"]])
    return describe(landmarks["patches"][:, -1], steepness > STEEP_DEG)


def _steepness_deg(rays: Array, up: Array) -> Array:
    return np.degrees(np.arcsin(np.minimum(abs(dot(rays, up)) / np.sqrt(squared_norm(rays)), 1.0)))


@dataclass(frozen=True)
class Query:
    """A picture's corners as ideal points, each once for every scale."""

    points: Array
    descriptors: Array

    @staticmethod
    def of(view: View, focal_lengths_px: Sequence[float]) -> Query:
        """Detect and describe a picture's corners, as cameras with each of these focal lengths would."""
        queries = [Query._as_with(view, view.rectifier.focal_px / focal_px) for focal_px in focal_lengths_px]
        return Query(np.vstack([each.points for each in queries]), np.vstack([each.descriptors for each in queries]))

    @staticmethod
    def _as_with(view: View, zoom: float) -> Query:
        """`zoom` is how many of this picture's pixels make one of the other camera's."""
        octave = int(np.clip(round(np.log2(zoom)), -MAX_OCTAVE, MAX_OCTAVE))
        level = max(1 + octave, 0)
        mask = None if view.shown is None else view.shown[:: 2**level, :: 2**level].astype(np.uint8)
        corners = cv2.goodFeaturesToTrack(view.pyramid.levels[level], CORNERS, 0.002, 4, mask=mask, blockSize=5)
        pixels = np.empty((0, 2)) if corners is None else 2.0**level * corners[:, 0] + 0.5
        points = view.rectifier.rectify(pixels)[0]
        points = points[np.isfinite(squared_norm(points))]
        rays = homogeneous(view.lens.ideal(points, np.zeros(len(points)))) * FAR_M
        pixels, shapes, inside = view.project(rays, view.facets(rays))
        steepness = _steepness_deg(rays, view.up)
        upright = np.flatnonzero(inside & (steepness < STEEP_DEG + STEEP_MARGIN_DEG))
        steep = np.flatnonzero(inside & (steepness > STEEP_DEG - STEEP_MARGIN_DEG))
        asked = np.concatenate([upright, steep])
        is_steep = np.arange(len(asked)) >= len(upright)
        shapes = shapes[asked] * zoom / 2.0**octave
        patches = [view.pyramid.cut(pixels[asked], shapes * scale, PATCH_LEVELS - 1 + octave) for scale in SCALES]
        descriptors = describe(np.vstack(patches), np.tile(is_steep, len(SCALES)))
        return Query(np.tile(rays[asked, :2] / FAR_M, (len(SCALES), 1)), descriptors)


class Index:
    """Hash tables keyed by the sides of random planes on which a descriptor lies. No vocabulary is needed."""

    def __init__(self) -> None:
        self.descriptors = Table(np.zeros(0, [("values", "f4", DESCRIPTOR_SIZE)]))
        self._buckets = np.full((TABLES << KEY_BITS, BUCKET), -1, np.int32)
        self._filled = np.zeros(len(self._buckets), np.int32)
        self._rng = np.random.default_rng(0)
        self.focal_lengths_px: list[float] = []  # one for each kind of camera that has cut the patches

    @staticmethod
    def of(atlas: Atlas) -> Index:
        """That of all a map's landmarks."""
        index = Index()
        for place in range(len(atlas.places)):
            index.add_place(atlas, atlas.rows_of(np.array([place])))
        return index

    def add_place(self, atlas: Atlas, rows: Array) -> None:
        """Index the landmarks of the next place."""
        focal_px = float(np.median(atlas.focal_lengths_px(rows)))
        if all(abs(np.log(focal_px / known)) > np.log(SAME_FOCAL_RATIO) for known in self.focal_lengths_px):
            self.focal_lengths_px.append(focal_px)
        self.add(describe_landmarks(atlas, rows))

    def add(self, descriptors: Array) -> None:
        """Index one place's descriptors (n, DESCRIPTOR_SIZE). They get the next rows."""
        keys = _keys(descriptors)
        rows = len(self.descriptors) + np.arange(len(descriptors))
        self.descriptors.append(len(descriptors), values=descriptors)
        # A full bucket keeps a fair sample, so old places stay as easy to find as new ones.
        filled = self._filled[keys]
        slots = np.where(filled < BUCKET, filled, self._rng.integers(0, filled + 1))
        kept = slots < BUCKET
        self._buckets[keys[kept], slots[kept]] = rows[np.nonzero(kept)[0]]
        self._filled[keys] += 1

    def similar(self, descriptors: Array) -> tuple[Array, Array]:
        """The rows that resemble any of these descriptors, each once, and a weight that says how closely."""
        candidates = self._buckets[_keys(descriptors)].reshape(len(descriptors), TABLES * BUCKET)
        asked, slots = np.nonzero(candidates >= 0)
        rows = candidates[asked, slots]
        similarity = dot(descriptors[asked], self.descriptors["values"][rows])
        close = np.flatnonzero(similarity > MIN_SIMILARITY)
        close = close[np.argsort(-similarity[close], kind="stable")]
        rows, best = np.unique(rows[close], return_index=True)
        return rows, ((similarity[close[best]] - MIN_SIMILARITY) / (1 - MIN_SIMILARITY)) ** 2


def _keys(descriptors: Array) -> Array:
    bits = (descriptors @ _PLANES > 0).reshape(-1, TABLES, KEY_BITS)
    return np.packbits(bits, axis=2).view("<u2")[..., 0] + (np.arange(TABLES) << KEY_BITS)
