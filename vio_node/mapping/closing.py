"""Finds the robot in the map when the odometry cannot say where to look, and guards against places that look alike."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vio_node.estimators.keyframes import Keyframe
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array, mahalanobis, squared_norm
from vio_node.geometry.chi2 import chi2_gate
from vio_node.geometry.pose import Pose
from vio_node.inertial.navigation import GAUGE
from vio_node.mapping.atlas import Atlas
from vio_node.mapping.recognition import MIN_SIMILARITY, Index, Query
from vio_node.mapping.resection import rough_pose
from vio_node.mapping.sighting import Sighting, nearby, sight
from vio_node.mapping.uncertainty import Chains
from vio_node.mapping.view import View

CANDIDATES = 3  # places that are tried for each picture
MIN_VOTES = 0.8
MATCHED_PLACES = 6
MAX_MATCHES = 60
RANSAC_PX = 4.0
MIN_FOUND = 20
MIN_FOUND_SHARE = 0.5
MAX_SCALE_ERROR = 0.04
NEIGHBOUR_RAD = 0.06
TILT_FLOOR_RAD = np.radians(1.0)
# Of position and heading. Covariances are widened first, as one run's errors scatter widely.
LOOP_GATE = chi2_gate(4, 0.999)
WIDENING = 4.0
_FLOOR = np.diag([0.05, 0.05, 0.05, 0.01]) ** 2
_LEVEL = np.ix_(GAUGE, GAUGE)
# Where the odometry is less sure than this, a loop must hold for several keyframes in a row.
SURE_M = 0.1
CONFIRMATIONS = 3


@dataclass(frozen=True)
class Closure:
    """Where the camera is by the places that it sees again. It is `sure` if the odometry alone all but confirms
    that.
    """

    T_map_camera: Pose
    sightings: list[Sighting]
    sure: bool

    @property
    def found(self) -> int:
        """How many landmarks were found."""
        return sum(len(sighting.rows) for sighting in self.sightings)


class Closer:
    """Looks for a loop at the atlas's newest node."""

    def __init__(self) -> None:
        self._move: Pose | None = None  # what the unconfirmed loop would do to the newest node
        self._confirmations = 0

    def search(self, atlas: Atlas, index: Index, view: View, keyframe: Keyframe, allowed: Array) -> Closure | None:
        """A verified loop to one of the places that a mask allows, or None. One that is not sure must hold for a few
        keyframes.
        """
        here = atlas.pose(-1)
        move = self._move
        self._move = None
        if not allowed.any():
            return None
        guesses = [move @ here] if move else guess_poses(atlas, index, Query.of(view), view, allowed)
        closures = [closure for guess in guesses if (closure := _verify(atlas, view, keyframe, guess, allowed))]
        if not closures:
            return None
        best = max(closures, key=lambda closure: closure.found)
        if any(2 * other.found > best.found and _rivals(atlas, best, other) for other in closures if other is not best):
            return None
        self._confirmations = self._confirmations + 1 if move else 1
        if best.sure or self._confirmations >= CONFIRMATIONS:
            return best
        self._move = best.T_map_camera @ here.inverse()
        return None

    @property
    def confirming(self) -> bool:
        """Whether a loop has been found and waits to be confirmed."""
        return self._move is not None


def guess_poses(atlas: Atlas, index: Index, query: Query, view: View, allowed: Array) -> list[Pose]:
    """A rough T_map_camera for each of the few places, apart from each other, that the picture resembles most."""
    rows, weights = index.similar(query.descriptors)
    places = atlas.places["first"].searchsorted(rows, "right") - 1
    votes = np.where(allowed, np.bincount(places, weights, len(allowed)), 0.0)
    guesses = []
    left = allowed.copy()
    for _ in range(CANDIDATES):
        if votes.max() < MIN_VOTES:
            break
        best = int(votes.argmax())
        around = nearby(atlas, atlas.pose(atlas.places["node"][best]), left)[:MATCHED_PLACES]
        around = np.union1d(around, [best])
        votes[around] = 0.0
        left[around] = False
        rows = atlas.rows_of(around)
        similarity = index.descriptors["values"][rows] @ query.descriptors.T
        closeness = similarity.max(axis=1)
        count = min(np.count_nonzero(closeness > MIN_SIMILARITY), MAX_MATCHES)
        matched = np.argsort(-closeness, kind="stable")[:count]
        seen = query.points[similarity[matched].argmax(axis=1)]
        if pose := rough_pose(atlas.points(rows[matched]), seen, RANSAC_PX / view.rectifier.focal_px):
            guesses.append(pose)
    return guesses


def _verify(atlas: Atlas, view: View, keyframe: Keyframe, guess: Pose, allowed: Array) -> Closure | None:
    """Geometry first: most landmarks are where they should be, upright and at the right size. Then the odometry."""
    pose = guess
    for _ in range(2):  # a rough guess misses near landmarks
        sightings, share = sight(atlas, view, pose, allowed)
        if not sightings:
            return None
        best = max(sightings, key=lambda sighting: len(sighting.rows))
        pose = atlas.pose(best.node) @ best.T_node_camera
        if share >= MIN_FOUND_SHARE and sum(len(sighting.rows) for sighting in sightings) >= MIN_FOUND:
            break
    else:
        return None
    tilt_variance = keyframe.tilt_variance + atlas.nodes["tilt_variance"][best.node] + best.covariance[3:, 3:].trace()
    if squared_norm(pose.R[2] - view.up) > 9 * tilt_variance + TILT_FLOOR_RAD**2:
        return None
    if not _same_size(atlas, sightings, keyframe.landmarks.positions):
        return None
    # Parts of the map that nothing joins may overlap by chance.
    parts = atlas.parts()
    sightings = [sighting for sighting in sightings if parts[sighting.node] == parts[best.node]]
    here = atlas.pose(-1)
    covariance = Chains(atlas, len(atlas.nodes) - 1).covariance(best.node, here.t)
    if covariance is None:
        return Closure(pose, sightings, sure=False)
    if not _agree(pose, here, covariance):
        return None
    return Closure(pose, sightings, sure=covariance[:3, :3].trace() < SURE_M**2)


def _same_size(atlas: Atlas, sightings: list[Sighting], measured: Array) -> bool:
    """Whether stereo gives the depths that the map does. A larger copy further off looks the same to one camera."""
    mapped = np.vstack([s.T_node_camera.inverse().apply(atlas.landmarks["position"][s.rows]) for s in sightings])
    if not len(measured):
        return False
    apart = squared_norm((mapped[:, :2] / mapped[:, 2:])[:, None] - measured[:, :2] / measured[:, 2:])
    close = apart.min(axis=0) < NEIGHBOUR_RAD**2
    ratios = measured[close, 2] / mapped[apart.argmin(axis=0)[close], 2]
    return len(ratios) >= 5 and bool(abs(np.median(ratios) - 1) < MAX_SCALE_ERROR)


def _agree(one: Pose, other: Pose, covariance: Array) -> bool:
    error = np.append(one.t - other.t, rotations.log(one.R @ other.R.T)[2])
    return bool(mahalanobis(error, WIDENING * covariance[_LEVEL] + _FLOOR) < LOOP_GATE)


def _rivals(atlas: Atlas, one: Closure, other: Closure) -> bool:
    """Whether these are two places that look alike, and not one place that was mapped twice."""
    covariance = Chains(atlas, one.sightings[0].node).covariance(other.sightings[0].node, one.T_map_camera.t)
    return covariance is not None and not _agree(one.T_map_camera, other.T_map_camera, covariance)
