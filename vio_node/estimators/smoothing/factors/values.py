"""The unknowns of a visual-inertial problem, and their order in its columns."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array
from vio_node.geometry.pose import Pose, lever_arm_jacobian
from vio_node.geometry.rotations import skew
from vio_node.inertial.navigation import ATTITUDE, POSE_AND_VELOCITY, POSITION, VELOCITY

# Shared by all frames. The pose is the strapdown frame's in the world.
GLOBAL_POSE = slice(0, 6)
GLOBAL_ATTITUDE = slice(3, 6)
IMU_SCALE = slice(6, 12)
TIME_OFFSET = 12
CAMERA_ROTATION = slice(13, 16)
CAMERA_TRANSLATION = slice(16, 19)
STEREO_ROTATION = slice(19, 22)
INTRINSICS_CHANGE = slice(
    22, 29
)  # from the intrinsics with which the reprojections were corrected; held unless a run is refined
SHARED_SIZE = 29
# Of each frame: position, attitude and velocity in the strapdown frame, and the biases.
# They stand where a navigation state has them.
FRAME_POSE = slice(0, 6)
FRAME_MOTION = slice(6, 15)
FRAME_SIZE = 15


def frame_states(positions: Array, velocities: Array, biases: Array) -> Array:
    """Rows (n, FRAME_SIZE) for `Values.frames`."""
    return np.hstack([positions, np.zeros_like(positions), velocities, biases])


def columns_of(frames: Array, part: slice = slice(0, FRAME_SIZE)) -> Array:
    """The columns (…, size of the part) of one part of each of these frames."""
    return SHARED_SIZE + FRAME_SIZE * frames[..., None] + np.arange(part.start, part.stop)


@dataclass(frozen=True)
class Values:
    """The unknowns at one point of the solver's way.

    The rotations that may be large are matrices with their errors on the left; their entries in `shared` and
    `frames` are unused. `points` are the landmarks, in their form.
    """

    shared: Array
    R_world_frame: Array
    R_imu_camera: Array
    frames: Array
    attitudes: Array
    points: Array

    @property
    def T_world_frame(self) -> Pose:
        """The strapdown frame in the world."""
        return Pose(self.R_world_frame, self.shared[:3])

    @property
    def T_imu_camera(self) -> Pose:
        """The rectified left camera on the IMU."""
        return Pose(self.R_imu_camera, self.shared[CAMERA_TRANSLATION])

    @property
    def size(self) -> int:
        """The number of unknowns, without the landmarks."""
        return SHARED_SIZE + self.frames.size

    def pose(self, frame: int) -> Pose:
        """The IMU of one frame in the strapdown frame."""
        return Pose(self.attitudes[frame], self.frames[frame, :3])

    def plus(self, step: Array) -> Values:
        """With all but the landmarks corrected by a step of the solver."""
        shared = step[:SHARED_SIZE]
        frames = step[SHARED_SIZE : self.size].reshape(-1, FRAME_SIZE)
        turns = rotations.exp(np.vstack([shared[GLOBAL_ATTITUDE], shared[CAMERA_ROTATION], frames[:, ATTITUDE]]))
        return replace(
            self,
            shared=self.shared + shared,
            R_world_frame=turns[0] @ self.R_world_frame,
            R_imu_camera=turns[1] @ self.R_imu_camera,
            frames=self.frames + frames,
            attitudes=turns[2:] @ self.attitudes,
        )

    def placed(self, T_world_frame: Pose) -> Values:
        """With the strapdown frame, and all that is in it, elsewhere in the world."""
        return replace(self, shared=np.append(T_world_frame.t, self.shared[3:]), R_world_frame=T_world_frame.R)

    def seen_from(self, T_old_new: Pose) -> Values:
        """The same in another strapdown frame. The landmarks are left to their form."""
        frames = self.frames.copy()
        frames[:, POSITION] = (frames[:, POSITION] - T_old_new.t) @ T_old_new.R
        frames[:, VELOCITY] = frames[:, VELOCITY] @ T_old_new.R
        # Errors in a rotation's shape would be squared by each change of frame.
        attitudes = T_old_new.R.T @ self.attitudes
        attitudes = rotations.from_quaternion(rotations.to_quaternion(attitudes))
        return replace(self.placed(self.T_world_frame @ T_old_new), frames=frames, attitudes=attitudes)

    def by_new_origin(self, old_origin: int) -> Array:
        """The Jacobian (size, size) of the values as seen from the frame `old_origin`, by these values."""
        origin = self.pose(old_origin)
        origin_columns = columns_of(np.array(old_origin), FRAME_POSE)
        F = np.eye(self.size)
        F[GLOBAL_POSE, GLOBAL_POSE] = lever_arm_jacobian(self.R_world_frame @ origin.t)
        F[POSITION, origin_columns[POSITION]] = self.R_world_frame
        F[ATTITUDE, origin_columns[ATTITUDE]] = self.R_world_frame
        own = columns_of(np.arange(len(self.frames)), POSE_AND_VELOCITY)
        F[own[..., None], own[:, None]] = np.kron(rotations.IDENTITY, origin.R.T)
        # Of each frame's position, attitude and velocity.
        by_origin = np.zeros((len(self.frames), 3, 3, 6))
        by_origin[:, :2] = -lever_arm_jacobian(self.frames[:, POSITION] - origin.t).reshape(-1, 2, 3, 6)
        by_origin[:, 2, :, 3:] = skew(self.frames[:, VELOCITY])
        F[own[..., None], origin_columns] += (origin.R.T @ by_origin).reshape(-1, 9, 6)
        return F
