"""Finds the robot in the map when the odometry cannot say where to look, and guards against places that look alike."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from vio_node.estimators.interface import Keyframe
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array, diagonal_covariance, mahalanobis, squared_norm
from vio_node.geometry.chi2 import chi2_gate
from vio_node.geometry.pose import Pose
from vio_node.inertial.navigation import GAUGE
from vio_node.mapping.lens import Lens
from vio_node.mapping.loops.descriptors import Index, Query
from vio_node.mapping.loops.observation import MAX_OBSERVATION_SIGMA_M, LoopObservation, Search, sight
from vio_node.mapping.loops.place_recognition import PlaceMatch, match_places
from vio_node.mapping.loops.view import View
from vio_node.mapping.optimisation.uncertainty import Chains
from vio_node.mapping.store.atlas import Atlas

MIN_FOUND = 16
MIN_FOUND_SHARE = 0.22
# A keyframe that finds less than this share counts as half a confirmation.
CLEAR_SHARE = 0.35
# Stereo's depths may differ from the map's by this share, and by this disparity: a new filter has yet to find that.
MAX_SCALE_ERROR = 0.06
MAX_DISPARITY_ERROR_PX = 0.7
MIN_DEPTHS = 5
# With nothing else to place it in the map, a robot takes a pose that is this unsure.
MAX_JOINING_SIGMA_M = 0.3
NEIGHBOUR_RAD = 0.06
TILT_FLOOR_RAD = np.radians(2.5)
# Of position and heading. Covariances are widened first, as one run's errors scatter widely.
LOOP_GATE = chi2_gate(4, 0.999)
WIDENING = 4.0
_FLOOR = np.diag([0.05, 0.05, 0.05, 0.01]) ** 2
_LEVEL = np.ix_(GAUGE, GAUGE)
# A loop must hold for this many keyframes, unless the odometry is sure of it to SURE_M.
CONFIRMATIONS = 3
SURE_M = 0.1
# And for this many, if it says that the odometry is wrong.
OVERRULING_CONFIRMATIONS = 8
# It is given up after this many keyframes in a row that do not show it.
MAX_LAPSES = 2
# From one confirmation to the next, a filter that has just started may be off by this share of its way.
STEP_ERROR = 0.05


@dataclass(frozen=True)
class Scope:
    """Masks of the places that a loop may lead to, and of those that a hint favours.

    If the odometry is `doubted`, a loop may contradict it.
    """

    allowed: Array
    favoured: Array
    doubted: bool = False


@dataclass(frozen=True)
class Closure:
    """Where the camera is by the places that it sees again, and for how many keyframes that must hold."""

    T_map_camera: Pose
    search: Search
    node: int
    confirmations: int = CONFIRMATIONS

    @property
    def overrules(self) -> bool:
        """Whether the odometry cannot have led here."""
        return self.confirmations == OVERRULING_CONFIRMATIONS


@dataclass(frozen=True)
class Measured:
    """What is known of a view apart from its picture: how sure its vertical is, and points (n, 3) in its camera."""

    tilt_variance: float
    points: Array


@dataclass(frozen=True)
class _Pending:
    """A loop that waits to be confirmed: what it would do to the newest node, and the node that it leads to."""

    move: Pose
    position: Array  # of the camera when it was last shown
    node: int
    confirmations: float
    lapses: int = 0


class Closer:
    """Looks for a loop at the atlas's newest node, through one camera."""

    def __init__(self) -> None:
        self._pending: _Pending | None = None

    @property
    def confirming(self) -> bool:
        """Whether a loop has been found and waits to be confirmed."""
        return self._pending is not None

    def search(self, atlas: Atlas, index: Index, view: View, keyframe: Keyframe, scope: Scope) -> Closure | None:
        """A loop that is verified, and has held for long enough; or None."""
        here = atlas.pose(-1)
        pending = self._pending
        self._pending = None
        if not scope.allowed.any():
            return None
        matches = match_places(
            atlas, index, Query.of(view, index.focal_lengths_px), view, scope.allowed, scope.favoured
        )
        if pending is not None:
            matches.insert(0, PlaceMatch(pending.move @ here, pending.node))
        closures = [_verify(atlas, view, keyframe, guess, scope) for guess in matches]
        best = _unrivalled(atlas, [closure for closure in closures if closure is not None], scope)
        if best is None:
            if pending is not None and pending.lapses < MAX_LAPSES:
                self._pending = replace(pending, lapses=pending.lapses + 1)
            return None
        confirmations = 1.0 if best.search.share >= CLEAR_SHARE else 0.5
        if pending is not None and _bears_out(best, pending, here):
            confirmations += pending.confirmations
        if confirmations >= best.confirmations:
            return best
        self._pending = _Pending(best.T_map_camera @ here.inverse(), best.T_map_camera.t, best.node, confirmations)
        return None


def _verify(atlas: Atlas, view: View, keyframe: Keyframe, guess: PlaceMatch, scope: Scope) -> Closure | None:
    """The geometry first, and then the odometry."""
    # Parts of the map that nothing joins may overlap by chance.
    parts = atlas.parts()
    allowed = scope.allowed & (parts[atlas.places["node"]] == parts[guess.node])
    max_sigma_m = MAX_OBSERVATION_SIGMA_M if parts[guess.node] == parts[-1] else MAX_JOINING_SIGMA_M
    measured = Measured(keyframe.tilt_variance, keyframe.landmarks.positions)
    closure = verify_geometry(atlas, view, measured, guess.T_map_camera, allowed, max_sigma_m)
    if closure is None:
        return None
    here = atlas.pose(-1)
    covariance = Chains(atlas, len(atlas.nodes) - 1).covariance(closure.node, here.t)
    if covariance is None:
        return closure
    if not agree(closure.T_map_camera, here, covariance):
        return replace(closure, confirmations=OVERRULING_CONFIRMATIONS) if scope.doubted else None
    return replace(closure, confirmations=1 if covariance[:3, :3].trace() < SURE_M**2 else CONFIRMATIONS)


def verify_geometry(
    atlas: Atlas, view: View, measured: Measured, pose: Pose, allowed: Array, max_sigma_m: float
) -> Closure | None:
    """Whether enough landmarks are where a guess of the pose says, upright and at the right size."""
    for _ in range(2):  # a rough guess misses near landmarks
        search = sight(atlas, view, pose, allowed, max_sigma_m)
        whole = search.whole
        if whole is None:
            return None
        pose = atlas.pose(whole.node) @ whole.T_node_camera
        if search.found >= MIN_FOUND and search.share >= MIN_FOUND_SHARE:
            break
    else:
        return None
    tilt_variance = measured.tilt_variance + atlas.nodes["tilt_variance"][whole.node] + whole.covariance[3:, 3:].trace()
    if squared_norm(pose.R[2] - view.up) > 9 * tilt_variance + TILT_FLOOR_RAD**2:
        return None
    if not _same_size(whole, measured.points, view.lens):
        return None
    return Closure(pose, search, whole.node)


def _unrivalled(atlas: Atlas, closures: list[Closure], scope: Scope) -> Closure | None:
    """The closure with most landmarks, unless another place fits nearly as well. A hint settles that."""
    favoured_nodes = atlas.places["node"][scope.favoured]
    closures = [closure for closure in closures if closure.node in favoured_nodes] or closures
    if not closures:
        return None
    best = max(closures, key=lambda closure: closure.search.found)
    close_seconds = (other for other in closures if other is not best and 2 * other.search.found > best.search.found)
    return None if any(_rivals(atlas, best, other) for other in close_seconds) else best


def _same_size(observation: LoopObservation, measured: Array, lens: Lens) -> bool:
    """Whether stereo allows the depths that the map gives. A larger copy further off looks the same to one camera."""
    mapped = observation.points
    if len(measured) < MIN_DEPTHS:
        return False
    apart = squared_norm((mapped[:, :2] / mapped[:, 2:])[:, None] - measured[:, :2] / measured[:, 2:])
    close = apart.min(axis=0) < NEIGHBOUR_RAD**2
    if np.count_nonzero(close) < MIN_DEPTHS:
        return True
    expected = 1 / mapped[apart.argmin(axis=0)[close], 2]
    allowance = MAX_SCALE_ERROR * expected + MAX_DISPARITY_ERROR_PX / (lens.rectifier.focal_px * lens.baseline_m)
    return bool(abs(np.median((1 / measured[close, 2] - expected) / allowance)) < 1)


def agree(one: Pose, other: Pose, covariance: Array) -> bool:
    """Whether two poses have the same position and heading, within a covariance (6, 6)."""
    error = np.append(one.t - other.t, rotations.log(one.R @ other.R.T)[2])
    return bool(mahalanobis(error, WIDENING * covariance[_LEVEL] + _FLOOR) < LOOP_GATE)


def _bears_out(closure: Closure, pending: _Pending, here: Pose) -> bool:
    """Whether a closure puts the camera where the one before it does, carried on by the odometry."""
    assert closure.search.whole is not None
    expected = pending.move @ here
    sigma_m = closure.search.whole.sigma_m + STEP_ERROR * float(np.linalg.norm(expected.t - pending.position))
    return agree(closure.T_map_camera, expected, diagonal_covariance(sigma_m, 0.0))


def _rivals(atlas: Atlas, one: Closure, other: Closure) -> bool:
    """Whether these are two places that look alike, and not one place that was mapped twice."""
    covariance = Chains(atlas, one.node).covariance(other.node, one.T_map_camera.t)
    return covariance is not None and not agree(one.T_map_camera, other.T_map_camera, covariance)
