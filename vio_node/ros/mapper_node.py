"""mapper: keyframes and their pictures in; the map and the odometry's correction out."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from sensor_msgs.msg import Image

import vio_node.msg as msg
from vio_node.diagnosis.finding import Finding, note
from vio_node.errors import InputError
from vio_node.estimators.keyframes import Keyframe
from vio_node.geometry.arrays import Array
from vio_node.geometry.pose import Pose
from vio_node.geometry.rig import Rig
from vio_node.interrupts import deferred
from vio_node.io import images
from vio_node.io.messages import pose_of, stamp_of
from vio_node.mapping.export import export
from vio_node.mapping.map_file import read_map, starting_map, write_map
from vio_node.mapping.mapper import Mapper
from vio_node.ros import convert, graph
from vio_node.ros.base import INTERNAL_DEPTH, KEYFRAMES, LATEST, VioNode
from vio_node.ros.map_displays import MapDisplays
from vio_node.srv import MapPath, RemoveLoop

# Further behind than this many keyframes, the mapper only chains them.
MAX_BACKLOG = 20
NICENESS = 10


class MapperNode(VioNode):
    """Gives each keyframe, with its picture, to the mapper, and serves the map."""

    def __init__(self) -> None:
        super().__init__("mapper")
        self._atlas = starting_map(self.settings.map)
        self._mapper: Mapper | None = None  # it waits for the calibration
        self._keyframes: deque[Keyframe] = deque(maxlen=INTERNAL_DEPTH)
        self._pictures: dict[int, Array] = {}
        self._skipped = self._frame_ns = 0
        self._has_origin = bool(self.settings.map.load)  # a loaded map has its own
        self._state = self.create_publisher(msg.MapState, graph.MAP_STATE, LATEST)
        self._serve(MapPath, graph.SAVE_MAP, self._save)
        self._serve(MapPath, graph.LOAD_MAP, self._load)
        self._serve(MapPath, graph.EXPORT_MAP, self._export)
        self._serve(RemoveLoop, graph.REMOVE_LOOP, self._remove_loop)
        self.with_cameras(self._build)

    def work(self) -> None:
        """Map the keyframes whose pictures have come or are lost."""
        while self._mapper and self._keyframes and not self._awaits_picture():
            keyframe = self._keyframes.popleft()
            picture = self._pictures.pop(keyframe.frame_ns, None)
            if picture is None or len(self._keyframes) > MAX_BACKLOG:
                picture = None
                self._skipped = self._skipped + 1
            self._frame_ns = keyframe.frame_ns
            # The map is saved after an interrupt, and must be whole then.
            with deferred():
                self._mapper.add(keyframe, picture)
            self._publish()

    def findings(self) -> list[Finding]:
        """A note while the robot has not found itself in a loaded map."""
        if self._mapper is None or self._mapper.localised or not self._frame_ns:
            return []
        return [note("not-localised", "The robot has not seen a mapped place yet, so its pose in the map is unknown.")]

    def close(self) -> None:
        """Save the map, if the settings name a file for it."""
        if self.settings.map.save and self._mapper is not None:
            self.get_logger().info(self._save(self._mapper, MapPath.Request()))

    def _awaits_picture(self) -> bool:
        """Whether the oldest keyframe's picture may still come. They come in order, so a later one means that it is
        lost.
        """
        due = any(stamp >= self._keyframes[0].frame_ns for stamp in self._pictures)
        return not due and len(self._keyframes) <= MAX_BACKLOG

    def _build(self, rig: Rig) -> None:
        self._mapper = Mapper(rig, self.settings, images.read_masks(self.settings.tracker, rig), self._atlas)
        self._displays = MapDisplays(self, self._mapper)
        self.listen(Image, graph.KEYFRAME_IMAGE, self._on_picture, KEYFRAMES)
        self.listen(msg.Keyframe, graph.KEYFRAME, self._on_keyframe, KEYFRAMES)
        self._publish()
        os.nice(NICENESS)  # the odometry comes first

    def _on_picture(self, message: Image) -> None:
        assert self._mapper is not None
        picture = images.from_message(message, graph.KEYFRAME_IMAGE, colour=True)
        if difference := self._mapper.camera.size_mismatch(picture.shape):
            raise InputError(f"{graph.KEYFRAME_IMAGE}: the picture {difference} at the size in which it is tracked")
        stamp_ns = stamp_of(message.header)
        earlier = list(self._pictures.items())[-2 * MAX_BACKLOG :]
        self._pictures = {**{stamp: old for stamp, old in earlier if stamp < stamp_ns}, stamp_ns: picture}

    def _on_keyframe(self, message: msg.Keyframe) -> None:
        if not self._has_origin:
            origin = pose_of(message.origin.position, message.origin.orientation, graph.KEYFRAME)
            self._displays.T_map_atlas = origin.inverse()
            self._has_origin = True
        self._displays.T_camera_body = pose_of(message.body.position, message.body.orientation, graph.KEYFRAME)
        self._keyframes.append(convert.keyframe_of(message))

    def _publish(self) -> None:
        mapper = self._mapper
        assert mapper is not None
        header = convert.header(self._frame_ns, self.settings.output.map_frame)
        loops = np.unique(mapper.atlas.loops()["loop"])
        state = msg.MapState(
            header=header,
            localised=mapper.localised,
            correction=convert.pose_message(self._displays.T_map_atlas @ mapper.T_map_world),
            places=len(mapper.atlas.places),
            landmarks=len(mapper.atlas.landmarks),
            loops=len(loops),
            latest_loop=int(loops.max(initial=0)),
            skipped=self._skipped,
        )
        self._state.publish(state)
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

        self.create_service(kind, name, answer)

    def _save(self, mapper: Mapper, request: MapPath.Request) -> str:
        path = _path(request.path or self.settings.map.save)
        atlas = mapper.compact()
        write_map(path, atlas)
        return f"saved {len(atlas.landmarks)} landmarks in {path}"

    def _load(self, mapper: Mapper, request: MapPath.Request) -> str:
        mapper.load(read_map(_path(request.path)))
        self._displays.T_map_atlas = Pose.identity()
        self._has_origin = True
        return f"loaded {len(mapper.atlas.landmarks)} landmarks from {request.path}"

    def _export(self, mapper: Mapper, request: MapPath.Request) -> str:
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
