"""A whole run as one graph, with nothing marginalised."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from vio_node.estimators.observations import Observations
from vio_node.estimators.smoothing import preintegration
from vio_node.estimators.smoothing.graph import Graph
from vio_node.estimators.smoothing.reprojection import views_of
from vio_node.geometry.arrays import Array
from vio_node.geometry.rotations import IDENTITY
from vio_node.inertial.integration import ProcessNoise
from vio_node.inertial.samples import ImuSamples
from vio_node.tracking.features import StereoFeatures


def link_frames(graph: Graph, imu: ImuSamples, noise: ProcessNoise) -> None:
    """Each frame to the next, from where the links end."""
    stamps = graph.frames["frame_ns"].tolist()
    links = (
        preintegration.link(imu, (k, k + 1), (stamps[k], stamps[k + 1]), graph.values, noise, True)
        for k in range(len(graph.links), len(stamps) - 1)
    )
    graph.links = np.concatenate([graph.links, *links])


def add_tracks(graph: Graph, features: Sequence[StereoFeatures], nearness: Sequence[Array], noise_scale: float) -> None:
    """A landmark for each unbroken track through two or more frames. `nearness` has the features' inverse depths.

    It starts from the track's middle view of those whose inverse depth is not NaN.
    """
    views = np.concatenate(
        [views_of(Observations.of(each, IDENTITY, noise_scale), k) for k, each in enumerate(features)]
    )
    ids, known = np.concatenate([each.ids for each in features]), np.concatenate(nearness)
    order = np.lexsort((views["frame"], ids))
    views, ids, known = views[order], ids[order], known[order]
    tracks = np.cumsum(np.append(False, (np.diff(ids) != 0) | (np.diff(views["frame"]) != 1)))
    placed = np.flatnonzero(np.isfinite(known) & (np.bincount(tracks)[tracks] > 1))
    chosen, first, counts = np.unique(tracks[placed], True, return_counts=True)
    seeds, used = placed[first + counts // 2], np.isin(tracks, chosen)
    add_landmarks(graph, views[seeds], known[seeds], views[used], chosen.searchsorted(tracks[used]))


def add_landmarks(graph: Graph, seeds: Array, nearness: Array, views: Array, owners: Array) -> Array:
    """One for each seed, which is a view. `owners` number the seeds of all the views. Returns the new indices."""
    points = np.zeros((len(seeds), graph.form.size))
    for frame in np.unique(seeds["frame"]).tolist():
        here = seeds["frame"] == frame
        points[here] = graph.form.create(seeds["measured"][here, :2], nearness[here], graph.values, frame)
    new = graph.add_landmarks(np.arange(len(seeds)), points, seeds["frame"])
    views["landmark"] = new[owners]
    graph.views = np.append(graph.views, views)
    return new
