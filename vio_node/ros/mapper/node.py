"""mapper: keyframes and their pictures in; the map and the odometry's correction out."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import vio_node.msg as msg
from vio_node.diagnosis.finding import Finding, warning
from vio_node.diagnosis.load import RateMeter
from vio_node.errors import InputError
from vio_node.estimators.interface import Keyframe
from vio_node.estimators.pose_reset import Hint
from vio_node.geometry.arrays import Array
from vio_node.geometry.pose import Pose, turn_covariance
from vio_node.geometry.rig import Rig
from vio_node.io import images
from vio_node.io.messages import fill_vector, pose_of
from vio_node.mapping.mapper import Mapper
from vio_node.mapping.store.export import export
from vio_node.ros import graph
from vio_node.ros.common import convert, displays
from vio_node.ros.common.qos import INTERNAL_DEPTH, KEYFRAMES, LATEST
from vio_node.ros.managed.node import VioNode
from vio_node.ros.managed.worker import Wait, Worker
from vio_node.ros.mapper.map_displays import MapDisplays
from vio_node.ros.mapper.map_files import MapFiles
from vio_node.ros.mapper.picture_input import PictureInput
from vio_node.srv import MapPath, RemoveLoop
from vio_node.tracking.frames import MISSING, Pictures

# Further behind than this many keyframes of each camera, the mapper only chains them.
MAX_BACKLOG = 20
# Dense depth costs most, so it is left out first.
MAX_DENSE_BACKLOG = 8
NICENESS = 10


class MapperWorker(Worker):
    """Gives each keyframe, with its picture, to the mapper, and serves the map."""

    def __init__(self, node: VioNode) -> None:
        super().__init__(node)
        self._files = MapFiles(self.settings.map, node.get_logger())
        self._atlas = self._files.first_map()
        self._mapper: Mapper | None = None  # it waits for the calibration
        self._keyframes: deque[tuple[Keyframe, Hint | None, Pose]] = deque(maxlen=INTERNAL_DEPTH)
        self._pictures: list[PictureInput] = []  # of each camera
        self._skipped = self._frame_ns = self._saved_ns = 0
        self._was_localised = False
        self._rate = RateMeter()
        self._state = node.create_publisher(msg.MapState, graph.MAP_STATE, LATEST)
        self._fit = node.create_publisher(msg.MapFit, graph.MAP_FIT, LATEST)
        self._saving = node.every(self.settings.map.save_period_s, self._save_meanwhile)
        self._serve(MapPath, graph.SAVE_MAP, self._save)
        self._serve(MapPath, graph.LOAD_MAP, self._load)
        self._serve(MapPath, graph.EXPORT_MAP, self._export)
        self._serve(RemoveLoop, graph.REMOVE_LOOP, self._remove_loop)
        node.with_cameras(self._build)

    def work(self) -> None:
        """Map the next keyframe, if its pictures have come or are lost. Only one, so that the heartbeat goes on."""
        if self._mapper and self._keyframes and not self._awaits_pictures():
            keyframe, hint, T_world_origin = self._keyframes.popleft()
            pictures = self._pictures[keyframe.camera].take(keyframe.frame_ns)
            if pictures is None or self._is_behind():
                pictures = None
                self._skipped += 1
            elif not self._wants_dense_depth():
                pictures = Pictures(pictures.left, MISSING)
            self._frame_ns = keyframe.frame_ns
            self._rate.count += 1
            if not len(self._mapper.atlas.nodes):
                self._mapper.start_at(T_world_origin.inverse())
            if hint is not None:
                self.node.get_logger().info(f"hint taken, with a σ of {hint.sigma_m:.2f} m")
            self._mapper.add(keyframe, pictures, hint)
            self._publish()
            self._publish_fit(self._mapper, keyframe.T_world_camera.t)

    def wait(self) -> Wait:
        """For a keyframe. Its pictures are sent before it."""
        has_work = self._mapper and self._keyframes and not self._awaits_pictures()
        return Wait([graph.KEYFRAME], 0.0) if has_work else Wait([graph.KEYFRAME])

    def findings(self) -> list[Finding]:
        """A warning while the robot's place in the map is unknown or in doubt."""
        mapper = self._mapper
        if mapper is None or not len(mapper.atlas.nodes):
            return []
        if not mapper.localised:
            evidence = "The robot has not seen a mapped place yet, so its pose in the map is unknown."
            return [warning("not-localised", evidence)]
        if mapper.is_in_doubt:
            return [warning("place-in-doubt", "The robot misses the landmarks that the map has where it seems to be.")]
        return []

    def values(self) -> dict[str, object]:
        """The map's size, and how the mapper keeps up."""
        if self._mapper is None:
            return {}
        atlas = self._mapper.atlas
        return {
            "localised": self._mapper.localised,
            "mapping": self.settings.map.extend,
            "keyframe_rate_hz": self._rate.read_hz(),
            "keyframes_waiting": len(self._keyframes),
            "places": len(atlas.places),
            "landmarks": len(atlas.landmarks),
        }

    def follow_settings(self) -> None:
        """Map or only localise, and save as often as they now say."""
        self._saving.period_s = self.settings.map.save_period_s
        self._saving.due_s = 0.0
        if self._mapper is not None:
            self._mapper.settings = self.settings

    def close(self) -> None:
        """Save and export the map, if the settings name a place for that."""
        mapper = self._mapper
        if mapper is None or not len(mapper.atlas.landmarks):
            return
        if self._files.target is not None:
            self.node.get_logger().info(self._save(mapper, MapPath.Request()))
        if self.settings.map.export:
            self.node.get_logger().info(self._export(mapper, MapPath.Request(path=self.settings.map.export)))

    def _wants_dense_depth(self) -> bool:
        settings = self.settings.map
        if len(self._keyframes) > MAX_DENSE_BACKLOG * len(self._pictures):
            return False
        return bool(settings.save or settings.export) or not settings.dense_on_demand or self._displays.need_dense_depth

    def _is_behind(self) -> bool:
        return len(self._keyframes) > MAX_BACKLOG * len(self._pictures)

    def _awaits_pictures(self) -> bool:
        oldest = self._keyframes[0][0]
        return self._pictures[oldest.camera].awaits(oldest.frame_ns) and not self._is_behind()

    def _save_meanwhile(self) -> None:
        mapper = self._mapper
        if self._files.target is None or mapper is None or self._saved_ns == self._frame_ns:
            return
        if len(mapper.atlas.landmarks):
            try:
                self._files.save(mapper, self._files.target, finished=False)
                self._saved_ns = self._frame_ns
            except InputError as error:
                self.node.get_logger().error(str(error))

    def _build(self, rig: Rig) -> None:
        self._mapper = Mapper(rig, self.settings, images.read_masks(self.settings.tracker, rig), self._atlas)
        self._displays = MapDisplays(self.node, self._mapper)
        self._pictures = [PictureInput(self.node, camera, eye) for camera, eye in enumerate(self._mapper.cameras)]
        self.node.listen(msg.Keyframe, graph.KEYFRAME, self._on_keyframe, KEYFRAMES)
        self._publish()
        # The odometry comes first.
        os.setpriority(os.PRIO_PROCESS, 0, max(NICENESS, os.getpriority(os.PRIO_PROCESS, 0)))

    def _on_keyframe(self, message: msg.Keyframe) -> None:
        keyframe = convert.keyframe_of(message)
        if keyframe.camera >= len(self._pictures):
            raise InputError(f"{graph.KEYFRAME}: the rig has no camera {keyframe.camera}")
        origin = pose_of(message.origin.position, message.origin.orientation, graph.KEYFRAME)
        if keyframe.camera == 0:
            self._displays.T_camera_body = pose_of(message.body.position, message.body.orientation, graph.KEYFRAME)
        hint = None
        if 0 < message.hint_sigma_m < np.inf:
            T_map_world = pose_of(message.hint.position, message.hint.orientation, graph.KEYFRAME)
            hint = Hint(T_map_world, message.hint_sigma_m)
        self._keyframes.append((keyframe, hint, origin))

    def _publish_fit(self, mapper: Mapper, camera_position: Array) -> None:
        if mapper.covariance is not None:
            fit = msg.MapFit(header=convert.header(self._frame_ns, ""))
            fill_vector(fit.position, camera_position)
            fit.covariance = displays.symmetric(turn_covariance(mapper.T_map_world.R.T, mapper.covariance))
            self._fit.publish(fit)

    def _publish(self) -> None:
        mapper = self._mapper
        assert mapper is not None
        header = convert.header(self._frame_ns, self.settings.output.map_frame)
        loops = np.unique(mapper.atlas.loops()["loop"])
        state = msg.MapState(
            header=header,
            localised=mapper.localised,
            correction=convert.pose_message(mapper.T_map_world),
            places=len(mapper.atlas.places),
            landmarks=len(mapper.atlas.landmarks),
            loops=len(loops),
            latest_loop=int(loops.max(initial=0)),
            skipped=self._skipped,
        )
        self._state.publish(state)
        if mapper.localised != self._was_localised:
            self._was_localised = mapper.localised
            self.node.get_logger().info("localised" if mapper.localised else "not localised")
        self._displays.changed(header)

    def _serve(self, kind: Any, name: str, action: Callable[[Mapper, Any], str]) -> None:
        def answer(request: Any, response: Any) -> Any:
            try:
                if self._mapper is None:
                    raise InputError("the mapper is still waiting for a calibration")
                response.message = action(self._mapper, request)
                response.success = True
                self._publish()
            except InputError as error:
                response.message = str(error)
            return response

        self.node.create_service(kind, name, answer)

    def _save(self, mapper: Mapper, request: MapPath.Request) -> str:
        mapper.adjust()
        return self._files.save(mapper, _path(request.path or str(self._files.target or "")))

    def _load(self, mapper: Mapper, request: MapPath.Request) -> str:
        self._files.exchange(mapper, _path(request.path))
        # The estimator must know at once that the robot's place is unknown: a keyframe may be seconds away.
        self._publish_fit(mapper, np.zeros(3))
        return f"loaded {len(mapper.atlas.landmarks)} landmarks from {request.path}"

    def _export(self, mapper: Mapper, request: MapPath.Request) -> str:
        mapper.adjust()
        export(mapper, _path(request.path), self.settings.map)
        return f"exported the map to {request.path}"

    def _remove_loop(self, mapper: Mapper, request: RemoveLoop.Request) -> str:
        mapper.remove_loop(request.loop)
        return f"removed loop {request.loop}"


def _path(text: str) -> Path:
    # The node's own folder is not the caller's.
    if "\0" in text or not (path := Path(os.path.expanduser(text))).is_absolute():
        raise InputError(f"{text[:200]!r} is not an absolute path")
    return path
