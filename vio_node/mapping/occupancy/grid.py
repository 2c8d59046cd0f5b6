"""This run's scans, drawn where the map now has their keyframes: the floor plan's cells and the dense cloud."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from vio_node.estimators.interface import Keyframe
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array
from vio_node.geometry.pose import Pose
from vio_node.inertial.samples import SECOND_NS
from vio_node.mapping.loops.view import View
from vio_node.mapping.occupancy.cells import redrawn
from vio_node.mapping.occupancy.dense import Depths
from vio_node.mapping.occupancy.log_odds import OBSTACLE, LogOddsGrid
from vio_node.mapping.occupancy.scan import Scan
from vio_node.mapping.store.atlas import Cells
from vio_node.settings import MapSettings

# A camera scans again once it has moved or turned this much, or after this long.
MIN_MOVE_M = 0.1
MIN_TURN_DEG = 5.0
MAX_PAUSE_NS = 2 * SECOND_NS
# Past this many scans, the older half is drawn for good, and later loops no longer move it.
MAX_SCANS = 4000
VOXEL_M = 0.04
MAX_CLOUD_POINTS = 2_000_000


class OccupancyGrid:
    """`poses_of` gives the T_map_camera of those of some numbered keyframes that are joined to the map's frame."""

    def __init__(self, loaded: Cells, settings: MapSettings, poses_of: Callable[[Array], dict[int, Pose]]) -> None:
        self._settings = settings
        self._poses_of = poses_of
        self._settled = loaded if len(loaded.rows) else Cells(loaded.rows, settings.plan_resolution_m)
        self._settled_points = np.zeros((0, 3))
        self._settled_colours = np.zeros((0, 3), np.uint8)
        self._scans: dict[int, Scan] = {}
        self._latest: dict[int, Keyframe] = {}  # by camera

    def wants(self, keyframe: Keyframe) -> bool:
        """Whether this keyframe would show something new."""
        latest = self._latest.get(keyframe.camera)
        if latest is None or abs(keyframe.frame_ns - latest.frame_ns) >= MAX_PAUSE_NS:
            return True
        step = latest.T_world_camera.inverse() @ keyframe.T_world_camera
        return bool(np.linalg.norm(step.t) > MIN_MOVE_M or rotations.angle_deg(step.R) > MIN_TURN_DEG)

    def add(self, number: int, keyframe: Keyframe, depths: Depths, view: View) -> None:
        """Take the depths of the run's keyframe of this number."""
        self._latest[keyframe.camera] = keyframe
        self._scans[number] = Scan.of(depths, view, self._settings)
        if len(self._scans) > MAX_SCANS:
            older = list(self._scans)[: MAX_SCANS // 2]
            self._settled_points, self._settled_colours = self._cloud(older)
            self._settled = self._drawn(older).cells()
            for each in older:
                del self._scans[each]

    def move(self, move: Pose) -> None:
        """The whole map has moved. The scans follow their keyframes, and what was drawn for good is moved here."""
        self._settled = redrawn(self._settled, move.apply, self._settled.side_m)
        self._settled_points = move.apply(self._settled_points)

    def cells(self) -> Cells:
        """The floor plan's cells, from the loaded ones and all scans."""
        return self._drawn(list(self._scans)).cells()

    def cloud(self) -> tuple[Array, Array]:
        """The dense cloud's points (n, 3) in the map, and their colours."""
        return self._cloud(list(self._scans))

    def _drawn(self, numbers: list[int]) -> LogOddsGrid:
        log_odds = LogOddsGrid(self._settled, self._settings.plan_kernel_m)
        for number, pose in self._poses_of(np.array(numbers)).items():
            log_odds.add(self._scans[number], pose)
        return log_odds

    def _cloud(self, numbers: list[int]) -> tuple[Array, Array]:
        poses = self._poses_of(np.array(numbers))
        scans = [self._scans[number] for number in poses]
        moved = (pose.apply(scan.points.astype(float)) for scan, pose in zip(scans, poses.values(), strict=True))
        points = np.vstack([self._settled_points, *moved])
        colours = np.vstack([self._settled_colours, *(scan.colours for scan in scans)])
        standing = np.concatenate([np.zeros(len(self._settled_points), bool), *(scan.standing for scan in scans)])
        # What stands where the plan has no obstacle has moved, or is a mismatch.
        kept = np.flatnonzero(~standing | (self._drawn(list(self._scans)).at(points) >= OBSTACLE))
        voxels = np.floor(points[kept] / VOXEL_M).astype(np.int64) @ np.array([1, 2**21, 2**42])
        kept = kept[np.unique(voxels, return_index=True)[1]]
        kept = kept[:: len(kept) // MAX_CLOUD_POINTS + 1]
        return points[kept], colours[kept]
