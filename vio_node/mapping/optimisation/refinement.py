"""One visual-inertial bundle adjustment over all of a run's keyframes, its tracks and what it saw of the map."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from vio_node.errors import InputError
from vio_node.estimators.interface import Estimate
from vio_node.estimators.smoothing import batch
from vio_node.estimators.smoothing.beginning import first_graph
from vio_node.estimators.smoothing.factors import preintegration
from vio_node.estimators.smoothing.factors.landmarks import Homogeneous
from vio_node.estimators.smoothing.factors.prior import Prior
from vio_node.estimators.smoothing.factors.reprojection import REPROJECTION
from vio_node.estimators.smoothing.factors.values import GLOBAL_POSE, INTRINSICS_CHANGE, SHARED_SIZE, frame_states
from vio_node.estimators.smoothing.graph import REPROJECTION_SCALE, FactorGraph
from vio_node.estimators.start import NOMINAL_BASELINE_M, Start
from vio_node.geometry.arrays import Array, apply, squared_norm, traces, transposed
from vio_node.geometry.intrinsics import BASELINE, INTRINSICS_SIZE
from vio_node.geometry.pose import Pose
from vio_node.geometry.rig import Rig
from vio_node.inertial.integration import ProcessNoise
from vio_node.inertial.navigation import GAUGE
from vio_node.inertial.samples import ImuSamples, nanoseconds
from vio_node.io.recording import joined
from vio_node.io.text.trajectories import Trajectory
from vio_node.mapping.loops.observation import LoopObservation
from vio_node.mapping.optimisation.recorrection import Recorrection
from vio_node.mapping.store.atlas import Atlas, pose_in
from vio_node.settings import Settings
from vio_node.tracking.features import StereoFeatures

INTRINSICS_INFLATION = 2.0  # of the filter's σ
# A track's own residuals outweigh the tracker's claim once they have this many degrees of freedom.
PRIOR_FREEDOM = 4.0
MAX_KEYFRAMES = 5000  # twenty minutes
# More loop observations of one landmark add little, and make the equations dense.
MAX_OBSERVATIONS = 40
ANCHOR_SIGMA = 5e-5  # of the direction in which a mapped landmark's patch was cut
# Factors on the variances that the tracker and the mapper claim.
TRACK_NOISE = 1.0
OBSERVATION_NOISE = 0.5
# A mapped range came from the same tracks, so it only has to keep a landmark with little parallax in place.
RANGE_INFLATION = 100.0
# Factors on the σ of an IMU factor's position, rotation and velocity. With loops and stereo the images fix the shape
# far better than the IMU, whose errors last for many IMU factors and would bend it. They apply as far as keyframes see
# the map again. One camera needs the IMU in full.
IMU_INFLATION = np.repeat([5.0, 2.0, 5.0], 3)
# The loss narrows in these steps, each with its iterations.
ROUGH_STAGE = (20 * REPROJECTION_SCALE, 2)
FINE_STAGE = (REPROJECTION_SCALE / 3, 4)


@dataclass(frozen=True)
class _Kept:
    estimate: Estimate
    features: StereoFeatures
    observations: list[LoopObservation]


class Refiner:
    """Collects a run, and adjusts it at the end. `loaded` counts the nodes of a loaded map, which keeps its shape."""

    def __init__(self, rig: Rig, settings: Settings, loaded: int) -> None:
        self._rig = rig
        self._settings = settings
        self._loaded = loaded
        self._kept: dict[int, _Kept] = {}
        self._imu: list[ImuSamples] = []

    def add_imu(self, samples: ImuSamples) -> None:
        """Keep a batch of samples."""
        if len(self._kept) <= MAX_KEYFRAMES:
            self._imu.append(samples)

    def add(self, estimate: Estimate, features: StereoFeatures, observations: list[LoopObservation]) -> None:
        """Keep a keyframe's estimate, its features, and what it saw of the map."""
        if len(self._kept) <= MAX_KEYFRAMES:
            self._kept[estimate.frame_ns] = _Kept(estimate, features, observations)

    def refine(self, atlas: Atlas, trail: Trajectory) -> Trajectory:
        """Moves the map, and returns the trail anew. If it raises InputError, the map is as it was."""
        if not 2 <= len(trail) <= MAX_KEYFRAMES or len(self._kept) > MAX_KEYFRAMES:
            raise InputError(f"it takes 2 to {MAX_KEYFRAMES} keyframes in the map")
        if not any(self._imu):
            raise InputError("it needs the IMU")
        if (np.diff(trail.stamps_ns) <= 0).any():
            raise InputError("time jumps back in the recording")
        kept = [self._kept[stamp] for stamp in trail.stamps_ns.tolist()]
        recorrection = Recorrection(self._rig, kept[-1].estimate)
        graph = self._graph(kept, trail)
        _add_tracks(graph, kept, recorrection)
        rows, indices = self._add_map(graph, atlas, kept, recorrection)
        try:
            _solve(graph, *ROUGH_STAGE)
            self._free_intrinsics(graph, kept, recorrection)
            _solve(graph, *FINE_STAGE)
            _weigh_tracks(graph)
            _solve(graph, *FINE_STAGE)
        except np.linalg.LinAlgError as error:
            raise InputError(f"the solver {error}") from error
        self._write(graph, atlas, rows, indices)
        # The trail is read with the estimator's mounting, which must lead to the IMU's refined pose.
        return _cameras(graph, kept[-1].estimate.calibration.T_imu_rectified)

    def _graph(self, kept: list[_Kept], trail: Trajectory) -> FactorGraph:
        """The graph of all keyframes and tracks. Its strapdown frame is the map's."""
        imu = joined(self._imu)
        last = kept[-1].estimate
        start = Start.level(self._rig, self._settings, kept[0].estimate.frame_ns, imu)
        # The estimator's calibration is only a place to start from. Its offset of the camera is too weak to keep.
        mount = Pose(last.calibration.T_imu_rectified.R, self._rig.T_imu_rectified.t)
        start = Start(
            replace(start.navigation, T_world_imu=Pose.identity(), scale=last.navigation.scale),
            replace(last.calibration, sigma=start.calibration.sigma, T_imu_rectified=mount),
        )
        graph = first_graph(
            start,
            kept[0].estimate.frame_ns,
            Homogeneous(),
            self._rig.baseline_m or NOMINAL_BASELINE_M,
            first_estimates=False,
        )
        back = mount.inverse()
        R = trail.attitudes @ back.R
        states = frame_states(
            positions=trail.positions + trail.attitudes @ back.t,
            velocities=apply(R, np.array([each.estimate.navigation.velocity for each in kept])),
            biases=np.array([each.estimate.navigation.bias for each in kept]),
        )
        graph.add_frames(trail.stamps_ns[1:], states[1:], R[1:])
        graph.values = replace(graph.values, frames=states, attitudes=R)
        graph.origin = None
        graph.free_shared[GLOBAL_POSE] = False
        # The first pose fixes position and heading, unless a loaded map does.
        gauge = graph.keys()[SHARED_SIZE + GAUGE]
        graph.prior = _with_keys(graph.prior, gauge).plus(
            gauge, np.eye(4) * (1.0 if self._loaded else 1e10), np.zeros(4)
        )
        batch.add_imu_factors(graph, imu, ProcessNoise.of(self._rig.imu_noise, self._settings.imu), _exposures_ns(kept))
        if self._rig.is_stereo:
            inflation = IMU_INFLATION ** np.mean([bool(each.observations) for each in kept])
            preintegration.widen(
                graph.imu_factors, (np.outer(inflation, inflation) - 1) * graph.imu_factors["covariance"]
            )

        return graph

    def _add_map(
        self, graph: FactorGraph, atlas: Atlas, kept: list[_Kept], recorrection: Recorrection
    ) -> tuple[Array, Array]:
        """The mapped landmarks that were seen again: their rows in the atlas, and their indices in the graph."""
        found = [(frame, seen) for frame, each in enumerate(kept) for seen in each.observations]
        if not found:
            return np.empty(0, np.intp), np.empty(0, np.intp)
        rows = np.concatenate([seen.rows for _, seen in found])
        reprojections = np.zeros(len(rows), REPROJECTION)
        stamps = graph.frames["frame_ns"]
        reprojections["frame"] = np.concatenate([np.full(len(seen.rows), frame) for frame, seen in found])
        reprojections["measured"][:, :2] = np.vstack(
            [recorrection.points(seen.seen, seen.points[:, 2], kept[frame].estimate)[:, :2] for frame, seen in found]
        )
        noise = OBSERVATION_NOISE * np.concatenate([seen.noise for _, seen in found])
        reprojections["root"][:, :2, :2] = np.linalg.inv(np.linalg.cholesky(noise))
        anchors = atlas.landmarks["anchor"][rows]
        usable = (anchors < self._loaded) | _is_among(atlas.nodes[anchors], stamps)
        usable &= np.random.default_rng(0).random(len(rows)) * np.bincount(rows)[rows] < MAX_OBSERVATIONS
        rows, owners = np.unique(rows[usable], return_inverse=True)
        known = atlas.landmarks[rows]
        points = graph.form.seen_from(np.column_stack([atlas.points(rows), np.ones(len(rows))]), Pose.identity())
        indices = graph.add_landmarks(rows, points, 0)
        reprojections = reprojections[usable]
        fixed = known["anchor"] < self._loaded
        reprojections["landmark"] = indices[owners]
        graph.landmarks["fixed"][indices] = fixed

        first = np.zeros(len(rows), REPROJECTION)

        first["frame"] = stamps.searchsorted(atlas.nodes["frame_ns"][known["anchor"]])
        first["landmark"] = indices

        for frame in np.unique(first["frame"][~fixed]).tolist():
            own = (first["frame"] == frame) & ~fixed
            position = known["position"][own]
            ideal = position[:, :2] / position[:, 2:]
            first["measured"][own] = recorrection.points(ideal, position[:, 2], kept[frame].estimate)
        first["measured"][fixed] = 1.0
        spread = RANGE_INFLATION * np.sqrt(traces(known["covariance"]) / squared_norm(known["position"]))
        first["root"][:, :2, :2] = np.eye(2) / ANCHOR_SIGMA
        first["root"][:, 2, 2] = 1 / (spread * first["measured"][:, 2])
        graph.reprojections = np.concatenate([graph.reprojections, reprojections, first[~fixed]])
        return rows[~fixed], indices[~fixed]

    def _free_intrinsics(self, graph: FactorGraph, kept: list[_Kept], recorrection: Recorrection) -> None:
        """Make the intrinsics unknowns. Their Jacobians are taken at the expected points, which hold no noise."""
        expected = graph.reproject(graph.reprojections).expected
        graph.by_intrinsics = np.zeros((len(expected), 3, INTRINSICS_SIZE))
        for frame, each in enumerate(kept):
            own = graph.reprojections["frame"] == frame
            graph.by_intrinsics[own] = recorrection.jacobian(np.clip(expected[own], -3, 3), each.estimate)
        # The lens was learnt from these same images, so it is only where to start. The baseline was the IMU's.
        sigma = INTRINSICS_INFLATION * kept[-1].estimate.calibration.intrinsics_sigma
        sigma[BASELINE] = kept[-1].estimate.calibration.intrinsics_sigma[BASELINE]
        keys = INTRINSICS_CHANGE.start + np.flatnonzero(sigma)
        graph.free_shared[keys] = True
        graph.prior = _with_keys(graph.prior, keys).plus(keys, np.diag(sigma[sigma > 0] ** -2), np.zeros(len(keys)))

    def _write(self, graph: FactorGraph, atlas: Atlas, rows: Array, indices: Array) -> None:
        cameras = _cameras(graph, graph.values.T_imu_camera)
        nodes = atlas.nodes
        edges = atlas.edges.rows
        before = nodes.rows.copy()
        moved = _is_among(nodes.rows, cameras.stamps_ns) & (np.arange(len(nodes)) >= self._loaded)
        at = cameras.stamps_ns.searchsorted(nodes["frame_ns"][moved])
        nodes["R"][moved] = cameras.attitudes[at]
        nodes["t"][moved] = cameras.positions[at]
        nodes["up"][moved] = cameras.attitudes[at, 2]
        moved |= _carry_further_cameras(atlas, before, moved)
        # The edges must agree, or the next adjustment would undo it all.
        tied = moved[edges["b"]] & (moved[edges["a"]] | (edges["a"] < self._loaded))
        a = nodes[edges["a"][tied]]
        b = nodes[edges["b"][tied]]
        edges["R"][tied] = transposed(a["R"]) @ b["R"]
        edges["t"][tied] = apply(transposed(a["R"]), b["t"] - a["t"])
        points = graph.values.points[indices]
        known = atlas.landmarks[rows]
        anchors = nodes[known["anchor"]]
        ranges = np.sqrt(squared_norm(known["position"]))
        factors = np.sqrt(squared_norm(points[:, :3] - points[:, 3:] * anchors["t"])) / (points[:, 3] * ranges + 1e-12)
        plausible = (factors > 0.5) & (factors < 2)
        atlas.landmarks["position"][rows[plausible]] *= factors[plausible, None]
        atlas.landmarks["axes"][rows[plausible]] *= factors[plausible, None, None]


def _exposures_ns(kept: list[_Kept]) -> Array:
    """The keyframes' stamps without their jitter, and without the drift of the cameras' clock up to the last one."""
    calibrations = [each.estimate.calibration for each in kept]
    offsets_ns = np.array([nanoseconds(each.time_offset_s) for each in calibrations])
    evened_ns = np.array([each.estimate.navigation.stamp_ns for each in kept]) - offsets_ns
    before_ns = (evened_ns - evened_ns[-1]).astype(float)
    sigmas_s = np.array([each.time_offset_sigma_s for each in calibrations])
    drift = np.polyfit(before_ns, offsets_ns, 1, w=1 / sigmas_s)[0] if sigmas_s.all() and len(kept) > 2 else 0.0
    return evened_ns + (drift * before_ns).astype(np.int64)


def _solve(graph: FactorGraph, reprojection_scale: float, iterations: int) -> None:
    graph.reprojection_scale = reprojection_scale
    graph.solve(iterations, 1e-4 * len(graph.reprojections))


def _weigh_tracks(graph: FactorGraph) -> None:
    """Give each landmark the noise that its residuals show. A false corner or a mover is off in most of its
    reprojections.
    """
    owners = graph.reprojections["landmark"]
    chi2 = np.minimum(squared_norm(graph.reproject(graph.reprojections).residuals), 1e6)
    freedom = np.bincount(owners, np.count_nonzero(graph.reprojections["root"].any(axis=2), axis=1)) - 3
    variances = (np.bincount(owners, chi2) + PRIOR_FREEDOM) / (np.maximum(freedom, 0) + PRIOR_FREEDOM)
    # Such errors last from reprojection to reprojection and do not average out, so the excess counts twice.
    graph.reprojections["root"] /= np.maximum(variances, 1.0)[owners, None, None]


def _with_keys(prior: Prior, more: Array) -> Prior:
    """The same prior, with room for more unknowns."""
    keys = np.union1d(prior.keys, more)
    return Prior(keys, np.zeros((len(keys), len(keys))), np.zeros(len(keys))).plus(prior.keys, prior.H, prior.g)


def _is_among(nodes: Array, stamps_ns: Array) -> Array:
    return np.isin(nodes["frame_ns"], stamps_ns) & (nodes["head"] == 0)


def _carry_further_cameras(atlas: Atlas, before: Array, moved: Array) -> Array:
    """Move each further camera's node as the first camera's before it has moved. Returns the mask of those nodes."""
    leaders = np.maximum.accumulate(np.where(before["head"] == 0, np.arange(len(before)), 0))
    carried = (before["head"] > 0) & moved[leaders]
    for node in np.flatnonzero(carried).tolist():
        leader = leaders[node]
        atlas.set_pose(node, atlas.pose(leader) @ pose_in(before[leader]).inverse() @ pose_in(before[node]))
    return carried


def _add_tracks(graph: FactorGraph, kept: list[_Kept], recorrection: Recorrection) -> None:
    """Add the tracks that the estimator has taken for static, up to where it let go of them.

    One that it has dropped though it was still tracked may have begun to move, or be a part of the robot.
    """
    features = []
    held_later = np.empty(0, np.int64)
    for each in reversed(kept):
        held_later = np.union1d(held_later, each.estimate.landmarks.ids)
        features.append(recorrection.features(each.features, each.estimate, np.isin(each.features.ids, held_later)))
    features.reverse()
    inverse_depths = [
        _inverse_depths(seen, each.estimate, graph.baseline_m) for seen, each in zip(features, kept, strict=True)
    ]
    batch.add_tracks(graph, features, inverse_depths, TRACK_NOISE)


def _inverse_depths(features: StereoFeatures, estimate: Estimate, baseline_m: float) -> Array:
    """The inverse depth of each of a keyframe's features: from the estimator's landmarks, or else from stereo."""

    inverse_depths = (features.left[:, 0] - features.right[:, 0]) / baseline_m
    camera = estimate.navigation.T_world_imu @ estimate.calibration.T_imu_rectified
    _, here, there = np.intersect1d(features.ids, estimate.landmarks.ids, return_indices=True)
    inverse_depths[here] = 1 / camera.inverse().apply(estimate.landmarks.positions[there])[:, 2]
    return inverse_depths


def _cameras(graph: FactorGraph, mount: Pose) -> Trajectory:
    R = graph.values.attitudes
    return Trajectory(graph.frames["frame_ns"], graph.values.frames[:, :3] + R @ mount.t, R @ mount.R)
