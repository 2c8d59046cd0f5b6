"""What the launch files start for their arguments. It imports no ROS, so it is tested everywhere."""

from __future__ import annotations

import atexit
import os
import shutil
import sys
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import yaml

from vio_node.errors import InputError
from vio_node.io.calibration import kalibr
from vio_node.io.opening import open_recording, sensors_for
from vio_node.io.text.documents import read_document
from vio_node.io.text.parameters import read_parameters, with_cameras_at_hand
from vio_node.ros import graph
from vio_node.ros.graph import NodeGraph
from vio_node.ros.launching import rviz
from vio_node.sensors import SENSORS

# Name: default and description.
Arguments = dict[str, tuple[str, str]]
_SHARED: Arguments = {
    "calibration": ("", "Calibration files, with commas between them, or an EuRoC folder. Empty: CameraInfo."),
    "left": ("", "The left image topic."),
    "right": ("", "The right image topic."),
    "imu": ("", "The IMU topic."),
    "params_file": ("", "A parameter file like config/vio.yaml."),
    "accel": ("", "The accelerometer's topic, if it is apart from the gyro's."),
    **{sensor.name: ("", f"The topic of {sensor.about}.") for sensor in SENSORS},
    "depth": ("", "Depth that goes with the left image, in place of the right camera."),
    "pair": ("", "Further cameras, as 'LEFT RIGHT, LEFT RIGHT'."),
    "driver": ("", "A camera's topics: d435i, d455, zed, oak-d, d435i-depth, d455-depth or gemini."),
    "estimator": ("", "The estimator; ekf-mono for a single camera."),
    "preset": ("", "fast, for small boards."),
    "map": ("", "true to run the mapper."),
    "load_map": ("", "A map file to start from."),
    "save_map": ("", "Where the map is saved at the end."),
    "mavlink": ("", "An autopilot's address, such as udpout:10.0.0.2:14540 or /dev/ttyAMA0,921600."),
    "namespace": ("", "The namespace of the nodes and their topics."),
    "rviz": ("false", "Open RViz with the shipped configuration."),
    "vio_params_file": ("", "As params_file, for a launch file that has a params_file of its own."),
    "vio_map": ("", "As map, for a launch file that has a map of its own."),
}
LIVE_ARGUMENTS: Arguments = {
    **_SHARED,
    "use_sim_time": ("", "true to follow /clock."),
    "managed": ("", "true to wait for a lifecycle manager."),
    "nodes": ("", "The nodes to start on this computer, with commas between them. Empty: all."),
}
REPLAY_ARGUMENTS: Arguments = {
    "bag": ("", "A bag or an EuRoC folder."),
    "rate": ("1.0", "Playing speed."),
    **_SHARED,
    "start": ("", "Seconds to skip at the recording's beginning."),
    "end": ("", "Seconds after its beginning at which to stop."),
}
_SENSORS = ("left", "right", "imu", "accel", "depth", *(sensor.name for sensor in SENSORS))
_HOW_TO_READ = ("depth_unit_m", "start_s", "end_s")
# The newest metadata that each distribution's `ros2 bag play` reads.
_NEWEST_BAG = {"humble": 5, "iron": 8}
# `ros2 bag play` does not wait for subscribers.
BAG_PLAY_DELAY_S = 6


@dataclass(frozen=True)
class DriverStart:
    """A package's launch file with its arguments, or its node with a parameter file."""

    package: str
    program: str
    arguments: Mapping[str, str] = field(default_factory=dict)
    parameters: Path | None = None


@dataclass(frozen=True)
class OtherNode:
    """A node of another package."""

    package: str
    program: str
    name: str
    parameters: Mapping[str, Any]


@dataclass(frozen=True)
class Plan:
    """Our nodes, whether to open RViz, and the command that plays a recording or the camera's driver, if any."""

    graph: NodeGraph
    rviz: bool
    player: list[str] = field(default_factory=list)
    driver: DriverStart | None = None
    others: Sequence[OtherNode] = ()
    remappings: Mapping[str, str] = field(default_factory=dict)  # of our nodes' topics


def plan_live(arguments: Mapping[str, str]) -> Plan:
    """What vio.launch.py starts for these arguments."""
    return Plan(
        graph.describe(_values(arguments), arguments["namespace"], arguments["nodes"]),
        arguments["rviz"].lower() == "true",
    )


def plan_replay(arguments: Mapping[str, str]) -> Plan:
    """What replay.launch.py starts for these arguments."""
    if not arguments["bag"]:
        raise InputError("name the recording with bag:=PATH")
    bag = Path(arguments["bag"]).expanduser().resolve()
    values = {**_values(arguments), "use_sim_time": True}
    values |= {f"topics.{name}_s": arguments[name] for name in ("start", "end") if arguments.get(name)}
    values, recording = with_cameras_at_hand(values, lambda each: open_recording(bag, each.topics))
    settings = graph.settings_of(values)
    rig = sensors_for(recording, graph.calibration_files(values.get("calibration", "")))
    values["calibration"] = [_temporary_file("calibration.yaml", kalibr.dumps(rig))]
    found = {name: "/" + topic.lstrip("/") for name, topic in recording.topics.named().items() if name in _SENSORS}
    pairs = settings.topics.pairs
    if _ros2_bag_can_play(bag) and not settings.topics.has_span():
        player = ["ros2", "bag", "play", str(bag), "--delay", str(BAG_PLAY_DELAY_S), "--clock", "100"]
        # A recorded /tf or vio/odometry would fight ours.
        player += ["--topics", *dict.fromkeys(found.values()), *pairs.replace(",", " ").split(), graph.TF_STATIC]
        for camera in recording.topics.per_camera():
            player += [camera.info_topics()[0], camera.depth_info_topic()] if camera.depth else []
        values |= {f"topics.{name}": topic for name, topic in found.items()}
    else:
        player = [sys.executable, "-m", "vio_node.cli", "play", str(bag), f"--namespace={arguments['namespace']}"]
        player += [f"--estimator={settings.estimator}", "--set", f"topics.mono={settings.topics.mono}"]
        player += [f"topics.{name}={value}" for name in _HOW_TO_READ if (value := getattr(settings.topics, name))]
        player += [f"topics.pairs={pairs}"] if pairs else []
        player += [f"--{name}={topic}" for name, topic in found.items()]
        player += [f"--{name}={topic}" for name, topic in settings.topics.named().items() if name not in found]
        values |= {f"topics.{name}": "" for name in _SENSORS} | graph.played_topics(settings.topics)
    nodes = graph.describe(values, arguments["namespace"])
    return Plan(nodes, arguments["rviz"].lower() == "true", [*player, "--rate", arguments["rate"]])


def rviz_file(plan: Plan) -> Path:
    """The RViz configuration for a plan, in a file that lasts as long as this process."""
    document = rviz.configuration(graph.settings_of(plan.graph.parameters))
    return _temporary_file("vio.rviz", yaml.safe_dump(document, sort_keys=False))


def is_installed(package: str) -> bool:
    """Whether a ROS package is in any of the sourced workspaces."""
    prefixes = filter(None, os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep))
    return any(Path(prefix, "share/ament_index/resource_index/packages", package).exists() for prefix in prefixes)


def drop_opencvs_qt_variables() -> None:
    """Importing pip's opencv-python points Qt at the plug-ins inside it, and they crash an RViz that inherits that."""
    for name in ("QT_QPA_PLATFORM_PLUGIN_PATH", "QT_QPA_FONTDIR"):
        if "cv2" in Path(os.environ.get(name, "")).parts:
            del os.environ[name]


def _temporary_file(name: str, text: str) -> Path:
    folder = Path(tempfile.mkdtemp(prefix="vio_node_"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    (folder / name).write_text(text)
    return folder / name


def _ros2_bag_can_play(bag: Path) -> bool:
    if not ((bag / "metadata.yaml").exists() and find_spec("ros2bag")):
        return False
    try:
        version = read_document(bag / "metadata.yaml")["rosbag2_bagfile_information"]["version"].number()
    except InputError:
        return False
    if version > _NEWEST_BAG.get(os.environ.get("ROS_DISTRO", ""), version):
        return False
    # Humble has that plug-in only on request.
    return not any(bag.glob("*.mcap*")) or is_installed("rosbag2_storage_mcap")


def _values(arguments: Mapping[str, str]) -> dict[str, Any]:
    """The parameter file's values, under the arguments that were given.

    A launch file that includes ours hands down its own `map` and `params_file`, as Nav2's does. Those are not ours.
    """
    values = {}
    if arguments["vio_params_file"]:
        values = read_parameters(Path(arguments["vio_params_file"]).expanduser())
    elif arguments["params_file"]:
        values = read_parameters(
            Path(arguments["params_file"]).expanduser(), (*graph.NODES, *graph.TRACKERS, graph.MAPPER, graph.AUTOPILOT)
        )
    keys = {name: f"topics.{name}" for name in _SENSORS}
    keys |= {name: name for name in ("calibration", "estimator", "preset", "driver", "use_sim_time", "managed")}
    keys |= {"pair": "topics.pairs", "load_map": "map.load", "save_map": "map.save", "mavlink": "autopilot.mavlink"}
    if not Path(arguments["map"]).suffix:
        keys["map"] = "map.enabled"
    keys["vio_map"] = "map.enabled"
    return values | {key: arguments[name] for name, key in keys.items() if arguments.get(name)}
