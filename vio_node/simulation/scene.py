"""A textured room, and what a camera in it sees."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from vio_node.geometry.arrays import Array
from vio_node.geometry.cameras import Camera
from vio_node.geometry.pose import Pose

TEXTURE_SIDE = 2048
TEXEL_M = 0.008
HALF_CORRIDOR_M = 1.5


@dataclass(frozen=True)
class Room:
    """The inside of a box between two corners. `blocks` stand from floor to ceiling, between corners in x and y."""

    low: Array
    high: Array
    blocks: tuple[Array, ...] = ()

    @staticmethod
    def building(counts: tuple[int, int], spacing_m: tuple[float, float]) -> Room:
        """Corridors on a grid, around so many blocks along x and y."""
        inset = np.array([[HALF_CORRIDOR_M], [-HALF_CORRIDOR_M]])
        blocks = tuple((np.array(index) + [[0], [1]]) * spacing_m + inset for index in np.ndindex(counts))
        far = np.multiply(counts, spacing_m) + HALF_CORRIDOR_M
        return Room(np.array([-HALF_CORRIDOR_M, -HALF_CORRIDOR_M, -1.2]), np.append(far, 1.5), blocks)

    @staticmethod
    def hallway(length_m: float, sideway_m: float, rise_m: float = 0.0) -> Room:
        """A hallway 3.5 m wide along x, then one 2.5 m wide along −y, with the ceiling raised by `rise_m`."""
        block = np.array([[-7.0, -sideway_m - 1], [length_m - 1.25, -1.75]])
        return Room(np.array([-6.0, -sideway_m, -1.4]), np.array([length_m + 1.25, 1.75, 1.6 + rise_m]), (block,))

    @staticmethod
    def around(positions: Array) -> Room:
        """A room that leaves some space around these positions (n, 3)."""
        return Room(positions.min(axis=0) - (2.0, 2.0, 0.9), positions.max(axis=0) + np.array([2.0, 2.0, 1.4]))

    def enlarged(self, factor: float) -> Room:
        """This room with its walls and its ceiling so many times as far from the origin, over the same floor."""
        return Room(self.low * (factor, factor, 1.0), self.high * factor, tuple(factor * each for each in self.blocks))

    def distance(self, points: Array) -> Array:
        """The distance from each point (n, 3) to the nearest surface."""
        gaps = []
        for low, high in (np.array([self.low, self.high]), *self.blocks):
            outside = np.maximum(low - points[:, : len(low)], points[:, : len(low)] - high)
            gaps.append(np.linalg.norm(np.maximum(outside, 0), axis=1) - np.minimum(outside.max(axis=1), 0))
        return np.min(gaps, axis=0)

    def reach(self, origin: Array, rays: Array) -> Array:
        """How far along each ray (3, …) its wall is on each axis (3, …). The least of the three is hit."""
        with np.errstate(divide="ignore"):
            inverse = 1 / rays

        def crossings(corner: Array) -> Array:
            offset = (corner - origin[: len(corner)]).astype(rays.dtype)
            return offset.reshape(-1, *[1] * (rays.ndim - 1)) * inverse[: len(corner)]

        reach = np.maximum(crossings(self.low), crossings(self.high))
        for block in self.blocks:
            one = crossings(block[0])
            other = crossings(block[1])
            enter = np.minimum(one, other).max(axis=0)
            hit = (enter > 0) & (enter < np.maximum(one, other).min(axis=0))
            np.minimum(reach[0], enter, out=reach[0], where=hit)
        return reach


@dataclass(frozen=True)
class Board:
    """A textured rectangle in the x-y plane of its own frame. It may show a `picture` instead, bottom row first."""

    T_world_board: Pose
    half_width_m: float
    half_height_m: float
    picture: Array | None = None


def make_texture(rng: np.random.Generator) -> Array:
    """Overlapping tiles of all sizes, as natural scenes have, soft enough not to alias."""
    texture = np.full((TEXTURE_SIDE, TEXTURE_SIDE), 128, np.uint8)
    for size in np.sort(7 / np.sqrt(rng.uniform(0.001, 1, 14000)))[::-1]:
        box = tuple(rng.uniform(0, TEXTURE_SIDE, 2)), tuple(size * rng.uniform(0.8, 2.2, 2)), rng.uniform(0, 90)
        cv2.fillConvexPoly(texture, cv2.boxPoints(box).astype(np.int32), (int(rng.integers(30, 226)),))
    return cv2.GaussianBlur(texture.astype(np.float32), (0, 0), 1.3)


class Renderer:
    """Renders what one camera sees of a room."""

    def __init__(self, camera: Camera, room: Room, texture: Array) -> None:
        pixels = np.stack(np.meshgrid(np.arange(camera.width), np.arange(camera.height)), axis=-1).reshape(-1, 2)
        rays = np.nan_to_num(camera.unproject(pixels.astype(float)), nan=0.5)
        self._rays = np.ascontiguousarray(rays.T, np.float32)
        self._shape = (camera.height, camera.width)
        self._room = room
        self._texture = texture

    def render(self, T_world_camera: Pose, board: Board | None = None) -> Array:
        """The image from this pose, with the board if there is one, as floats from 0 to 255."""
        rays = T_world_camera.R.astype(np.float32) @ self._rays
        reach = self._room.reach(T_world_camera.t, rays)
        depth = reach.min(axis=0)
        x, y, z = rays * depth + T_world_camera.t.astype(np.float32)[:, None]
        # Running x + y along the walls makes the texture continuous round the corners.
        u = x + y
        v = np.where(reach[2] == depth, x - y, z)
        if board is not None:
            T_board_camera = board.T_world_board.inverse() @ T_world_camera
            rays = T_board_camera.R.astype(np.float32) @ self._rays
            origin = T_board_camera.t.astype(np.float32)
            along = -origin[2] / (rays[2] + np.float32(1e-12))
            x, y = rays[:2] * along + origin[:2, None]
            hit = (along > 0) & (along < depth) & (abs(x) < board.half_width_m) & (abs(y) < board.half_height_m)
            u = np.where(hit, 2 * x + 5, u)
            v = np.where(hit, 2 * y + 5, v)
        u, v = ((axis / np.float32(TEXEL_M)).reshape(self._shape) for axis in (u, v))
        u, v = (axis - np.floor(axis / TEXTURE_SIDE) * TEXTURE_SIDE for axis in (u, v))
        image = cv2.remap(self._texture, u, v, cv2.INTER_LINEAR, borderMode=cv2.BORDER_WRAP)
        if board is not None and board.picture is not None:
            halves = (board.half_width_m, board.half_height_m)
            sides = board.picture.shape[::-1]
            u, v = (
                np.float32(side / 2) * (axis / np.float32(half) + 1) - np.float32(0.5)
                for axis, half, side in zip((x, y), halves, sides, strict=True)
            )
            shown = cv2.remap(
                board.picture,
                u.reshape(self._shape),
                v.reshape(self._shape),
                cv2.INTER_LINEAR,
                borderMode=cv2.BORDER_REPLICATE,
            )
            image = np.where(hit.reshape(self._shape), shown, image)
        return cv2.GaussianBlur(image, (0, 0), 0.6)
