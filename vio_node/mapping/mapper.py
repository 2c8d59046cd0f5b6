"""Keyframes in; a map, and the odometry's place in it, out."""

from __future__ import annotations

import numpy as np

from vio_node.errors import InputError
from vio_node.estimators.interface import Keyframe
from vio_node.estimators.pose_reset import Hint
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array, traces
from vio_node.geometry.pose import Pose, level_move
from vio_node.geometry.rig import Rig
from vio_node.geometry.table import Table
from vio_node.inertial.samples import SECOND_NS
from vio_node.io.text.trajectories import Trajectory
from vio_node.mapping.camera import MapCamera
from vio_node.mapping.earth import EarthTie
from vio_node.mapping.loops.closing import Closer, Closure, Scope
from vio_node.mapping.loops.localisation import Localisation
from vio_node.mapping.loops.observation import LoopObservation, Search, nearby, sight
from vio_node.mapping.loops.view import View
from vio_node.mapping.occupancy.grid import OccupancyGrid
from vio_node.mapping.optimisation.adjustment import adjust
from vio_node.mapping.optimisation.chaining import Chain
from vio_node.mapping.standstill import Standstill
from vio_node.mapping.store.atlas import MAX_MISSES, NO_LOOP, Atlas
from vio_node.mapping.store.database import Database
from vio_node.mapping.store.fading import Fading
from vio_node.mapping.store.pruning import needed, pruned, with_landmarks, with_nodes
from vio_node.mapping.store.saver import KeptMap
from vio_node.mapping.trail import Trail
from vio_node.settings import Settings
from vio_node.tracking.frames import Masks, Pictures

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
# A loaded map takes no new place until it has been out of sight for this many keyframes.
UNSEEN_KEYFRAMES = 4


class Mapper:
    """Builds an atlas from keyframes, closes its loops, and tells where the estimator's world lies in it."""

    def __init__(self, rig: Rig, settings: Settings, masks: Masks = (None, None), atlas: Atlas | None = None) -> None:
        self.cameras = [
            MapCamera(camera, settings, (None, None) if number else masks) for number, camera in enumerate(rig.cameras)
        ]
        self.settings = settings
        self.load(atlas or Atlas())

    def load(self, atlas: Atlas) -> None:
        """Go on in this map. Unless it is empty, the robot has yet to find itself there."""
        self.atlas = atlas
        self._loaded = len(atlas.nodes)
        # A loaded map keeps its shape, so that what users have marked in it stays where it is.
        self._fixed = self._loaded
        self._has_grown = False
        self._database = Database(atlas)
        self._fading = Fading()
        self._chain = Chain()
        self._closers = [Closer() for _ in self.cameras]
        self._standstills = [Standstill() for _ in self.cameras]
        self._localisation = Localisation(self._loaded)
        self._trail = Trail()
        self._earth = EarthTie()
        self.occupancy = OccupancyGrid(
            atlas.cells, self.settings.map, lambda numbers: self._trail.numbered(self.atlas, numbers)
        )
        self._loop = int(atlas.edges["loop"].max(initial=NO_LOOP))
        self._looping_cameras: set[int] = set()
        self._banned: dict[int, int] = {}  # places, and until when
        self._unadjusted = self._passing = self._keyframes = 0
        self.localised = False
        self.localised_ns = None if self._loaded else 0

    @property
    def T_map_world(self) -> Pose:
        """The correction that takes the estimator's world into the map."""
        return self._chain.T_map_world

    @property
    def is_in_doubt(self) -> bool:
        """Whether the map is not where the odometry says that it is."""
        return self._localisation.doubted

    @property
    def _growing(self) -> bool:
        """Even one that only localises needs a first place to do so."""
        return self.settings.map.extend or not len(self.atlas.places)

    def start_at(self, T_map_world: Pose) -> None:
        """Before the first keyframe of a new map: say where the estimator's world is to lie in it."""
        self._chain.begin_at(T_map_world)

    @property
    def covariance(self) -> Array | None:
        """That (6, 6) of the newest keyframe's place in a loaded map, in the map's axes. None if none is loaded."""
        return self._localisation.covariance if self._loaded else None

    def add(self, keyframe: Keyframe, pictures: Pictures | None, hint: Hint | None = None) -> list[LoopObservation]:
        """Take a keyframe, with its pictures unless those were lost. Returns what it saw of the map."""
        if self._passing >= MAX_PASSING:
            self._prune()
        self._has_grown |= self._growing
        self._append(keyframe, hint)
        observations = []
        if self._standstills[keyframe.camera].repeats(keyframe) and self.localised and not self._localisation.doubted:
            # It only lengthens the chain, which needs no adjustment.
            self._unadjusted -= 1
        elif pictures is not None:
            view = self.cameras[keyframe.camera].view(keyframe, pictures)
            observations = self._look(keyframe, view)
            self._scan(keyframe, pictures, view)
        if self._unadjusted >= max(ADJUSTMENT_PERIOD, ADJUSTMENT_SHARE * len(self.atlas.nodes)):
            self.adjust()
        self._conclude()
        return observations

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
        self._looping_cameras.clear()
        self._conclude()

    def trail(self) -> Trajectory:
        """This run's keyframes in the map. In a loaded one they start when the robot had found itself."""
        poses = self._trail.poses(self.atlas)
        return poses[:0] if self.localised_ns is None else poses[poses.stamps_ns >= self.localised_ns]

    def compact(self) -> KeptMap:
        """A copy of the map as it is to be kept: without what has faded, and the keyframes that only passed through."""
        atlas = with_landmarks(self.atlas, self.atlas.landmarks["misses"] < MAX_MISSES)
        is_loaded = np.arange(len(atlas.nodes)) < self._loaded
        is_joined = is_loaded | (atlas.parts() == 0)
        keep = needed(atlas) if self._has_grown else is_loaded
        apart = with_nodes(atlas, keep & ~is_joined).described_as(Atlas())
        apart.nodes["scanned"][:] = 0
        joined = with_nodes(atlas, keep & is_joined)
        joined.cells = self.occupancy.cells()
        own_rigs = [camera.description for camera in self.cameras]
        apart.rigs = tuple(own_rigs)
        if (keep & is_joined & ~is_loaded).any():
            joined.rigs = tuple(dict.fromkeys([*atlas.rigs, *own_rigs]))
        joined.earth = atlas.earth or self._earth.anchor(lambda numbers: self._trail.numbered(self.atlas, numbers))
        return KeptMap(joined, apart)

    def _append(self, keyframe: Keyframe, hint: Hint | None) -> None:
        # A map that this run has made, and in which it knows its place, moves to where the robot is said to be.
        moves_map = hint is not None and not self._loaded and (self.localised or not len(self.atlas.nodes))
        if hint is not None and not moves_map:
            self._chain.begin_at(hint.T_map_world)
        self._localisation.move(self.atlas, self._chain.append(self.atlas, keyframe, was_placed=hint is not None))
        if hint is not None and moves_map:
            self._move_map(hint.T_map_world @ keyframe.T_world_camera)
        elif hint is not None:
            self._localisation.take_hint(hint)
        self._keyframes += 1
        self._unadjusted += 1
        self._passing += 1
        self._trail.add(keyframe, self._keyframes, len(self.atlas.nodes) - 1)
        self._earth.add(self._keyframes, keyframe.fix)

    def _move_map(self, T_map_newest: Pose) -> None:
        move = level_move(self.atlas.pose(-1), T_map_newest)
        self.atlas.move(slice(None), move)
        self.occupancy.move(move)

    def _look(self, keyframe: Keyframe, view: View) -> list[LoopObservation]:
        self._database.look_through(keyframe.camera)
        old = self._old_places(keyframe)
        search = self._follow_map(view, old & self._joined_places())
        self._link(search.observations, new_loop=not self._looping_cameras)
        observations = search.observations
        if closure := self._seek_loop(keyframe, view, old, is_following=bool(observations)):
            self._close(closure)
            search = closure.search
            observations = observations + search.observations
        self._localisation.note(self.atlas, search)
        self._looping_cameras.discard(keyframe.camera)
        if observations:
            self._looping_cameras.add(keyframe.camera)
        if self._growing and not self._closers[keyframe.camera].confirming:
            self._learn(keyframe, view, search)
        return observations

    def _follow_map(self, view: View, allowed: Array) -> Search:
        """Look for the map where the odometry expects it."""
        return sight(self.atlas, view, self.atlas.pose(-1), allowed)

    def _seek_loop(self, keyframe: Keyframe, view: View, old: Array, is_following: bool) -> Closure | None:
        """Ask by the picture alone whether this is a place that the odometry does not expect."""
        atlas = self.atlas
        closer = self._closers[keyframe.camera]
        doubted = self._localisation.doubted
        is_due = self._keyframes % QUERY_PERIOD < len(self.cameras)
        if is_following and self.localised and not (closer.confirming or doubted or is_due):
            return None
        allowed = old.copy()
        if is_following:
            allowed[nearby(atlas, atlas.pose(-1), old & self._joined_places())] = False
        scope = Scope(allowed, self._localisation.favoured(atlas, keyframe.fix), doubted)
        return closer.search(atlas, self._database.index, view, keyframe, scope)

    def _learn(self, keyframe: Keyframe, view: View, search: Search) -> None:
        atlas = self.atlas
        self._fading.note(atlas, search, keyframe.frame_ns)
        self._database.update(atlas, view, keyframe.landmarks, search.whole)
        # Movers and another day's corners would otherwise fill a map that is good as it is.
        is_mapped = self._loaded and len(atlas.nodes) - self._localisation.anchored <= UNSEEN_KEYFRAMES * len(
            self.cameras
        )
        if len(atlas.landmarks) < MAX_LANDMARKS and not is_mapped:
            self._database.add_place(atlas, view, keyframe.landmarks, self._joined_places())

    def _scan(self, keyframe: Keyframe, pictures: Pictures, view: View) -> None:
        camera = self.cameras[keyframe.camera]
        if not (self._growing and self.settings.map.dense and pictures.right.size):
            return
        self.atlas.nodes["scanned"][-1] = 1
        if self.occupancy.wants(keyframe):
            self.occupancy.add(self._keyframes, keyframe, camera.depths(pictures, view), view)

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

    def _link(self, observations: list[LoopObservation], new_loop: bool) -> None:
        if observations and new_loop:
            self._loop += 1
        for seen in observations:
            self.atlas.link(seen.node, len(self.atlas.nodes) - 1, seen.T_node_camera, seen.covariance, self._loop)

    def _close(self, closure: Closure) -> None:
        atlas = self.atlas
        if closure.overrules:
            self._cut_after(self._localisation.anchored)
        parts = atlas.parts()
        theirs = parts[closure.node]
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
        self._link(closure.search.observations, new_loop=True)
        self._closers = [Closer() for _ in self.cameras]
        self.adjust(self._loop)

    def _cut_after(self, node: int) -> None:
        """The robot was carried off some time after this node: make all that came later a part of its own."""
        edges = self.atlas.edges
        self.atlas.edges = Table(edges[(edges["a"] > node) | (edges["b"] <= node)])
        self._chain.start = node + 1

    def _remove(self, wrong: Array) -> None:
        self.atlas.edges = Table(self.atlas.edges[~wrong])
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
        keep[self._localisation.anchored] = True
        self._trail.prune(self.atlas, keep)
        self._chain.start = int(np.count_nonzero(keep[: self._chain.start]))
        self._localisation.anchored = int(np.count_nonzero(keep[: self._localisation.anchored]))
        self._passing = 0
        self.atlas = pruned(self.atlas, keep)
