"""The unknowns of a visual-inertial problem, and their order in its columns."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array
from vio_node.geometry.pose import Pose, lever
from vio_node.geometry.rotations import skew

# Shared by all frames. The pose is the strapdown frame's in the world.
GLOBAL_POSE, GLOBAL_ATTITUDE, SCALE, TIME_OFFSET = slice(0, 6), slice(3, 6), slice(6, 12), 12
CAMERA_ROTATION, CAMERA_TRANSLATION, STEREO_ROTATION = slice(13, 16), slice(16, 19), slice(19, 22)
SHARED_SIZE = 22
# Of each frame: position, attitude and velocity in the strapdown frame, and the biases.
POSE, MOTION, FRAME_SIZE = slice(0, 6), slice(6, 15), 15


def columns_of(frames: Array, part: slice = slice(0, FRAME_SIZE)) -> Array:
    return SHARED_SIZE + FRAME_SIZE * frames[..., None] + np.arange(part.start, part.stop)


@dataclass(frozen=True)
class Values:
    """The three rotations that may be large are matrices with their errors on the left; their entries in `shared`
    and `frames` are unused. `points` are the landmarks, in their form."""

    shared: Array
    R_world_frame: Array
    R_imu_camera: Array
    frames: Array
    attitudes: Array
    points: Array

    @property
    def T_world_frame(self) -> Pose:
        return Pose(self.R_world_frame, self.shared[:3])

    @property
    def T_imu_camera(self) -> Pose:
        return Pose(self.R_imu_camera, self.shared[CAMERA_TRANSLATION])

    @property
    def size(self) -> int:
        return SHARED_SIZE + self.frames.size

    def pose(self, frame: int) -> Pose:
        return Pose(self.attitudes[frame], self.frames[frame, :3])

    def plus(self, step: Array) -> Values:
        """All but the landmarks."""
        shared, frames = step[:SHARED_SIZE], step[SHARED_SIZE : self.size].reshape(-1, FRAME_SIZE)
        turns = rotations.exp(np.vstack([shared[GLOBAL_ATTITUDE], shared[CAMERA_ROTATION], frames[:, 3:6]]))
        return Values(
            self.shared + shared,
            turns[0] @ self.R_world_frame,
            turns[1] @ self.R_imu_camera,
            self.frames + frames,
            turns[2:] @ self.attitudes,
            self.points,
        )

    def placed(self, T_world_frame: Pose) -> Values:
        return replace(self, shared=np.append(T_world_frame.t, self.shared[3:]), R_world_frame=T_world_frame.R)

    def seen_from(self, T_old_new: Pose) -> Values:
        """In another strapdown frame; all but the landmarks."""
        frames = self.frames.copy()
        frames[:, :3], frames[:, 6:9] = (frames[:, :3] - T_old_new.t) @ T_old_new.R, frames[:, 6:9] @ T_old_new.R
        # Errors in a rotation's shape would be squared by each change of frame.
        attitudes = T_old_new.R.T @ self.attitudes
        attitudes = rotations.from_quaternion(rotations.to_quaternion(attitudes))
        return replace(self.placed(self.T_world_frame @ T_old_new), frames=frames, attitudes=attitudes)

    def by_new_origin(self, old_origin: int) -> Array:
        """The Jacobian, by these values, of the same seen from that frame."""
        B, F, count = self.pose(old_origin), np.eye(self.size), len(self.frames)
        origin, all_frames = columns_of(np.array(old_origin), POSE), np.arange(count)
        F[GLOBAL_POSE, GLOBAL_POSE] = lever(self.R_world_frame @ B.t)
        F[:3, origin[:3]] = F[3:6, origin[3:]] = self.R_world_frame
        own = columns_of(all_frames, slice(0, 9))
        F[own[..., None], own[:, None]] = np.kron(rotations.IDENTITY, B.R.T)
        by_origin = np.zeros((count, 3, 3, 6))
        by_origin[:, :2] = -lever(self.frames[:, :3] - B.t).reshape(-1, 2, 3, 6)
        by_origin[:, 2, :, 3:] = skew(self.frames[:, 6:9])
        F[own[..., None], origin] += (B.R.T @ by_origin).reshape(-1, 9, 6)
        return F
