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
    def __init__(self) -> None:
        super().__init__("mapper")
        self._atlas = starting_map(self.settings.map)
        self._parts: tuple[Mapper, MapDisplays] | None = None
        self._keyframes: deque[Keyframe] = deque(maxlen=INTERNAL_DEPTH)
        self._pictures: dict[int, Array] = {}
        self._skipped = self._frame_ns = 0
        self._state = self.create_publisher(msg.MapState, graph.MAP_STATE, LATEST)
        self._serve(MapPath, graph.SAVE_MAP, self._save)
        self._serve(MapPath, graph.LOAD_MAP, self._load)
        self._serve(MapPath, graph.EXPORT_MAP, self._export)
        self._serve(RemoveLoop, graph.REMOVE_LOOP, self._remove_loop)
        self.with_rig(self._build)

    def work(self) -> None:
        while self._parts and self._keyframes and not self._awaits_picture():
            keyframe = self._keyframes.popleft()
            picture = self._pictures.pop(keyframe.frame_ns, None)
            if picture is None or len(self._keyframes) > MAX_BACKLOG:
                picture, self._skipped = None, self._skipped + 1
            self._frame_ns = keyframe.frame_ns
            # The map is saved after an interrupt, and must be whole then.
            with deferred():
                self._parts[0].add(keyframe, picture)
            self._publish()

    def findings(self) -> list[Finding]:
        if self._parts is None or self._parts[0].localised or not self._frame_ns:
            return []
        return [note("not-localised", "The robot has not seen a mapped place yet, so its pose in the map is unknown.")]

    def close(self) -> None:
        if self.settings.map.save and self._parts is not None:
            self.get_logger().info(self._save(self._parts[0], MapPath.Request()))

    def _awaits_picture(self) -> bool:
        """Pictures come in order, so once a later one is there this one is lost."""
        due = any(stamp >= self._keyframes[0].frame_ns for stamp in self._pictures)
        return not due and len(self._keyframes) <= MAX_BACKLOG

    def _build(self, rig: Rig) -> None:
        mapper = Mapper(rig, self.settings, images.read_masks(self.settings.tracker, rig), self._atlas)
        self._parts = mapper, MapDisplays(self, mapper)
        self.listen(Image, graph.KEYFRAME_IMAGE, self._on_picture, KEYFRAMES)
        self.listen(msg.Keyframe, graph.KEYFRAME, self._on_keyframe, KEYFRAMES)
        self._publish()
        os.nice(NICENESS)  # the odometry comes first

    def _on_picture(self, message: Image) -> None:
        assert self._parts is not None
        picture = images.from_message(message, graph.KEYFRAME_IMAGE, colour=True)
        if picture.shape[:2] != self._parts[0].picture_shape:
            raise InputError(
                f"{graph.KEYFRAME_IMAGE}: the picture is not of the size in which the left camera is tracked"
            )
        stamp_ns = stamp_of(message.header)
        earlier = list(self._pictures.items())[-2 * MAX_BACKLOG :]
        self._pictures = {**{stamp: old for stamp, old in earlier if stamp < stamp_ns}, stamp_ns: picture}

    def _on_keyframe(self, message: msg.Keyframe) -> None:
        assert self._parts is not None
        self._parts[1].T_camera_body = pose_of(message.body.position, message.body.orientation, graph.KEYFRAME)
        self._keyframes.append(convert.keyframe_of(message))

    def _publish(self) -> None:
        assert self._parts is not None
        (mapper, shown), header = self._parts, convert.header(self._frame_ns, self.settings.output.map_frame)
        loops = np.unique(np.append(mapper.atlas.edges["loop"], 0))
        state = msg.MapState(
            header=header, localised=mapper.localised, correction=convert.pose_message(mapper.T_map_world)
        )
        state.places, state.landmarks, state.skipped = (
            len(mapper.atlas.places),
            len(mapper.atlas.landmarks),
            self._skipped,
        )
        state.loops, state.latest_loop = len(loops) - 1, int(loops[-1])
        self._state.publish(state)
        shown.changed(header)

    def _serve(self, kind: Any, name: str, action: Callable[[Mapper, Any], str]) -> None:
        def answer(request: Any, response: Any) -> Any:
            try:
                if self._parts is None:
                    raise InputError("the mapper is still waiting for a calibration")
                response.message, response.success = action(self._parts[0], request), True
                self._publish()
            except InputError as error:
                response.message = str(error)
            return response

        self.create_service(kind, name, answer)

    def _save(self, mapper: Mapper, request: MapPath.Request) -> str:
        path, atlas = _path(request.path or self.settings.map.save), mapper.compact()
        write_map(path, atlas)
        return f"saved {len(atlas.landmarks)} landmarks in {path}"

    def _load(self, mapper: Mapper, request: MapPath.Request) -> str:
        mapper.load(read_map(_path(request.path)))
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
