"""Finds the sensors' topics in a bag."""

from __future__ import annotations

import re

from vio_node.errors import InputError
from vio_node.io.bags.storage import Bag

IMAGE_KINDS = ("Image", "CompressedImage")
_SIDES = (("left", "right"), ("cam0", "cam1"), ("infra1", "infra2"), ("fisheye1", "fisheye2"))


def named(bag: Bag, topic: str, kinds: tuple[str, ...]) -> str:
    """The bag's spelling of a topic that the user chose."""
    for name in candidates(bag, kinds):
        if name.strip("/") == topic.strip("/"):
            return name
    raise InputError(f"{bag.path}: has no {kinds[0]} messages on {topic}; {_listing(bag, kinds)}")


def candidates(bag: Bag, kinds: tuple[str, ...]) -> list[str]:
    return sorted(name for name, topic in bag.topics.items() if topic.kind in kinds and topic.count)


def find_imu(bag: Bag, chosen: str) -> str:
    if chosen:
        return named(bag, chosen, ("Imu",))
    found = candidates(bag, ("Imu",))
    if len(found) != 1:
        raise InputError(f"{bag.path}: needs one IMU topic, chosen with --imu; {_listing(bag, ('Imu',))}")
    return found[0]


def find_images(bag: Bag, left: str, right: str) -> tuple[str, str]:
    left, right = (topic and named(bag, topic, IMAGE_KINDS) for topic in (left, right))
    if left and right:
        return left, right
    found = candidates(bag, IMAGE_KINDS)
    pairs = [(a, b) for a in found for b in found if any(a != b == re.sub(*side, a) for side in _SIDES)]
    if not pairs and len(found) == 2:
        pairs = [(found[0], found[1])] if not (left or right) else [(found[0], found[1]), (found[1], found[0])]
    pairs = [(a, b) for a, b in pairs if left in ("", a) and right in ("", b)]
    if len(pairs) != 1:
        raise InputError(
            f"{bag.path}: needs one stereo pair, chosen with --left and --right; {_listing(bag, IMAGE_KINDS)}"
        )
    return pairs[0]


def _listing(bag: Bag, kinds: tuple[str, ...]) -> str:
    found = candidates(bag, kinds)
    return f"its {kinds[0]} topics are {', '.join(found)}" if found else f"it has no {kinds[0]} topic"
