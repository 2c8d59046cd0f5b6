"""Which cameras are taken from a file that lists any number of them, and does not name their topics."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from itertools import combinations

from vio_node.geometry.cameras import Camera
from vio_node.geometry.pose import Pose
from vio_node.io.calibration.parts import Part, side_by_side
from vio_node.settings import MAX_CAMERAS, TopicSettings


def chosen_cameras(source: str, poses: Sequence[Pose], lens: Callable[[int], Camera], topics: TopicSettings) -> Part:
    """`poses` are on the IMU. `lens` reads a camera by its number, so that one that is not used may be of any model."""
    groups = _by_topic(len(poses), topics) or _in_turn(poses, topics)
    part, *further = (
        Part(source, list(map(lens, group)), [poses[each] for each in group], 2 * number, T_body_imu=Pose.identity())
        for number, group in enumerate(groups)
    )
    part.further = further
    used = [each for group in groups for each in group]
    if len(poses) > 2:
        numbers = " and ".join(map(str, used))
        part.notes.append(f"{source}: of its cameras 0 to {len(poses) - 1}, numbers {numbers} are used")
    return part


def _by_topic(count: int, topics: TopicSettings) -> list[list[int]]:
    """Each camera's lenses, if topics such as /cam3/image_raw number them all."""
    groups = []
    for camera in topics.per_camera() if count > 2 else ():
        names = [camera.left] if camera.mono or camera.depth else [camera.left, camera.right]
        numbers = [int(found[1]) for name in names if (found := re.search(r"cam(\d)(?!\d)", name))]
        if len(set(numbers)) < len(names) or max(numbers) >= count:
            return []
        groups.append(numbers)
    return groups


def _in_turn(poses: Sequence[Pose], topics: TopicSettings) -> list[list[int]]:
    """For each camera the next two lenses; for a stereo pair, the next two that stand side by side."""
    free = list(range(min(len(poses), 4 * MAX_CAMERAS)))
    groups = []
    for camera in topics.per_camera() or [topics]:
        pairs = (pair for pair in combinations(free, 2) if side_by_side(poses[pair[0]], poses[pair[1]]))
        groups.append(free[:2] if camera.mono or camera.depth else list(next(pairs, free[:2])))
        free = [each for each in free if each not in groups[-1]]
    return groups
