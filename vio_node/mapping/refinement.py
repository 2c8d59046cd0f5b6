"""One visual-inertial bundle adjustment over all of a run's keyframes, its tracks and what it saw of the map."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from vio_node.errors import InputError
from vio_node.estimators.interface import Estimate
from vio_node.estimators.smoothing import batch, preintegration
from vio_node.estimators.smoothing.beginning import first_graph
from vio_node.estimators.smoothing.graph import VIEW_SCALE, Graph
from vio_node.estimators.smoothing.landmarks import Homogeneous
from vio_node.estimators.smoothing.prior import Prior
from vio_node.estimators.smoothing.reprojection import VIEW
from vio_node.estimators.smoothing.values import GLOBAL_POSE, SHARED_SIZE
from vio_node.estimators.start import NOMINAL_BASELINE_M, Start
from vio_node.geometry.arrays import Array, apply, squared_norm, transposed
from vio_node.geometry.pose import Pose
from vio_node.geometry.rig import Rig
from vio_node.inertial.integration import ProcessNoise
from vio_node.inertial.navigation import GAUGE
from vio_node.inertial.samples import ImuSamples
from vio_node.io.recording import joined
from vio_node.io.trajectories import Trajectory
from vio_node.mapping.atlas import Atlas
from vio_node.mapping.sighting import Sighting
from vio_node.settings import Settings
from vio_node.tracking.features import StereoFeatures

MAX_KEYFRAMES = 5000  # twenty minutes
# More sightings of one landmark add little, and make the equations dense.
MAX_SIGHTINGS = 40
ANCHOR_SIGMA = 5e-5  # of the direction in which a mapped landmark's patch was cut
TRACK_NOISE, SIGHTING_NOISE = 1.0, 0.08
# A mapped range came from the same tracks, so it only has to keep a landmark with little parallax in place.
RANGE_DOUBT = 10.0
# Factors on the σ of a link's position, rotation and velocity. With loops and stereo the images fix the shape far
# better than the IMU, whose errors last for many links and would bend it. One camera needs the IMU in full.
IMU_DOUBT = np.repeat([20.0, 4.0, 20.0], 3)
# The loss narrows in these steps, each with its iterations.
STAGES = ((20 * VIEW_SCALE, 2), (VIEW_SCALE, 4))


@dataclass(frozen=True)
class _Kept:
    estimate: Estimate
    features: StereoFeatures
    sightings: list[Sighting]


class Refiner:
    """`loaded` counts the nodes of a loaded map, which keeps its shape."""

    def __init__(self, rig: Rig, settings: Settings, loaded: int) -> None:
        self._rig, self._settings, self._loaded = rig, settings, loaded
        self._kept: dict[int, _Kept] = {}
        self._imu: list[ImuSamples] = []

    def add_imu(self, samples: ImuSamples) -> None:
        if len(self._kept) <= MAX_KEYFRAMES:
            self._imu.append(samples)

    def add(self, estimate: Estimate, features: StereoFeatures, sightings: list[Sighting]) -> None:
        if len(self._kept) <= MAX_KEYFRAMES:
            self._kept[estimate.frame_ns] = _Kept(estimate, features, sightings)

    def refine(self, atlas: Atlas, trail: Trajectory) -> Trajectory:
        """Moves the map, and returns the trail anew. If it raises InputError, the map is as it was."""
        if not 2 <= len(trail) <= MAX_KEYFRAMES or len(self._kept) > MAX_KEYFRAMES:
            raise InputError(f"it takes 2 to {MAX_KEYFRAMES} keyframes in the map")
        if not any(self._imu):
            raise InputError("it needs the IMU")
        if (np.diff(trail.stamps_ns) <= 0).any():
            raise InputError("time jumps back in the recording")
        kept = [self._kept[stamp] for stamp in trail.stamps_ns.tolist()]
        graph = self._graph(kept, trail)
        rows, indices = self._add_map(graph, atlas, kept)
        try:
            for graph.view_scale, iterations in STAGES:
                graph.solve(iterations, 1e-4 * len(graph.views))
        except np.linalg.LinAlgError as error:
            raise InputError(f"the solver {error}") from error
        self._write(graph, atlas, rows, indices)
        # The trail is read with the estimator's mounting, which must lead to the IMU's refined pose.
        return _cameras(graph, kept[-1].estimate.calibration.T_imu_rectified)

    def _graph(self, kept: list[_Kept], trail: Trajectory) -> Graph:
        """Its strapdown frame is the map's."""
        imu = joined(self._imu)
        last, start = kept[-1].estimate, Start.level(self._rig, self._settings, kept[0].estimate.frame_ns, imu)
        # The estimator's calibration is only a place to start from. Its offset of the camera is too weak to keep.
        mount = Pose(last.calibration.T_imu_rectified.R, self._rig.T_imu_rectified.t)
        start = Start(
            replace(start.navigation, T_world_imu=Pose.identity(), scale=last.navigation.scale),
            replace(last.calibration, sigma=start.calibration.sigma, T_imu_rectified=mount),
        )
        graph = first_graph(
            start, kept[0].estimate.frame_ns, Homogeneous(), self._rig.baseline_m or NOMINAL_BASELINE_M, False
        )
        back = mount.inverse()
        R, states = trail.attitudes @ back.R, np.zeros((len(kept), 15))
        states[:, :3] = trail.positions + trail.attitudes @ back.t
        states[:, 6:9] = apply(R, np.array([each.estimate.navigation.velocity for each in kept]))
        states[:, 9:] = [each.estimate.navigation.bias for each in kept]
        graph.add_frames(trail.stamps_ns[1:], states[1:], R[1:])
        graph.values, graph.origin = replace(graph.values, frames=states, attitudes=R), None
        graph.free_shared[GLOBAL_POSE] = False
        # The first pose fixes position and heading, unless a loaded map does.
        keys = np.union1d(graph.prior.keys, gauge := graph.keys()[SHARED_SIZE + GAUGE])
        graph.prior = Prior(keys, np.zeros((len(keys), len(keys))), np.zeros(len(keys))).plus(
            *vars(graph.prior).values()
        )
        graph.prior = graph.prior.plus(gauge, np.eye(4) * (1.0 if self._loaded else 1e10), np.zeros(4))
        batch.link_frames(graph, imu, ProcessNoise.of(self._rig.imu_noise, self._settings.imu))
        if self._rig.is_stereo:
            preintegration.widen(graph.links, (np.outer(IMU_DOUBT, IMU_DOUBT) - 1) * graph.links["covariance"])
        nearness = [_nearness(each, graph.baseline_m) for each in kept]
        batch.add_tracks(graph, [each.features for each in kept], nearness, TRACK_NOISE)
        return graph

    def _add_map(self, graph: Graph, atlas: Atlas, kept: list[_Kept]) -> tuple[Array, Array]:
        """The mapped landmarks that were seen again: their rows in the atlas, and their indices in the graph."""
        found = [(frame, seen) for frame, each in enumerate(kept) for seen in each.sightings]
        if not found:
            return np.empty(0, np.intp), np.empty(0, np.intp)
        rows = np.concatenate([seen.rows for _, seen in found])
        views, stamps = np.zeros(len(rows), VIEW), graph.frames["frame_ns"]
        views["frame"] = np.concatenate([np.full(len(seen.rows), frame) for frame, seen in found])
        views["measured"][:, :2] = np.vstack([seen.seen for _, seen in found])
        noise = SIGHTING_NOISE * np.concatenate([seen.noise for _, seen in found])
        views["root"][:, :2, :2] = np.linalg.inv(np.linalg.cholesky(noise))
        anchors = atlas.landmarks["anchor"][rows]
        usable = (anchors < self._loaded) | np.isin(atlas.nodes["frame_ns"][anchors], stamps)
        usable &= np.random.default_rng(0).random(len(rows)) * np.bincount(rows)[rows] < MAX_SIGHTINGS
        rows, owners = np.unique(rows[usable], return_inverse=True)
        known = atlas.landmarks[rows]
        points = graph.form.seen_from(np.column_stack([atlas.points(rows), np.ones(len(rows))]), Pose.identity())
        indices, views, fixed = graph.add_landmarks(rows, points, 0), views[usable], known["anchor"] < self._loaded
        views["landmark"], graph.landmarks["fixed"][indices] = indices[owners], fixed

        first, depths = np.zeros(len(rows), VIEW), known["position"][:, 2:]
        first["frame"], first["landmark"] = stamps.searchsorted(atlas.nodes["frame_ns"][known["anchor"]]), indices
        first["measured"] = np.column_stack([known["position"][:, :2], np.full(len(rows), graph.baseline_m)]) / depths
        spread = RANGE_DOUBT * np.sqrt(np.einsum("nii->n", known["covariance"]) / squared_norm(known["position"]))
        first["root"][:, :2, :2], first["root"][:, 2, 2] = (
            np.eye(2) / ANCHOR_SIGMA,
            1 / (spread * first["measured"][:, 2]),
        )
        graph.views = np.concatenate([graph.views, views, first[~fixed]])
        return rows[~fixed], indices[~fixed]

    def _write(self, graph: Graph, atlas: Atlas, rows: Array, indices: Array) -> None:
        cameras, nodes, edges = _cameras(graph, graph.values.T_imu_camera), atlas.nodes, atlas.edges.rows
        moved = np.isin(nodes["frame_ns"], cameras.stamps_ns) & (np.arange(len(nodes)) >= self._loaded)
        at = cameras.stamps_ns.searchsorted(nodes["frame_ns"][moved])
        nodes["R"][moved], nodes["t"][moved], nodes["up"][moved] = (
            cameras.attitudes[at],
            cameras.positions[at],
            cameras.attitudes[at, 2],
        )
        # The edges must agree, or the next adjustment would undo it all.
        tied = moved[edges["b"]] & (moved[edges["a"]] | (edges["a"] < self._loaded))
        a, b = nodes[edges["a"][tied]], nodes[edges["b"][tied]]
        edges["R"][tied], edges["t"][tied] = transposed(a["R"]) @ b["R"], apply(transposed(a["R"]), b["t"] - a["t"])
        points, known = graph.values.points[indices], atlas.landmarks[rows]
        anchors, ranges = nodes[known["anchor"]], np.sqrt(squared_norm(known["position"]))
        factors = np.sqrt(squared_norm(points[:, :3] - points[:, 3:] * anchors["t"])) / (points[:, 3] * ranges + 1e-12)
        plausible = (factors > 0.5) & (factors < 2)
        atlas.landmarks["position"][rows[plausible]] *= factors[plausible, None]
        atlas.landmarks["axes"][rows[plausible]] *= factors[plausible, None, None]


def _nearness(kept: _Kept, baseline_m: float) -> Array:
    """From the estimator's landmarks, or else from stereo."""
    features, estimate = kept.features, kept.estimate
    nearness = (features.left[:, 0] - features.right[:, 0]) / baseline_m
    camera = estimate.navigation.T_world_imu @ estimate.calibration.T_imu_rectified
    _, here, there = np.intersect1d(features.ids, estimate.landmarks.ids, return_indices=True)
    nearness[here] = 1 / camera.inverse().apply(estimate.landmarks.positions[there])[:, 2]
    return nearness


def _cameras(graph: Graph, mount: Pose) -> Trajectory:
    R = graph.values.attitudes
    return Trajectory(graph.frames["frame_ns"], graph.values.frames[:, :3] + R @ mount.t, R @ mount.R)
