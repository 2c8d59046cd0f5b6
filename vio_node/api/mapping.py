"""The mapper of one odometer, and its results as arrays."""

from __future__ import annotations

import logging
from pathlib import Path

import numpy as np

from vio_node.api import outputs
from vio_node.errors import InputError
from vio_node.estimators.interface import Estimate
from vio_node.geometry import rotations
from vio_node.geometry.arrays import sandwich
from vio_node.geometry.pose import Pose
from vio_node.geometry.rig import Rig
from vio_node.geometry.table import Table
from vio_node.io.text.trajectories import Trajectory
from vio_node.mapping.mapper import Mapper
from vio_node.mapping.occupancy.floor_plan import FloorPlan
from vio_node.mapping.optimisation.refinement import Refiner
from vio_node.mapping.path import RelativePoses
from vio_node.mapping.store.cloud import Cloud
from vio_node.mapping.store.map_file import starting_map
from vio_node.mapping.store.saver import MapSaver
from vio_node.settings import Settings
from vio_node.tracking.frames import Masks

_POSE_ROW = np.dtype([("stamp_ns", "i8"), ("t", "f8", 3), ("R", "f8", (3, 3))])
_log = logging.getLogger("vio_node")


class MapRun:
    """Does with the mapper what `vio run --map` does."""

    def __init__(self, rig: Rig, settings: Settings, masks: Masks, refine: bool) -> None:
        self.mapper = Mapper(rig, settings, masks, starting_map(settings.map))
        self.refiner = Refiner(rig, settings, len(self.mapper.atlas.nodes)) if refine else None
        self._settings = settings.map
        self._is_loaded = bool(len(self.mapper.atlas.nodes))
        self._saver = MapSaver()
        self._saver.note_ancestor(Path(settings.map.load).expanduser())
        self._poses = Table(np.zeros(0, _POSE_ROW))
        self._relative_poses = RelativePoses()
        self._refined_trail: Trajectory | None = None
        self._finished = False

    @property
    def T_map_world(self) -> Pose | None:
        """The mapper's correction, unless the robot's place in the map is unknown."""
        if not self.mapper.localised and len(self.mapper.atlas.nodes):
            return None
        return Pose(rotations.heading_part(self.mapper.T_map_world.R), self.mapper.T_map_world.t)

    def add(self, estimate: Estimate) -> None:
        """Remember a frame's pose. Those from after a clock was set back have no place in the path."""
        state = estimate.navigation
        if not len(self._poses) or state.stamp_ns > self._poses["stamp_ns"][-1]:
            self._poses.append(stamp_ns=state.stamp_ns, t=state.T_world_imu.t, R=state.T_world_imu.R)
            self._relative_poses.add(estimate)

    def finish(self) -> None:
        """The data has ended: adjust the map for the last time, and save it if the settings say where."""
        self._finished = True
        if not len(self._poses):
            return
        if self.refiner is not None:
            self.mapper.adjust()
            try:
                self._refined_trail = self.refiner.refine(self.mapper.atlas, self.mapper.trail())
            except InputError as error:
                _log.warning("the map was not refined: %s", error)
        self.mapper.adjust()
        if self._settings.save:
            self.save(Path(self._settings.save).expanduser())

    def save(self, path: Path) -> None:
        """Save the map. What a file held before stays beside it."""
        if not self._finished:
            self.mapper.adjust()
        for sentence in self._saver.save(path, self.mapper.compact()):
            _log.warning("%s", sentence)

    def path(self) -> outputs.Trajectory:
        """Every frame's pose in the map as it now is."""
        odometry = Trajectory(self._poses["stamp_ns"], self._poses["t"], self._poses["R"])
        trail = self._refined_trail or self.mapper.trail()
        path = self._relative_poses.in_map(odometry, trail, from_start=not self._is_loaded)
        return outputs.Trajectory(path.stamps_ns.copy(), path.positions.copy(), rotations.to_quaternion(path.attitudes))

    def landmarks(self) -> outputs.Landmarks:
        """The map's well-placed landmarks."""
        atlas = self.mapper.atlas
        cloud = Cloud.of(atlas)
        R_map_anchors = atlas.nodes["R"][atlas.landmarks["anchor"][cloud.rows]]
        covariances = sandwich(R_map_anchors, atlas.landmarks["covariance"][cloud.rows])
        return outputs.Landmarks(cloud.rows, cloud.points, covariances)

    def floor_plan(self) -> outputs.FloorPlan:
        """The map's occupancy grid."""
        plan = FloorPlan.of(self.mapper.atlas, self.mapper.occupancy.cells(), self._settings)
        return outputs.FloorPlan(plan.cells, plan.origin, plan.resolution_m)
