"""The map as standard messages. Each is made only for a subscriber, and only when the map has changed."""

from __future__ import annotations

import time
from array import array
from collections.abc import Callable
from typing import Any

import numpy as np
from geometry_msgs.msg import Point, PoseStamped
from nav_msgs.msg import OccupancyGrid, Path
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import ColorRGBA, Header
from visualization_msgs.msg import Marker, MarkerArray

from vio_node.geometry.arrays import Array
from vio_node.geometry.pose import Pose
from vio_node.io.messages import fill_vector
from vio_node.mapping.mapper import Mapper
from vio_node.mapping.occupancy.floor_plan import FloorPlan
from vio_node.mapping.store.cloud import Cloud
from vio_node.ros import graph
from vio_node.ros.common import convert, displays
from vio_node.ros.common.qos import LATEST
from vio_node.ros.managed.node import VioNode

MAX_LINES = 500
MAX_LABELS = 50
MAX_DENSE_POINTS = 400_000
# No display takes more than this share of the time, however large the map.
MAX_TIME_SHARE = 0.1
# In a small room every keyframe has edges, and solid ones would hide the path.
_EDGE_COLOUR = ColorRGBA(r=0.3, g=1.0, b=0.4, a=0.08)
_LOOP_COLOUR = ColorRGBA(r=0.3, g=1.0, b=0.4, a=0.8)


class MapDisplays:
    """Publishes the corrected path, the loops, the clouds and the floor plan."""

    def __init__(self, node: VioNode, mapper: Mapper) -> None:
        self._mapper = mapper
        self._settings = node.settings
        self.T_camera_body = Pose.identity()
        self._header: Header | None = None
        self._offer(node, Path, graph.MAP_PATH, 1.0, self._path)
        self._offer(node, MarkerArray, graph.LOOPS, 1.0, self._loops)
        self._offer(node, PointCloud2, graph.MAP_CLOUD, 2.0, self._cloud)
        self._dense = (
            self._offer(node, PointCloud2, graph.DENSE_CLOUD, 5.0, self._dense_cloud),
            self._offer(node, OccupancyGrid, graph.FLOOR_PLAN, 4.0, self._floor_plan),
        )

    @property
    def need_dense_depth(self) -> bool:
        """Whether someone listens to what is made from dense depth."""
        return any(publisher.get_subscription_count() for publisher in self._dense)

    def changed(self, header: Header) -> None:
        """Note that the map has changed. The displays follow at their own pace, under this header."""
        self._header = header

    def _offer(self, node: VioNode, kind: Any, topic: str, period_s: float, make: Callable[[Header], Any]) -> Any:
        publisher = node.create_publisher(kind, topic, LATEST)
        shown = None

        def refresh() -> None:
            nonlocal shown
            if self._header is not shown and publisher.get_subscription_count():
                shown = self._header
                began = time.monotonic()
                publisher.publish(make(shown))
                chore.due_s = began + max(period_s, (time.monotonic() - began) / MAX_TIME_SHARE)

        chore = node.every(period_s, refresh)
        return publisher

    def _path(self, header: Header) -> Path:
        trail = self._mapper.trail()
        frame = header.frame_id
        step = len(trail) // self._settings.output.path_poses + 1
        trail = trail[(len(trail) - 1) % step :: step]  # thinned so that the newest pose stays
        poses = [
            PoseStamped(header=convert.header(stamp, frame), pose=convert.pose_message(self._body_at(R, t)))
            for stamp, R, t in zip(trail.stamps_ns, trail.attitudes, trail.positions, strict=True)
        ]
        return Path(header=header, poses=poses)

    def _body_at(self, R: Array, t: Array) -> Pose:
        return Pose(R, t) @ self.T_camera_body

    def _loops(self, header: Header) -> MarkerArray:
        atlas = self._mapper.atlas
        loops = atlas.loops()
        loops = loops[atlas.parts()[loops["a"]] == 0]
        firsts = loops[np.unique(loops["loop"], return_index=True)[1]][-MAX_LABELS:]
        drawn = np.concatenate([loops[:: len(loops) // MAX_LINES + 1], firsts])
        lines = Marker(header=header, ns="edges", type=Marker.LINE_LIST, color=_EDGE_COLOUR)
        lines.scale.x = 0.01
        ends = atlas.nodes["t"][np.column_stack([drawn["a"], drawn["b"]]).ravel()]
        lines.points = [Point(x=x, y=y, z=z) for x, y, z in ends.tolist()]
        markers = [Marker(header=header, action=Marker.DELETEALL)]
        if len(ends):
            markers.append(lines)
        for number, node in zip(firsts["loop"].tolist(), firsts["b"], strict=True):
            label = Marker(header=header, ns="numbers", id=number, type=Marker.TEXT_VIEW_FACING, color=_LOOP_COLOUR)
            label.text = str(number)
            label.scale.z = 0.25
            fill_vector(label.pose.position, atlas.nodes["t"][node])
            markers.append(label)
        return MarkerArray(markers=markers)

    def _cloud(self, header: Header) -> PointCloud2:
        cloud = Cloud.of(self._mapper.atlas)
        return displays.cloud_message(header, cloud.points, cloud.colours)

    def _dense_cloud(self, header: Header) -> PointCloud2:
        points, colours = self._mapper.occupancy.cloud()
        thin = slice(None, None, len(points) // MAX_DENSE_POINTS + 1)
        return displays.cloud_message(header, points[thin], colours[thin])

    def _floor_plan(self, header: Header) -> OccupancyGrid:
        plan = FloorPlan.of(self._mapper.atlas, self._mapper.occupancy.cells(), self._settings.map)
        grid = OccupancyGrid(header=header, data=array("b", plan.cells.tobytes()))
        grid.info.map_load_time = header.stamp
        grid.info.resolution = plan.resolution_m
        grid.info.height, grid.info.width = plan.cells.shape
        fill_vector(grid.info.origin.position, np.append(plan.origin, 0.0))
        return grid
