"""A whole run as one graph, with nothing marginalised."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from vio_node.estimators.smoothing.factors import preintegration
from vio_node.estimators.smoothing.factors.reprojection import reprojections_of
from vio_node.estimators.smoothing.graph import FactorGraph
from vio_node.estimators.vision.observations import Observations
from vio_node.geometry.arrays import Array
from vio_node.geometry.rotations import IDENTITY
from vio_node.inertial.integration import ProcessNoise
from vio_node.inertial.samples import ImuSamples
from vio_node.tracking.features import StereoFeatures


def add_imu_factors(graph: FactorGraph, imu: ImuSamples, noise: ProcessNoise, times_ns: Array | None = None) -> None:
    """Add the IMU factor from each frame to the next, where there is none yet. `times_ns` may correct their stamps."""
    stamps = (graph.frames["frame_ns"] if times_ns is None else times_ns).tolist()
    imu_factors = (
        preintegration.imu_factor(imu, (k, k + 1), (stamps[k], stamps[k + 1]), graph.values, noise, timed=True)
        for k in range(len(graph.imu_factors), len(stamps) - 1)
    )
    graph.imu_factors = np.concatenate([graph.imu_factors, *imu_factors])


def add_tracks(
    graph: FactorGraph, features: Sequence[StereoFeatures], inverse_depths: Sequence[Array], noise_scale: float
) -> None:
    """A landmark for each unbroken track through two or more frames. `inverse_depths` has the features' inverse depths.

    It starts from the track's middle reprojection of those whose inverse depth is not NaN.
    """
    reprojections = np.concatenate(
        [reprojections_of(Observations.of(each, IDENTITY, noise_scale), k) for k, each in enumerate(features)]
    )
    ids = np.concatenate([each.ids for each in features])
    known = np.concatenate(inverse_depths)
    order = np.lexsort((reprojections["frame"], ids))
    reprojections = reprojections[order]
    ids = ids[order]
    known = known[order]
    tracks = np.cumsum(np.append(False, (np.diff(ids) != 0) | (np.diff(reprojections["frame"]) != 1)))
    placed = np.flatnonzero(np.isfinite(known) & (np.bincount(tracks)[tracks] > 1))
    chosen, first, counts = np.unique(tracks[placed], return_index=True, return_counts=True)
    seeds = placed[first + counts // 2]
    used = np.isin(tracks, chosen)
    add_landmarks(graph, reprojections[seeds], known[seeds], reprojections[used], chosen.searchsorted(tracks[used]))


def add_landmarks(
    graph: FactorGraph, seeds: Array, inverse_depths: Array, reprojections: Array, owners: Array
) -> Array:
    """Start a landmark from each reprojection in `seeds`, and add all the `reprojections`. Returns the landmarks'
    indices.

    `owners` has the number of each reprojection's seed.
    """
    points = np.zeros((len(seeds), graph.form.size))
    for frame in np.unique(seeds["frame"]).tolist():
        here = seeds["frame"] == frame
        points[here] = graph.form.create(seeds["measured"][here, :2], inverse_depths[here], graph.values, frame)
    new = graph.add_landmarks(np.arange(len(seeds)), points, seeds["frame"])
    reprojections["landmark"] = new[owners]
    graph.reprojections = np.append(graph.reprojections, reprojections)
    return new
