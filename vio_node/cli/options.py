"""The options that several commands take."""

from __future__ import annotations

from argparse import Action, ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

from vio_node.errors import InputError
from vio_node.estimators.choice import ESTIMATORS
from vio_node.io.text.parameters import read_parameters
from vio_node.sensors import SENSORS
from vio_node.settings import DRIVERS

_TOPICS = {
    "left": "the left images",
    "right": "the right images; the left ones again if both are side by side, which in a folder is cam0",
    "imu": "the IMU samples",
    "accel": "the accelerometer, if apart from the gyro",
    "depth": "the depth, in place of the right camera; in a folder, a sensor such as depth0",
    **{sensor.name: f"{sensor.about}; in a folder, {sensor.default_topic}" for sensor in SENSORS},
}
_SEVERAL: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}


class _OneMap(Action):
    """An option that a second use would override in silence."""

    def __call__(self, parser: ArgumentParser, arguments: Namespace, value: Any, option: str | None = None) -> None:
        if (first := getattr(arguments, self.dest)) not in (None, value):
            raise InputError(f"{option} names both {first} and {value}; `vio map merge` makes one map of several")
        setattr(arguments, self.dest, value)


def between(low: float, high: float) -> Callable[[str], float]:
    """An argument type for a number in a range."""

    def number(text: str) -> float:
        if not low <= float(text) <= high:
            raise ArgumentTypeError(f"must be from {low:g} to {high:g}, not {text}")
        return float(text)

    return number


def add_recording(parser: ArgumentParser, required: bool = True) -> None:
    """Add the argument RECORDING, with --start and --end."""
    text = "an EuRoC folder, or a ROS 1 or ROS 2 bag"
    parser.add_argument("recording", type=Path, nargs=None if required else "?", metavar="RECORDING", help=text)
    parser.add_argument("--start", type=between(0, 1e9), metavar="S", help="skip the recording's first S seconds")
    parser.add_argument("--end", type=between(1e-3, 1e9), metavar="S", help="stop S seconds after its beginning")


def add_out(parser: ArgumentParser) -> None:
    """Add --out."""
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder for the results")


def add_rate(parser: ArgumentParser) -> None:
    """Add --rate."""
    parser.add_argument("--rate", type=between(0.01, 100), default=1.0, metavar="R", help="playing speed (default: 1)")


def add_namespace(parser: ArgumentParser) -> None:
    """Add --namespace."""
    parser.add_argument("--namespace", default="", metavar="NAME", help="the ROS namespace")


def add_topics(parser: ArgumentParser, names: Collection[str] = tuple(_TOPICS)) -> None:
    """Add an option for the topic of each of these sensors."""
    for name in names:
        parser.add_argument(f"--{name}", metavar="TOPIC", help=f"the topic of {_TOPICS[name]}")
    if "depth" in names:
        text = "a further camera: two image topics or sensors, the second of which may be depth"
        parser.add_argument("--pair", nargs=2, action="append", default=[], metavar=("LEFT", "RIGHT"), help=text)


def topics_of(arguments: Namespace) -> dict[str, Any]:
    """The topic options that were given, as settings."""
    topics = {name: getattr(arguments, name, None) for name in _TOPICS}
    topics["pairs"] = ", ".join(map(" ".join, getattr(arguments, "pair", [])))
    return {f"topics.{name}": topic for name, topic in topics.items() if topic}


def add_calibration(parser: ArgumentParser) -> None:
    """Add --calibration."""
    parser.add_argument(
        "--calibration",
        type=Path,
        metavar="FILE",
        help="calibration files; later ones override earlier ones",
        **_SEVERAL,
    )


def add_settings(parser: ArgumentParser) -> None:
    """Add every option that sets up an estimator: calibration, topics, estimator, preset, driver and changes."""
    add_calibration(parser)
    add_topics(parser)
    parser.add_argument("--estimator", metavar="NAME", help=f"one of: {', '.join(ESTIMATORS)} (default: ekf)")
    parser.add_argument("--preset", metavar="NAME", help="fast, for small boards (default: default)")
    parser.add_argument("--driver", metavar="NAME", help=f"a camera's topics: {', '.join(filter(None, DRIVERS))}")
    add_changes(parser)


def add_changes(parser: ArgumentParser) -> None:
    """Add --params-file and --set."""
    parser.add_argument("--params-file", type=Path, metavar="FILE", help="settings, as a ROS 2 parameter file")
    parser.add_argument("--set", metavar="KEY=VALUE", help="change settings; `vio settings` lists them", **_SEVERAL)


def add_mapping(parser: ArgumentParser) -> None:
    """Add the mapper's options."""
    parser.add_argument("--map", action="store_true", help="run the mapper too, which closes loops")
    one_file: dict[str, Any] = {"metavar": "FILE", "action": _OneMap}
    parser.add_argument("--save-map", help="save the map at the end; implies --map", **one_file)
    parser.add_argument("--load-map", help="find the robot in this map and extend it; implies --map", **one_file)
    parser.add_argument("--localise-only", action="store_true", help="leave the loaded map as it is")


def add_mavlink(parser: ArgumentParser) -> None:
    """Add --mavlink."""
    parser.add_argument(
        "--mavlink", metavar="URL", help="an autopilot, as udpout:10.0.0.2:14540 or /dev/ttyAMA0,921600"
    )


def values_of(arguments: Namespace) -> dict[str, Any]:
    """The parameter file, then --set, then the named options, as the nodes' parameters."""
    values = read_parameters(arguments.params_file) if arguments.params_file else {}
    for change in arguments.set:
        key, equals, value = change.partition("=")
        if not equals:
            raise InputError(f"--set takes KEY=VALUE, not {change!r}")
        values[key.strip()] = value
    named = {key: getattr(arguments, key, None) for key in ("estimator", "preset", "driver", "calibration")}
    named["autopilot.mavlink"] = getattr(arguments, "mavlink", None)
    if "start" in arguments:
        named |= {"topics.start_s": arguments.start, "topics.end_s": arguments.end}
    if "map" in arguments:
        named |= {"map.enabled": arguments.map, "map.load": arguments.load_map, "map.save": arguments.save_map}
        named["map.extend"] = "false" if arguments.localise_only else ""
    return values | topics_of(arguments) | {key: value for key, value in named.items() if value}
