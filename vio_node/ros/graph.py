"""The one description of the graph, for the launch files and the runner. It imports no ROS."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from vio_node.autopilot.address import Address
from vio_node.errors import InputError
from vio_node.geometry.geodesy import Datum
from vio_node.geometry.rig import ImuRig
from vio_node.io.calibration.loading import read_parts
from vio_node.io.calibration.parts import assemble, assemble_imu
from vio_node.io.calibration.remarks import notes_on
from vio_node.io.mounting import mounting_of
from vio_node.io.text.parameters import checked_settings, with_cameras_at_hand
from vio_node.resources import config_file
from vio_node.sensors import SENSORS
from vio_node.settings import DEFAULT_TOPICS, MAX_CAMERAS, AutopilotSettings, Settings, TopicSettings, entries

BUFFER = "imu_buffer"
ESTIMATOR = "estimator"
NODES = ("stereo_tracker", BUFFER, ESTIMATOR)
MAPPER = "mapper"
AUTOPILOT = "autopilot"
# The tracker of each camera.
TRACKERS = (NODES[0], *(f"{NODES[0]}_{camera}" for camera in range(1, MAX_CAMERAS)))

FRAME_STAMP = "vio/frame_stamp"
IMU_WINDOW = "vio/imu_window"
IMU_BATCH = "vio/imu_batch"
FEATURES = "vio/features"
STATE = "vio/state"
TF = "/tf"
TF_STATIC = "/tf_static"
DIAGNOSTICS = "/diagnostics"
ODOMETRY = "vio/odometry"
CONTROL = "vio/control_odometry"
AUTOPILOT_PRESSURE = "vio/autopilot/pressure"
AUTOPILOT_FIX = "vio/autopilot/fix"
POSE = "vio/pose"
FIX = "vio/fix"
PATH = "vio/path"
STATUS = "vio/status"
LANDMARKS = "vio/landmarks"
ELLIPSOIDS = "vio/landmark_covariances"
TRACKED_IMAGE = "vio/tracked_image"
CALIBRATION = "vio/calibration"
RESET = "vio/reset"
PAUSE = "vio/pause"
RESUME = "vio/resume"
PAUSED = "vio/paused"
SET_POSE = "vio/set_pose"
KEYFRAME = "vio/keyframe"
KEYFRAME_IMAGE = "vio/keyframe_image"
KEYFRAME_RIGHT = "vio/keyframe_right"
INITIAL_POSE = "initialpose"
MAP_STATE = "vio/map_state"
MAP_FIT = "vio/map_fit"
DENSE_CLOUD = "vio/dense_cloud"
MAP_PATH = "vio/map_path"
MAP_CLOUD = "vio/map_cloud"
LOOPS = "vio/loops"
FLOOR_PLAN = "vio/floor_plan"
SAVE_MAP = "vio/save_map"
LOAD_MAP = "vio/load_map"
EXPORT_MAP = "vio/export_map"
REMOVE_LOOP = "vio/remove_loop"

_PLAYED = {"depth": "depth0/image_raw", **{sensor.name: sensor.default_topic for sensor in SENSORS}}
_PROFILE_VARIABLE = "FASTDDS_DEFAULT_PROFILES_FILE"
_FASTDDS2_PROFILE_VARIABLE = "FASTRTPS_DEFAULT_PROFILES_FILE"
_ROS_NAME = re.compile(r"/?[A-Za-z_]\w*(/[A-Za-z_]\w*)*", re.ASCII)


@dataclass(frozen=True)
class NodeGraph:
    """The nodes to start. Every one gets the same parameters."""

    namespace: str
    parameters: dict[str, Any]
    nodes: tuple[str, ...] = NODES


def describe(values: Mapping[str, Any], namespace: str = "", nodes: str = "") -> NodeGraph:
    """Check settings, `calibration` and `use_sim_time` once, so that bad input gives one error and not three.

    `nodes` lists those to start here, with commas between them; empty is all that the settings ask for.
    """
    files = [file.resolve() for file in calibration_files(values.get("calibration", ""))]
    settings_of(values)
    values, rig = with_cameras_at_hand(values, partial(rig_of, files))
    settings = settings_of(values)
    # Imported late: a node that sees no images should not wait for OpenCV.
    from vio_node.io.images import read_masks

    read_masks(settings.tracker, rig)
    chosen = tuple(dict.fromkeys(nodes.replace(",", " ").split())) or _usual_nodes(settings)
    if unknown := set(chosen) - {*NODES, MAPPER, AUTOPILOT, *TRACKERS[: len(settings.topics.per_camera())]}:
        raise InputError(f"unknown node {unknown.pop()!r}; choose from {', '.join(NODES)}, {MAPPER}, {AUTOPILOT}")
    if AUTOPILOT in chosen:
        _check_autopilot(settings.autopilot)
    if MAPPER in chosen:
        # Imported late: the other nodes should not wait for SciPy.
        from vio_node.mapping.store.map_file import starting_map

        starting_map(settings.map)
    parameters = {entry.key: entry.value for entry in entries(settings) if entry.key in values}
    if files:
        parameters["calibration"] = [str(file) for file in files]
    for key in (
        "tracker.left_mask",
        "tracker.right_mask",
        "map.load",
        "map.save",
        "map.export",
        "magnetometer.calibration",
    ):
        if parameters.get(key):
            parameters[key] = str(Path(parameters[key]).expanduser().resolve())
    parameters["use_sim_time"] = str(values.get("use_sim_time", "")).lower() in ("true", "1")
    return NodeGraph(checked_namespace(namespace), parameters, chosen)


def _usual_nodes(settings: Settings) -> tuple[str, ...]:
    autopilot = (AUTOPILOT,) if settings.autopilot.mavlink or settings.autopilot.px4_topic else ()
    if not settings.topics.has_images():
        return (BUFFER, ESTIMATOR, *autopilot)
    nodes = (*NODES, *TRACKERS[1 : len(settings.topics.per_camera())], *autopilot)
    return (*nodes, MAPPER) if settings.map.wanted() else nodes


def _check_autopilot(settings: AutopilotSettings) -> None:
    if settings.mavlink:
        Address.of(settings.mavlink)
    if settings.px4_topic:
        _check_name(settings.px4_topic, "topic")
        if not find_spec("px4_msgs"):
            raise InputError("autopilot.px4_topic needs the ROS package px4_msgs, at the version of the autopilot")
    Datum.from_text(settings.origin, "autopilot.origin")


def program_of(node: str) -> tuple[str, list[str]]:
    """The program that runs a node, and its arguments."""
    if node in TRACKERS[1:]:
        return TRACKERS[0], [f"--head={TRACKERS.index(node)}"]
    return node, []


def of_camera(topic: str, camera: int) -> str:
    """A camera's own version of a topic."""
    return f"{topic}_{camera}" if camera else topic


def played_topics(topics: TopicSettings) -> dict[str, str]:
    """The settings for nodes that listen to our player, which sends plain messages on topics of its own."""
    played = dict.fromkeys(topics.named(), "")
    played |= {name: topic for name, topic in _PLAYED.items() if getattr(topics, name)}
    played["depth_unit_m"] = "0"
    played["pairs"] = ", ".join(
        f"cam{2 * number}/image_raw "
        + (f"depth{number}/image_raw" if camera.depth else f"cam{2 * number + 1}/image_raw")
        for number, camera in enumerate(topics.per_camera()[1:], 1)
    )
    return {f"topics.{name}": topic for name, topic in played.items()}


def rig_of(files: Sequence[Path], settings: Settings, notes: list[str] | None = None) -> ImuRig | None:
    """The rig that calibration files describe, or None if the nodes must wait for CameraInfo."""
    parts = read_parts(files, settings.topics)
    if not settings.topics.has_images():
        return assemble_imu(parts)
    if notes is not None:
        notes += notes_on(parts, settings.topics)
    return assemble(parts, settings.topics) if files else None


def checked_namespace(namespace: str) -> str:
    """A valid ROS namespace with a leading slash, or InputError."""
    if namespace.strip("/"):
        _check_name(namespace.strip("/"), "namespace")
    return "/" + namespace.strip("/")


def settings_of(values: Mapping[str, Any]) -> Settings:
    """The settings among a node's parameters, checked down to the names of the topics."""
    settings = checked_settings(values)
    mounting_of(settings.output)
    for topic in settings.topics.named().values():
        _check_name(topic, "topic")
    for topic in settings.topics.pairs.replace(",", " ").split():
        _check_name(topic, "topic")
    return settings


def sensor_topics(settings: Settings) -> TopicSettings:
    """The topics that the live nodes listen to: those that are set, and the defaults for the rest."""
    changes: dict[str, Any] = DEFAULT_TOPICS.named() | settings.topics.named()
    return replace(settings.topics, **changes)


def calibration_files(value: str | Sequence[str | Path]) -> list[Path]:
    """The paths in the parameter `calibration`: a list, or one text with commas between them."""
    if isinstance(value, str):
        value = [value] if os.path.exists(value) else [part.strip() for part in value.split(",")]
    return [Path(path).expanduser() for path in value if path]


def dds_environment(local: bool = False, nodes: Sequence[str] = NODES) -> dict[str, str]:
    """The variables to add for the shipped Fast DDS profile, unless the user has a profile already.

    `local` keeps the traffic on this machine. With only some of the `nodes` here, the others are on the network.
    """
    distribution = os.environ.get("ROS_DISTRO")
    added = {}
    if local and distribution == "humble":
        added["ROS_LOCALHOST_ONLY"] = "1"
    elif local:
        added["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    has_fastdds2 = distribution in ("humble", "iron", "jazzy")
    if os.environ.get(_FASTDDS2_PROFILE_VARIABLE):
        return added
    if own_profile := os.environ.get(_PROFILE_VARIABLE):
        # Fast DDS 2 reads only the older name.
        return {**added, _FASTDDS2_PROFILE_VARIABLE: own_profile} if has_fastdds2 else added
    variables = {**os.environ, **added}
    if variables.get("ROS_AUTOMATIC_DISCOVERY_RANGE") == "LOCALHOST" or variables.get("ROS_LOCALHOST_ONLY") == "1":
        profile = "fastdds_local"
    elif set(NODES) <= set(nodes):
        profile = "fastdds"
    else:
        profile = "fastdds2_network" if has_fastdds2 else "fastdds_network"
    added[_FASTDDS2_PROFILE_VARIABLE if has_fastdds2 else _PROFILE_VARIABLE] = str(config_file(f"{profile}.xml"))
    return added


def _check_name(name: str, kind: str) -> None:
    if not _ROS_NAME.fullmatch(name):
        raise InputError(f"{name!r} is not a valid ROS {kind}: use letters, digits and _, with / between the parts")
