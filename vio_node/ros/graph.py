"""The one description of the graph, for the launch files and the runner. It imports no ROS."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from vio_node.errors import InputError, OneCameraError
from vio_node.estimators.driver import check_estimator
from vio_node.geometry.rig import Rig
from vio_node.io.calibration.iron import read_iron
from vio_node.io.calibration.loading import load_rig
from vio_node.io.images import read_masks
from vio_node.io.parameters import NODE_PARAMETERS
from vio_node.resources import config_file
from vio_node.ros.mounting import mounting_of
from vio_node.settings import DEFAULT_TOPICS, Settings, TopicSettings, configure, entries

NODES = ("stereo_tracker", "imu_buffer", "estimator")
MAPPER = "mapper"

FRAME_STAMP, IMU_WINDOW, FEATURES, STATE = "vio/frame_stamp", "vio/imu_window", "vio/features", "vio/state"
ODOMETRY, POSE, PATH, STATUS = "vio/odometry", "vio/pose", "vio/path", "vio/status"
LANDMARKS, ELLIPSOIDS, TRACKED_IMAGE = "vio/landmarks", "vio/landmark_covariances", "vio/tracked_image"
CALIBRATION, RESET, SET_POSE = "vio/calibration", "vio/reset", "vio/set_pose"
KEYFRAME, KEYFRAME_IMAGE, MAP_STATE = "vio/keyframe", "vio/keyframe_image", "vio/map_state"
MAP_PATH, MAP_CLOUD, LOOPS, FLOOR_PLAN = "vio/map_path", "vio/map_cloud", "vio/loops", "vio/floor_plan"
SAVE_MAP, LOAD_MAP, EXPORT_MAP, REMOVE_LOOP = "vio/save_map", "vio/load_map", "vio/export_map", "vio/remove_loop"

Found = TypeVar("Found")
_PROFILE_VARIABLES = ("FASTDDS_DEFAULT_PROFILES_FILE", "FASTRTPS_DEFAULT_PROFILES_FILE")
_ROS_NAME = re.compile(r"/?[A-Za-z_]\w*(/[A-Za-z_]\w*)*", re.ASCII)


@dataclass(frozen=True)
class Graph:
    """Every node gets the same parameters."""

    namespace: str
    parameters: dict[str, Any]
    nodes: tuple[str, ...] = NODES


def describe(values: Mapping[str, Any], namespace: str = "", nodes: str = "") -> Graph:
    """Check settings, `calibration` and `use_sim_time` once, so that bad input gives one error and not three.

    `nodes` lists those to start here, with commas between them; empty is all that the settings ask for.
    """
    files = [file.resolve() for file in calibration_files(values.get("calibration", ""))]
    values, rig = with_cameras_at_hand(values, partial(rig_of, files))
    settings = settings_of(values)
    read_masks(settings.tracker, rig)
    read_iron(settings.magnetometer)
    usual = NODES[bool(settings.topics.odometry) :] + (MAPPER,) * settings.map.wanted()
    chosen = tuple(dict.fromkeys(nodes.replace(",", " ").split())) or usual
    if unknown := set(chosen) - {*NODES, MAPPER}:
        raise InputError(f"unknown node {unknown.pop()!r}; choose from {', '.join(NODES)}, {MAPPER}")
    if MAPPER in chosen:
        # Imported late: the other nodes should not wait for SciPy.
        from vio_node.mapping.map_file import starting_map

        starting_map(settings.map)
    parameters = {entry.key: entry.value for entry in entries(settings) if entry.key in values}
    if files:
        parameters["calibration"] = [str(file) for file in files]
    for key in ("tracker.left_mask", "tracker.right_mask", "map.load", "map.save", "magnetometer.calibration"):
        if parameters.get(key):
            parameters[key] = str(Path(parameters[key]).expanduser().resolve())
    parameters["use_sim_time"] = str(values.get("use_sim_time", "")).lower() in ("true", "1")
    return Graph(checked_namespace(namespace), parameters, chosen)


def with_cameras_at_hand(
    values: Mapping[str, Any], attempt: Callable[[Settings], Found]
) -> tuple[dict[str, Any], Found]:
    """`submap` takes one camera if the attempt finds no second. Returns the values that worked, and its result."""
    try:
        return dict(values), attempt(settings_of(values))
    except OneCameraError:
        if settings_of(values).estimator != "submap":
            raise
    values = {**values, "topics.mono": True}
    return values, attempt(settings_of(values))


def rig_of(files: Sequence[Path], settings: Settings) -> Rig | None:
    return load_rig(files, settings.topics) if files or settings.topics.odometry else None


def playable(settings: Settings) -> Settings:
    if settings.topics.odometry:
        raise InputError("a replay plays cameras and IMU only; for topics.odometry use `vio run`, or the live nodes")
    return settings


def checked_namespace(namespace: str) -> str:
    if namespace.strip("/"):
        _check_name(namespace.strip("/"), "namespace")
    return "/" + namespace.strip("/")


def settings_of(values: Mapping[str, Any]) -> Settings:
    settings = configure({key: value for key, value in values.items() if key not in NODE_PARAMETERS})
    check_estimator(settings)
    mounting_of(settings.output)
    for topic in settings.topics.named().values():
        _check_name(topic, "topic")
    return settings


def sensor_topics(settings: Settings) -> TopicSettings:
    changes: dict[str, Any] = DEFAULT_TOPICS.named() | settings.topics.named()
    return replace(settings.topics, **changes)


def calibration_files(value: str | Sequence[str | Path]) -> list[Path]:
    """A list, or one text with commas between the paths."""
    if isinstance(value, str):
        value = [value] if os.path.exists(value) else [part.strip() for part in value.split(",")]
    return [Path(path).expanduser() for path in value if path]


def dds_environment(local: bool = False, nodes: Sequence[str] = NODES) -> dict[str, str]:
    """The variables to add for the shipped Fast DDS profile, unless the user has a profile already."""
    added = {}
    humble = os.environ.get("ROS_DISTRO") == "humble"
    if local:
        added = {"ROS_LOCALHOST_ONLY": "1"} if humble else {"ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST"}
    local |= (
        os.environ.get("ROS_AUTOMATIC_DISCOVERY_RANGE") == "LOCALHOST" or os.environ.get("ROS_LOCALHOST_ONLY") == "1"
    )
    if not any(os.environ.get(name) for name in _PROFILE_VARIABLES):
        older = os.environ.get("ROS_DISTRO") in ("humble", "iron", "jazzy")
        name = "fastdds_local" if local else "fastdds"
        if not local and not set(NODES) <= set(nodes):
            name = "fastdds2_network" if older else "fastdds_network"
        added[_PROFILE_VARIABLES[older]] = str(config_file(f"{name}.xml"))
    return added


def _check_name(name: str, kind: str) -> None:
    if not _ROS_NAME.fullmatch(name):
        raise InputError(f"{name!r} is not a valid ROS {kind}: use letters, digits and _, with / between the parts")
