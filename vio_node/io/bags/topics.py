"""Finds the sensors' topics in a bag."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from vio_node.errors import IncompleteError, InputError, NoCameraError, OneCameraError
from vio_node.io.bags.storage import Bag
from vio_node.io.px4 import SENSOR_COMBINED
from vio_node.sensors import SENSORS
from vio_node.sensors.description import Sensor
from vio_node.settings import TopicSettings

IMAGE_KINDS = ("Image", "CompressedImage")
IMU_KINDS = ("Imu", SENSOR_COMBINED)
_SIDES = (
    ("left", "right"),
    ("Left", "Right"),
    ("cam0", "cam1"),
    ("infra1", "infra2"),
    ("Infrared_1", "Infrared_2"),
    ("fisheye1", "fisheye2"),
    ("Fisheye_1", "Fisheye_2"),
)


def candidates(bag: Bag, kinds: tuple[str, ...]) -> list[str]:
    """The names of the bag's topics that hold messages of any of these types."""
    return sorted(name for name, topic in bag.topics.items() if topic.kind in kinds and topic.count)


def find(bag: Bag, chosen: TopicSettings) -> TopicSettings:
    """The chosen topics as the bag spells them, and the others where there is only one choice."""
    left, right = (_named(bag, topic, IMAGE_KINDS) for topic in (chosen.left, chosen.right))
    depth = _named(bag, chosen.depth, IMAGE_KINDS)
    pairs = [[_named(bag, topic, IMAGE_KINDS) for topic in camera.images()] for camera in chosen.per_camera()[1:]]
    taken = {depth, *(topic for pair in pairs for topic in pair)}
    found = [topic for topic in candidates(bag, IMAGE_KINDS) if topic not in taken]
    if not chosen.has_images():
        left = right = ""
    elif not found:
        raise NoCameraError(f"{bag.path}: needs images; {_listing(bag, IMAGE_KINDS)}")
    elif (chosen.mono or depth) and (left or len(found) == 1):
        left = left or found[0]
    elif depth:
        raise InputError(f"{bag.path}: needs the depth's image, chosen with --left; {_listing(bag, IMAGE_KINDS)}")
    else:
        left, right = _find_images(bag, found, left, right)
    sensors: dict[str, Any] = {
        sensor.name: "" if sensor.part_of_imu else _named(bag, sensor.topic(chosen), _kinds(sensor))
        for sensor in SENSORS
        if not (sensor.part_of_imu and chosen.inertial)
    }
    chosen = replace(chosen, depth=depth, pairs=", ".join(f"{pair[0]} {pair[-1]}" for pair in pairs), **sensors)
    chosen = with_imu(bag, chosen) if chosen.inertial else replace(chosen, imu="", accel="")
    left_info, right_info = (_named(bag, topic, ("CameraInfo",)) for topic in (chosen.left_info, chosen.right_info))
    return replace(chosen, left=left, right=right, left_info=left_info, right_info=right_info)


def _named(bag: Bag, topic: str, kinds: tuple[str, ...]) -> str:
    """A chosen topic as the bag spells it, or "" if none was chosen."""
    matches = [name for name in candidates(bag, kinds) if name.strip("/") == topic.strip("/")]
    if topic and not matches:
        raise InputError(f"{bag.path}: has no {kinds[0]} messages on {topic}; {_listing(bag, kinds)}")
    return matches[0] if topic else ""


def with_imu(bag: Bag, chosen: TopicSettings) -> TopicSettings:
    """The chosen topics, with those of the IMU and of the sensors that are part of it filled in."""
    topics: dict[str, Any] = dict(zip(("imu", "accel"), _find_imu(bag, chosen), strict=True))
    for sensor in SENSORS:
        if sensor.part_of_imu:
            found = candidates(bag, _kinds(sensor))
            only = found[0] if len(found) == 1 else ""
            topics[sensor.name] = _named(bag, sensor.topic(chosen), _kinds(sensor)) or only
    return replace(chosen, **topics)


def _kinds(sensor: Sensor) -> tuple[str, ...]:
    return tuple(name.partition("/")[2] for name in sensor.message_types)


def _find_imu(bag: Bag, chosen: TopicSettings) -> tuple[str, str]:
    """Its topic, and the accelerometer's if that is apart."""
    imu, accel = (_named(bag, topic, IMU_KINDS) for topic in (chosen.imu, chosen.accel))
    if imu:
        return imu, accel
    # A camera's own IMU is the one that it is calibrated with.
    found = candidates(bag, IMU_KINDS[:1]) or candidates(bag, IMU_KINDS)
    gyros, accels = ([name for name in found if word in name.lower()] for word in ("gyro", "accel"))
    whole = [name for name in found if name not in gyros + accels] or found
    if len(whole) == 1:
        return whole[0], accel
    if len(found) == 2 and len(gyros) == 1 and len(accels) == 1:
        return gyros[0], accels[0]
    error = InputError if found else IncompleteError
    raise error(f"{bag.path}: needs one IMU topic, chosen with --imu, or two with --accel; {_listing(bag, IMU_KINDS)}")


def unused(bag: Bag, chosen: TopicSettings) -> list[str]:
    """A note for each kind of sensor that the bag has and that is not used."""
    used = {sensor.topic(chosen) for sensor in SENSORS}
    used |= {topic for camera in chosen.per_camera() for topic in camera.images()}
    images = candidates(bag, IMAGE_KINDS)
    options = {
        sensor.name: [topic for topic in candidates(bag, _kinds(sensor)) if "vio/" not in topic]
        for sensor in SENSORS
        if sensor.models and not sensor.part_of_imu
    }
    options["depth"] = [topic for topic in images if "depth" in topic.lower()]
    options["pair"] = [topic for pair in _pairs_among(images) if not used & set(pair) for topic in pair]
    notes = []
    for option, found in options.items():
        if found and not used & set(found):
            notes.append(f"{bag.path}: {' and '.join(found[:4])} left unused; see --{option}")
    return notes


def _pairs_among(found: list[str]) -> list[tuple[str, str]]:
    return [(a, b) for a in found for b in found if a != b and any(b == a.replace(*words) for words in _SIDES)]


def _find_images(bag: Bag, found: list[str], left: str, right: str) -> tuple[str, str]:
    if left and right:
        return left, right
    pairs = _pairs_among(found)
    depths = [topic for topic in found if "depth" in topic.lower()]
    if not pairs and depths and len(found) == 2:
        raise OneCameraError(f"{bag.path}: has no stereo pair", depths[0])
    if not pairs and len(found) == 2:
        pairs = [(found[0], found[1])]
        if left or right:
            pairs.append((found[1], found[0]))
    pairs = [(a, b) for a, b in pairs if left in ("", a) and right in ("", b)]
    if len(pairs) != 1:
        error = {0: IncompleteError, 1: OneCameraError}.get(len(found), InputError)
        raise error(
            f"{bag.path}: needs one stereo pair, chosen with --left and --right (one topic for both if they are "
            f"side by side); {_listing(bag, IMAGE_KINDS)}"
        )
    return pairs[0]


def _listing(bag: Bag, kinds: tuple[str, ...]) -> str:
    if found := candidates(bag, kinds):
        return f"its {kinds[0]} topics are {', '.join(found)}"
    others = ", ".join(f"{name} ({topic.kind})" for name, topic in sorted(bag.topics.items())[:20])
    return f"it has no {kinds[0]} topic, only {others}"
