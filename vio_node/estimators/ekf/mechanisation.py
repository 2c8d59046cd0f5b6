"""Where the strapdown frame is, in which the IMU is integrated and the landmarks are held.

The state has that frame's pose in the world, the IMU's local pose in it, and the velocity in its axes. The state is
"settled" from the end of a frame's update until the next prediction.
"""

from __future__ import annotations

import operator
from dataclasses import dataclass, replace

import numpy as np

from vio_node.estimators.ekf.algebra import LandmarkJacobian, transform_rows
from vio_node.estimators.ekf.blocks import BlockGroup
from vio_node.estimators.ekf.landmarks.forms import LandmarkForm, Linearised
from vio_node.estimators.ekf.state import CameraBlocks, FilterState
from vio_node.estimators.ekf.update import ImuMotion
from vio_node.geometry.arrays import Array, sandwich
from vio_node.geometry.pose import Pose, lever_arm_jacobian, turn_covariance
from vio_node.geometry.rotations import IDENTITY, OPTICAL, skew
from vio_node.inertial.navigation import POSE_AND_VELOCITY, VELOCITY, compose


@dataclass(frozen=True)
class CameraPose:
    """The camera in the landmarks' frame."""

    pose: Pose
    by_shared: Array  # (6, shared size): of its position and rotation, in the axes of the landmarks' frame
    shared: BlockGroup  # the blocks of those columns


def chained(linearised: Linearised, camera: CameraPose) -> LandmarkJacobian:
    """The Jacobian by the state of a function of the landmarks and the camera's pose."""
    by_pose = linearised.by_pose
    by_shared = (by_pose.reshape(-1, 6) @ camera.by_shared).reshape(*by_pose.shape[:2], -1)
    return LandmarkJacobian(linearised.by_point, by_shared, camera.shared.rows)


def imu_motion(state: FilterState) -> ImuMotion:
    """The IMU's pose in the world and its velocity, in any mechanisation and at any time."""
    composed = compose(state.T_world_frame, state.T_local, state.velocity.value)
    by_core = state.core.dense(state.frame_pose.split(composed.by_pose) | state.local_motion.split(composed.by_local))
    return ImuMotion(composed.T_world_new, composed.velocity, by_core, state.core)


class Mechanisation:
    """The sensor-centric one, and the base of the others.

    Its strapdown frame stays where the sensor started. The direction of gravity in it is estimated. Each camera
    has a mechanisation of its own, with its `blocks`.
    """

    composes = False
    batch = 1  # new landmarks wait until so many slots are free

    def __init__(self, form: LandmarkForm, baseline_m: float, blocks: CameraBlocks) -> None:
        self.blocks = blocks
        self.form = form
        self.baseline_m = baseline_m

    def start(self, state: FilterState) -> None:
        """Rearrange a new state, whose strapdown frame is still the IMU's."""
        _turn_frame(state, state.attitude.value @ self.blocks.rotation.value)

    def camera(self, state: FilterState) -> CameraPose:
        """The camera in the landmarks' frame."""
        R_local = state.local_rotation.value
        zero = np.zeros((3, 3))
        jacobians = state.local_pose.split(lever_arm_jacobian(R_local @ self.blocks.translation.value))
        jacobians[self.blocks.translation] = np.vstack([R_local, zero])
        jacobians[self.blocks.rotation] = np.vstack([zero, R_local])
        return CameraPose(
            state.T_local @ self.blocks.T_imu_camera, self.blocks.shared.dense(jacobians), self.blocks.shared
        )

    def expected(self, state: FilterState) -> tuple[Array, LandmarkJacobian]:
        """The measurement (slots, 3) that each landmark should give, and its Jacobian."""
        camera = self.camera(state)
        observed = self.form.observe(state.landmarks, camera.pose, self.baseline_m)
        return observed.value, chained(observed, camera)

    def settle(self, state: FilterState) -> None:
        """End a frame's update. Does nothing here, since the strapdown frame stays put."""

    def carry_landmarks(self, state: FilterState) -> None:
        """Does nothing here, as `settle` does."""

    def note_admitted(self, state: FilterState, count: int) -> None:
        """So many new landmarks have entered a settled state. Does nothing here."""

    def settled_camera(self, state: FilterState) -> CameraPose:
        """As `camera`, for a settled state."""
        return self.camera(state)

    def settled_imu_motion(self, state: FilterState) -> ImuMotion:
        """As `imu_motion`, for a settled state."""
        return imu_motion(state)

    def relative_pose(self, state: FilterState) -> tuple[Pose, Array]:
        """Of a settled state: the camera in that of the last keyframe, and its covariance (6, 6)."""
        pose, by_core = _since_keyframe(state, self.camera(state))
        return pose, state.covariance_of(by_core)

    def last_step(self, state: FilterState, T_keyframe_last: Pose) -> tuple[Pose, Array]:
        """Before the state is settled: the camera in that of the last frame, and a bound on its covariance (6, 6)."""
        T_keyframe_now, covariance = self.relative_pose(state)
        return T_keyframe_last.inverse() @ T_keyframe_now, turn_covariance(T_keyframe_last.R.T, covariance)

    def reset_relative_pose(self, state: FilterState) -> None:
        """Count the relative pose from the present camera, which is a keyframe's."""
        camera = self.settled_camera(state)
        state.T_relative = camera.pose.inverse()
        moved = replace(camera, by_shared=lever_arm_jacobian(-camera.pose.t) @ camera.by_shared)
        transform_rows(state.P, state.relative_pose.rows, _turned_by_core(state, -camera.pose.R.T, moved))

    def _transfer_landmarks(self, state: FilterState, new_frame: CameraPose) -> None:
        transferred = self.form.transfer(state.landmarks, new_frame.pose, self.baseline_m)
        if len(state.cameras) > 1:
            foreign = state.owners != self.blocks.number
            transferred.value[foreign] = state.landmarks[foreign]
            transferred.by_point[foreign] = np.eye(self.form.size)
            transferred.by_pose[foreign] = 0.0
        state.landmarks = transferred.value
        jacobian = chained(transferred, new_frame)
        JP = jacobian @ state.P
        among_landmarks = jacobian.completed(JP)
        core = state.core_rows
        landmarks = state.landmark_rows
        state.P[landmarks, core] = JP[:, core]
        state.P[core, landmarks] = JP[:, core].T
        state.P[landmarks, landmarks] = among_landmarks


class Triggered(Mechanisation):
    """As Kleinert et al. have it: the strapdown frame moves to the sensor when over four landmarks enter at once."""

    batch = 5
    _R_imu_frame = OPTICAL

    def start(self, state: FilterState) -> None:
        """Give the strapdown frame the camera's axes."""
        self._R_imu_frame = self.blocks.rotation.value
        super().start(state)

    def note_admitted(self, state: FilterState, count: int) -> None:
        """Compose, if that is a whole batch."""
        if count >= self.batch:
            self.compose(state)

    def compose(self, state: FilterState) -> None:
        """Move the strapdown frame to the IMU. It is turned from that as it was at the start."""
        R_imu_frame = self._R_imu_frame
        T_imu_frame = Pose(R_imu_frame, np.zeros(3))
        new_frame = CameraPose(
            state.T_local @ T_imu_frame, self.blocks.shared.dense(state.local_pose.split(np.eye(6))), self.blocks.shared
        )
        self._transfer_landmarks(state, new_frame)
        motion = imu_motion(state)
        by_core = motion.by_core.copy()
        by_core[VELOCITY] = R_imu_frame.T @ by_core[VELOCITY]
        relative_pose, relative_by_core = _since_keyframe(state, new_frame)
        state.T_world_frame = motion.T_world_imu @ T_imu_frame
        state.velocity.value = motion.velocity @ R_imu_frame
        state.T_relative = relative_pose
        state.T_local = T_imu_frame.inverse()
        _move_core(state, by_core, relative_by_core)


class WorldCentric(Mechanisation):
    """The strapdown frame is level and exactly known, so the IMU's pose in it starts with the tilt's uncertainty."""

    def start(self, state: FilterState) -> None:
        """Level the strapdown frame, and hand its attitude's error over to the local pose and the velocity."""
        _turn_frame(state, OPTICAL)
        attitude = state.attitude.rows
        jacobian = np.eye(state.core.size)
        jacobian[attitude, attitude] = 0.0
        jacobian[state.local_rotation.rows, attitude] = OPTICAL.T
        jacobian[state.velocity.rows, attitude] = -skew(state.velocity.value) @ OPTICAL.T
        transform_rows(state.P, state.core_rows, jacobian)


class Composing(Mechanisation):
    """After every image the strapdown frame moves to the IMU, and the landmarks into the camera."""

    composes = True
    _last: tuple[list[Array], CameraPose] | None = None  # the camera, and the values that it was worked out from

    def start(self, state: FilterState) -> None:
        """Does nothing: in this mechanisation a new state's strapdown frame, the IMU's, is the right one."""

    def camera(self, state: FilterState) -> CameraPose:
        """The camera now, in the camera of the last frame."""
        blocks = state.local_rotation, state.local_translation, self.blocks.rotation, self.blocks.translation
        values = [block.value for block in blocks]
        if self._last is None or not all(map(operator.is_, values, self._last[0])):
            self._last = values, self._camera(state)
        return self._last[1]

    def _camera(self, state: FilterState) -> CameraPose:
        T_local = state.T_local
        mount = self.blocks.T_imu_camera
        arm = T_local.R @ mount.t
        shift = arm + T_local.t - mount.t
        turned = T_local.R - IDENTITY
        of_shift = {
            self.blocks.rotation: skew(shift),
            self.blocks.translation: turned,
            state.local_translation: IDENTITY,
            state.local_rotation: -skew(arm),
        }
        of_turn = {self.blocks.rotation: turned, state.local_rotation: IDENTITY}
        R_camera_imu = mount.R.T
        by_shared = np.concatenate(
            [R_camera_imu @ self.blocks.shared.dense(of_shift), R_camera_imu @ self.blocks.shared.dense(of_turn)]
        )
        return CameraPose(Pose(R_camera_imu @ T_local.R @ mount.R, R_camera_imu @ shift), by_shared, self.blocks.shared)

    def settle(self, state: FilterState) -> None:
        """Move the landmarks into the new camera, and the strapdown frame to the IMU."""
        camera = self.camera(state)
        self._transfer_landmarks(state, camera)
        motion = imu_motion(state)
        relative_pose, relative_by_core = _since_keyframe(state, camera)
        state.T_world_frame = motion.T_world_imu
        state.velocity.value = motion.velocity
        state.T_relative = relative_pose
        state.T_local = Pose.identity()
        _move_core(state, motion.by_core, relative_by_core)

    def last_step(self, state: FilterState, T_keyframe_last: Pose) -> tuple[Pose, Array]:
        """Before the state is settled: the camera in that of the last frame, and its covariance (6, 6)."""
        camera = self.camera(state)
        return camera.pose, sandwich(camera.by_shared, state.P[self.blocks.shared.square])

    def carry_landmarks(self, state: FilterState) -> None:
        """Before the state is settled: move a further camera's landmarks into its new camera."""
        self._transfer_landmarks(state, self.camera(state))

    def settled_camera(self, state: FilterState) -> CameraPose:
        """The identity, exactly: the landmarks' frame is the camera's own."""
        return CameraPose(Pose.identity(), np.zeros((6, self.blocks.shared.size)), self.blocks.shared)

    def settled_imu_motion(self, state: FilterState) -> ImuMotion:
        """The strapdown frame's own pose, and the velocity as it is held."""
        by_core = state.navigation_by_core[POSE_AND_VELOCITY].copy()
        return ImuMotion(state.T_world_frame, state.velocity.value, by_core, state.core)

    def relative_pose(self, state: FilterState) -> tuple[Pose, Array]:
        """Of a settled state: the camera in that of the last keyframe, and its covariance (6, 6)."""
        return state.T_relative, state.P[state.relative_pose.square]


MECHANISATION_TYPES = {"composed": Composing, "sensor": Mechanisation, "world": WorldCentric, "triggered": Triggered}


def _move_core(state: FilterState, motion_by_core: Array, relative_by_core: Array) -> None:
    """Carry the covariance to a strapdown frame at the IMU, where the local pose is certain."""
    rows = np.concatenate(
        [state.frame_pose.rows, state.velocity.indices, state.relative_pose.rows, state.local_pose.rows]
    )
    local_pose_by_core = np.zeros((6, state.core.size))
    transform_rows(state.P, rows, np.vstack([motion_by_core, relative_by_core, local_pose_by_core]))
    core = state.P[state.core_rows, state.core_rows]
    core[:] = 0.5 * (core + core.T)


def _turn_frame(state: FilterState, R_world_frame: Array) -> None:
    """Give the strapdown frame, which is the IMU's so far, another attitude."""
    R_local = R_world_frame.T @ state.attitude.value
    state.local_rotation.value = R_local
    state.attitude.value = R_world_frame
    state.velocity.value = R_local @ state.velocity.value
    transform_rows(state.P, state.velocity.rows, state.core.dense({state.velocity: R_local}))


def _since_keyframe(state: FilterState, camera: CameraPose) -> tuple[Pose, Array]:
    """The camera in that of the last keyframe, and its Jacobian (6, core size)."""
    T_relative = state.T_relative
    by_core = _turned_by_core(state, T_relative.R, camera)
    by_core[:, state.relative_pose.rows] = lever_arm_jacobian(T_relative.R @ camera.pose.t)
    return T_relative @ camera.pose, by_core


def _turned_by_core(state: FilterState, R: Array, camera: CameraPose) -> Array:
    """A camera pose's Jacobian by all blocks, with its position and rotation multiplied by R."""
    by_core = np.zeros((6, state.core.size))
    by_core[:3, camera.shared.rows] = R @ camera.by_shared[:3]
    by_core[3:, camera.shared.rows] = R @ camera.by_shared[3:]
    return by_core
