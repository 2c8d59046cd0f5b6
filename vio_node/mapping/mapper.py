"""Keyframes in; a map, and the odometry's place in it, out."""

from __future__ import annotations

import numpy as np

from vio_node.errors import InputError
from vio_node.estimators.keyframes import Keyframe
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array, traces
from vio_node.geometry.cameras import Camera
from vio_node.geometry.pose import Pose, level_move
from vio_node.geometry.rig import Rig
from vio_node.geometry.table import Table
from vio_node.inertial.samples import SECOND_NS
from vio_node.io.trajectories import Trajectory
from vio_node.mapping.adjustment import adjust
from vio_node.mapping.atlas import NO_LOOP, Atlas
from vio_node.mapping.chaining import Chain
from vio_node.mapping.closing import Closer, Closure
from vio_node.mapping.database import Database
from vio_node.mapping.pruning import needed, pruned
from vio_node.mapping.sighting import Sighting, nearby, sight
from vio_node.mapping.trail import Trail
from vio_node.mapping.view import View
from vio_node.settings import Settings
from vio_node.tracking.frames import Masks
from vio_node.tracking.views import TrackedViews

# A place is no loop until the filter has let go of it.
MIN_AGE_NS = 2 * SECOND_NS
MAX_FOLLOWED = 0.25
# While the map is being followed, every so many keyframes still ask whether it holds this place twice.
QUERY_PERIOD = 8
# The graph is adjusted after this many keyframes, or this share of all of them if that is more.
ADJUSTMENT_PERIOD = 4
ADJUSTMENT_SHARE = 0.02
# Keyframes that pass through stay in the graph for some minutes, and lend it their loops.
MAX_PASSING = 1500
WRONG_CHI2 = 1000.0
MAX_TURN_DEG = 20.0
BAN_NS = 60 * SECOND_NS
MAX_LANDMARKS = 1_000_000


class Mapper:
    """Builds an atlas from keyframes, closes its loops, and tells where the estimator's world lies in it."""

    def __init__(self, rig: Rig, settings: Settings, masks: Masks = (None, None), atlas: Atlas | None = None) -> None:
        self._rectifier = TrackedViews.of(rig, settings.tracker, masks).left
        self._settings = settings
        self.load(atlas or Atlas())

    def load(self, atlas: Atlas) -> None:
        """Go on in this map. Unless it is empty, the robot has yet to find itself there."""
        self.atlas = atlas
        self._loaded = len(atlas.nodes)
        # A loaded map keeps its shape, so that what users have marked in it stays where it is.
        self._fixed = self._loaded
        self._growing = self._settings.map.extend or not self._loaded
        self._database = Database(atlas)
        self._chain = Chain()
        self._closer = Closer()
        self._trail = Trail()
        self._loop = int(atlas.edges["loop"].max(initial=NO_LOOP))
        self._looping = False
        self._banned: dict[int, int] = {}  # places, and until when
        self._unadjusted = self._passing = self._keyframes = 0
        self.localised = False
        self.localised_ns = None if self._loaded else 0

    @property
    def T_map_world(self) -> Pose:
        """The correction that takes the estimator's world into the map."""
        return self._chain.T_map_world

    @property
    def camera(self) -> Camera:
        """The left camera at the size of the pictures."""
        return self._rectifier.camera

    def add(self, keyframe: Keyframe, picture: Array | None) -> list[Sighting]:
        """Take a keyframe, with its picture unless that was lost. Returns what it saw of the map."""
        if self._passing >= MAX_PASSING:
            self._prune()
        self._chain.append(self.atlas, keyframe)
        self._trail.add(keyframe.frame_ns, len(self.atlas.nodes) - 1)
        self._unadjusted = self._unadjusted + 1
        self._passing = self._passing + 1
        self._keyframes = self._keyframes + 1
        sightings = [] if picture is None else self._look(keyframe, picture)
        if self._unadjusted >= max(ADJUSTMENT_PERIOD, ADJUSTMENT_SHARE * len(self.atlas.nodes)):
            self.adjust()
        self._conclude()
        return sightings

    def adjust(self, trusted_loop: int = NO_LOOP) -> None:
        """Adjust the graph now. Loops that the rest outvotes are thrown out."""
        self._unadjusted = 0
        if len(self.atlas.edges):
            chi2 = adjust(self.atlas, self._fixed, trusted_loop)
            edges = self.atlas.edges
            wrong = (chi2 > WRONG_CHI2) & (edges["loop"] != NO_LOOP) & (edges["b"] >= self._fixed)
            if wrong.any():
                self._remove(wrong)

    def remove_loop(self, number: int) -> None:
        """Take out a loop that is wrong, and keep it from being closed again for a while."""
        edges = self.atlas.edges
        wrong = (edges["loop"] == number) & (number != NO_LOOP)
        if not wrong.any():
            raise InputError(f"the map has no loop {number}")
        if edges["b"][wrong].min() < self._fixed:
            if not self._growing:
                raise InputError(f"loop {number} belongs to the loaded map, and map.extend is off")
            self._fixed = 0
        # Or the next keyframe would close it again.
        places = np.flatnonzero(np.isin(self.atlas.places["node"], edges["a"][wrong]))
        self._banned.update(dict.fromkeys(places.tolist(), int(self.atlas.nodes["frame_ns"][-1]) + BAN_NS))
        self._remove(wrong)
        self._looping = False
        self._conclude()

    def trail(self) -> Trajectory:
        """This run's keyframes in the map. In a loaded one they start when the robot had found itself."""
        poses = self._trail.poses(self.atlas)
        return poses[:0] if self.localised_ns is None else poses[poses.stamps_ns >= self.localised_ns]

    def compact(self) -> Atlas:
        """A copy of the map as it is to be kept: adjusted, and without the keyframes that only passed through."""
        self.adjust()
        keep = needed(self.atlas)
        keep[: self._loaded] = True
        keep[self._loaded :] &= self._growing
        return pruned(self.atlas, keep)

    def _look(self, keyframe: Keyframe, picture: Array) -> list[Sighting]:
        atlas = self.atlas
        node = len(self.atlas.nodes) - 1
        view = View(picture, self._rectifier, keyframe.T_world_camera.R[2], self._settings.tracker.compiled)
        old = self._old_places(keyframe)
        joined = self._joined_places()
        sightings = sight(atlas, view, atlas.pose(node), old & joined)[0]
        closure = None
        if not sightings or self._closer.confirming or self._keyframes % QUERY_PERIOD == 0 or not self.localised:
            if sightings:
                old[nearby(atlas, atlas.pose(node), old & joined)] = False
            closure = self._closer.search(atlas, self._database.index, view, keyframe, old)
        self._link(sightings, new_loop=not self._looping)
        if closure is not None:
            self._close(closure)
            sightings = sightings + closure.sightings
            joined = self._joined_places()
        self._looping = bool(sightings)
        if self._growing and not self._closer.confirming and len(atlas.landmarks) < MAX_LANDMARKS:
            self._database.update(atlas, view, keyframe.landmarks, sightings, joined)
        return sightings

    def _old_places(self, keyframe: Keyframe) -> Array:
        atlas = self.atlas
        nodes = atlas.places["node"]
        recent = keyframe.frame_ns - atlas.nodes["frame_ns"][nodes] < MIN_AGE_NS
        recent |= self._database.followed(atlas, keyframe.landmarks.ids) > MAX_FOLLOWED
        old = ~recent | (nodes < self._chain.start)
        self._banned = {place: until_ns for place, until_ns in self._banned.items() if keyframe.frame_ns < until_ns}
        old[list(self._banned)] = False
        return old

    def _joined_places(self) -> Array:
        parts = self.atlas.parts()
        return parts[self.atlas.places["node"]] == parts[-1]

    def _link(self, sightings: list[Sighting], new_loop: bool) -> None:
        if sightings:
            if new_loop:
                self._loop += 1
            self._chain.settle()
        for seen in sightings:
            self.atlas.link(seen.node, len(self.atlas.nodes) - 1, seen.T_node_camera, seen.covariance, self._loop)

    def _close(self, closure: Closure) -> None:
        atlas = self.atlas
        parts = self.atlas.parts()
        theirs = parts[closure.sightings[0].node]
        move = level_move(atlas.pose(-1), closure.T_map_camera)
        # Of two parts that meet, the younger one moves.
        if theirs != parts[-1]:
            atlas.move(parts == max(theirs, parts[-1]), move if theirs < parts[-1] else move.inverse())
        elif rotations.angle_deg(move.R) > MAX_TURN_DEG:
            # The adjustment is slow to swing a chain this far, so its loosest link gives way first.
            links = atlas.edges[(atlas.edges["loop"] == NO_LOOP) & (atlas.edges["b"] >= self._chain.start)]
            if len(links):
                loosest = links[traces(links["covariance"][:, 3:, 3:]).argmax()]
                atlas.move(slice(loosest["b"], None), move)
        self._link(closure.sightings, new_loop=True)
        self.adjust(self._loop)

    def _remove(self, wrong: Array) -> None:
        self.atlas.edges = Table(self.atlas.edges[~wrong])
        self._chain.settle()
        adjust(self.atlas, self._fixed)

    def _conclude(self) -> None:
        self._chain.follow(self.atlas)
        self.localised = bool(len(self.atlas.nodes) > self._loaded and self.atlas.parts()[-1] == 0)
        if self.localised and self.localised_ns is None:
            self.localised_ns = int(self.atlas.nodes["frame_ns"][-1])

    def _prune(self) -> None:
        self.adjust()
        keep = needed(self.atlas)
        keep[: self._loaded] = keep[-MAX_PASSING // 2 :] = True
        self._trail.prune(self.atlas, keep)
        self._chain.start = int(np.count_nonzero(keep[: self._chain.start]))
        self._passing = 0
        self._chain.settle()
        self.atlas = pruned(self.atlas, keep)
