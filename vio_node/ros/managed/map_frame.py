"""Where the estimator's world lies in `map`, and whether that is known."""

from __future__ import annotations

import vio_node.msg as msg
from vio_node.estimators.interface import EarthPlace
from vio_node.geometry.pose import Pose
from vio_node.geometry.rotations import heading_part
from vio_node.io.messages import pose_of, stamp_of
from vio_node.ros import graph
from vio_node.ros.common.qos import LATEST
from vio_node.ros.managed.node import VioNode


class MapFrame:
    """`T_map_world` is the mapper's correction. Without a mapper, a receiver or the body's first pose gives it."""

    def __init__(self, node: VioNode) -> None:
        self.T_map_world = Pose.identity()
        self._settings = node.settings.map
        self._has_heard_mapper = False
        self._is_on_earth = False
        self._is_loaded = bool(self._settings.load)
        self._is_localised = False
        node.listen(msg.MapState, graph.MAP_STATE, self._on_state, LATEST)
        node.listen(msg.MapFit, graph.MAP_FIT, self._on_fit, LATEST, raw=True)

    @property
    def is_mappers(self) -> bool:
        """Whether a mapper, and not a receiver, says where the map lies."""
        return self._has_heard_mapper or self._settings.wanted()

    @property
    def is_known(self) -> bool:
        """False while the robot has not found itself in a loaded map."""
        return self._is_localised or not self._is_loaded

    def follow_earth(self, earth: EarthPlace | None) -> None:
        """Make the map east-north-up, once a receiver has shown where that lies."""
        if earth is not None and not self.is_mappers:
            self.T_map_world = earth.T_enu_world
            self._is_on_earth = True

    def start_at(self, T_world_origin: Pose) -> None:
        """Put the map's origin where the body started, unless the mapper or a receiver has the say."""
        if not (self._has_heard_mapper or self._is_on_earth):
            self.T_map_world = T_world_origin.inverse()

    def _on_state(self, message: msg.MapState) -> None:
        pose = pose_of(message.correction.position, message.correction.orientation, graph.MAP_STATE)
        self._is_localised = message.localised
        # Before its first keyframe, the mapper does not know where the body started.
        if stamp_of(message.header):
            self.T_map_world = Pose(heading_part(pose.R), pose.t)
            self._has_heard_mapper = True

    def _on_fit(self, _: bytes) -> None:
        """Only a mapper in a loaded map sends these."""
        self._is_loaded = True
