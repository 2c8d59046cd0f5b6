"""A frame's features under the filter's calibration, and how they depend on it."""

from __future__ import annotations

import numpy as np

from vio_node.estimators.ekf.state import CameraBlocks, FilterState
from vio_node.estimators.vision.observations import Observations
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array
from vio_node.geometry.intrinsics import IntrinsicsCorrection, ShutterMotion
from vio_node.inertial.integration import RATE_SPAN_NS, reading_at, turn
from vio_node.inertial.samples import SECOND_NS, ImuSamples, nanoseconds

# The gyro's change over this time before a frame gives the angular acceleration.
ACCELERATION_SPAN_NS = 3 * RATE_SPAN_NS


class CorrectedView:
    """`seen` holds the features, corrected by the calibration as it was when the view was made."""

    def __init__(
        self, blocks: CameraBlocks, seen: Observations, intrinsics: IntrinsicsCorrection, motion: ShutterMotion
    ) -> None:
        self.blocks = blocks
        self._intrinsics = intrinsics
        self.motion = motion
        self._stereo_rotation_used = blocks.stereo_rotation.value
        self._intrinsics_used = blocks.intrinsics.value
        self._delay_used = blocks.delay.value
        measured = seen.measured.copy()
        measured[~seen.stereo, 2] = 0.0
        corrected = intrinsics.correct(measured, blocks.intrinsics.value, motion, float(blocks.delay.value[0]))
        self.seen = seen.with_correction(corrected)

    def by_calibration(self, rows: Array, points: Array) -> Array:
        """The derivative (n, 3, shared size) of the corrected features in these rows.

        It is taken at the landmarks' own points (n, 3), in admission and update alike. At the measured ones it would
        share its noise with the residual, and any mismatch would pull the focal length away without end.
        """
        jacobian = np.zeros((len(rows), 3, self.blocks.shared.size))
        if self.blocks.stereo_rotation.estimated:
            jacobian[:, 2, self.blocks.shared.columns(self.blocks.stereo_rotation)] = -self.seen.by_stereo_rotation[
                rows, 0
            ]
        if self.blocks.intrinsics.estimated:
            jacobian[..., self.blocks.shared.columns(self.blocks.intrinsics)] = self._intrinsics.jacobian(
                points, self.motion
            )
        if self.blocks.delay.estimated:
            jacobian[..., self.blocks.shared.columns(self.blocks.delay)] = self._intrinsics.by_delay(
                points, self.motion
            )[..., None]
        return jacobian

    def _change_since(self) -> Array:
        """How the calibration has been corrected since the view was made, in the columns of `by_calibration`."""
        return self.blocks.shared.dense(
            {
                self.blocks.stereo_rotation: self.blocks.stereo_rotation.difference(self._stereo_rotation_used),
                self.blocks.intrinsics: self.blocks.intrinsics.difference(self._intrinsics_used),
                self.blocks.delay: self.blocks.delay.difference(self._delay_used),
            }
        )

    def recalibrated(self) -> Array:
        """How far (n, 3) the features move under the calibration as it now stands."""
        by_calibration = self.by_calibration(np.arange(len(self.seen.ids)), self.seen.measured)
        by_calibration[~self.seen.stereo, 2] = 0.0
        return by_calibration @ self._change_since()


def camera_motion(
    state: FilterState, camera: CameraBlocks, imu: ImuSamples, stamp_ns: int, reading: Array
) -> ShutterMotion:
    """The camera's motion at the state's time `stamp_ns`, on the IMU's clock, where the raw reading is `reading`."""
    mount = camera.T_imu_camera
    earlier_turn = None
    if delay_ns := nanoseconds(float(camera.delay.value[0])):
        # A rig shakes too fast for the present turn rate to hold over a camera's delay.
        first_ns, last_ns = sorted((stamp_ns, stamp_ns + delay_ns))
        raw = rotations.log(turn(imu, first_ns, last_ns)) * np.sign(delay_ns)
        earlier_turn = (raw * state.gyro_scale.value - state.bias.value[:3] * camera.delay.value) @ mount.R
        stamp_ns += delay_ns
        reading = reading_at(imu, stamp_ns)
    turn_rate = reading[:3] * state.gyro_scale.value - state.bias.value[:3]
    change = reading[:3] - reading_at(imu, stamp_ns - ACCELERATION_SPAN_NS)[:3]
    velocity = state.velocity.value @ state.local_rotation.value + rotations.skew(turn_rate) @ mount.t
    acceleration = change @ mount.R * (SECOND_NS / ACCELERATION_SPAN_NS)
    return ShutterMotion(velocity @ mount.R, turn_rate @ mount.R, acceleration, earlier_turn)
