"""The terms that tie each frame to the one before it by the IMU's readings."""

from __future__ import annotations

import numpy as np

from vio_node.estimators.smoothing.factors.values import (
    FRAME_SIZE,
    GLOBAL_ATTITUDE,
    IMU_SCALE,
    TIME_OFFSET,
    Values,
    columns_of,
)
from vio_node.estimators.smoothing.solver import Terms
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array, apply, diagonal_covariance, transposed
from vio_node.geometry.rotations import skew
from vio_node.inertial.integration import ProcessNoise, by_time_shift, integrate, reading_at
from vio_node.inertial.navigation import ATTITUDE, BIAS, POSE_AND_VELOCITY, POSITION, VELOCITY
from vio_node.inertial.samples import GRAVITY, ImuSamples, nanoseconds

# An IMU factor leads from its frame to the next that still has a velocity. `at` holds the bias, scale and time offset
# with which it was integrated, and `by_sensor` is the increment's Jacobian by them. The share `bias_kept` of each bias
# is expected to last to the next frame.
IMU_FACTOR = np.dtype(
    [
        ("frame", "i8"),
        ("next", "i8"),
        ("duration_s", "f8"),
        ("position", "f8", 3),
        ("R", "f8", (3, 3)),
        ("velocity", "f8", 3),
        ("bias_kept", "f8", 6),
        ("at", "f8", 13),
        ("by_sensor", "f8", (9, 13)),
        ("covariance", "f8", (9, 9)),
        ("root", "f8", (15, 15)),
    ]
)
# A single sample leaves position and velocity perfectly correlated.
_FLOOR = diagonal_covariance(2e-6, 1e-6, 1e-5)
# Parts of `at` and of the columns of `by_sensor`.
IMU_FACTOR_BIAS = slice(0, 6)
IMU_FACTOR_GYRO_BIAS = slice(0, 3)
IMU_FACTOR_SCALE_FACTORS = slice(6, 12)
IMU_FACTOR_TIME_OFFSET = 12
_SHARED = np.arange(GLOBAL_ATTITUDE.start, TIME_OFFSET + 1)


def sensor_of(values: Values, frames: Array) -> Array:
    """What the integration of an IMU factor from each of these frames depends on (n, 13): biases, scales and time
    offset.
    """
    shared = values.shared[IMU_SCALE.start : TIME_OFFSET + 1]
    return np.hstack([values.frames[frames, BIAS], np.broadcast_to(shared, (len(frames), len(shared)))])


def imu_factor(
    imu: ImuSamples,
    frames: tuple[int, int],
    stamps_ns: tuple[int, int],
    values: Values,
    noise: ProcessNoise,
    timed: bool,
) -> Array:
    """One IMU_FACTOR row between two frames, whose stamps are on the camera's clock.

    Unless it is `timed`, it says nothing of the time offset.
    """
    bias = values.frames[frames[0], BIAS]
    scale = values.shared[IMU_SCALE]
    start_ns, end_ns = (stamp_ns + nanoseconds(values.shared[TIME_OFFSET]) for stamp_ns in stamps_ns)
    increment = integrate(imu, start_ns, end_ns, scale, bias, noise)
    row = np.zeros(1, IMU_FACTOR)
    row["frame"], row["next"] = frames
    row["at"] = sensor_of(values, np.array(frames[:1]))
    row["duration_s"] = increment.duration_s
    row["bias_kept"] = np.repeat([1.0, np.exp(-increment.duration_s / noise.accel_bias_time_s)], 3)
    row["position"] = increment.position
    row["R"] = increment.R
    row["velocity"] = increment.velocity
    by_sensor = row["by_sensor"][0]
    by_sensor[:, IMU_FACTOR_BIAS] = -increment.by_reading
    by_sensor[:, IMU_FACTOR_SCALE_FACTORS] = increment.by_reading * increment.mean_raw
    if timed:
        first, last = (reading_at(imu, stamp_ns) * scale - bias for stamp_ns in (start_ns, end_ns))
        by_sensor[:, IMU_FACTOR_TIME_OFFSET] = by_time_shift(increment, first, last)
    row["root"][0, BIAS, BIAS] = np.diag(1 / (noise.walk * np.sqrt(increment.duration_s) + 1e-9))
    widen(row, increment.covariance + _FLOOR)
    return row


def widen(rows: Array, covariance: Array) -> None:
    """Add a covariance (9, 9) of position, rotation and velocity to IMU_FACTOR rows, in place."""
    rows["covariance"] += covariance
    rows["root"][:, :9, :9] = np.linalg.inv(np.linalg.cholesky(rows["covariance"]))


class Preintegration:
    """IMU factors evaluated at some values.

    `errors` (m, 15) are of position, rotation, velocity and biases, in the earlier frame's axes. `residuals` are the
    same, whitened.
    """

    def __init__(self, imu_factors: Array, values: Values) -> None:
        self._imu_factors = imu_factors
        self._values = values
        then = values.frames[imu_factors["frame"]]
        now = values.frames[imu_factors["next"]]
        T = imu_factors["duration_s"][:, None]
        self._R_then_frame = transposed(values.attitudes[imu_factors["frame"]])
        change = apply(imu_factors["by_sensor"], sensor_of(values, imu_factors["frame"]) - imu_factors["at"])
        fall = GRAVITY @ values.R_world_frame * T
        # What the force alone must have done to position and velocity, in the strapdown frame.
        self._shift = now[:, POSITION] - then[:, POSITION] - (then[:, VELOCITY] + fall / 2) * T
        self._gain = now[:, VELOCITY] - then[:, VELOCITY] - fall
        sensed_turn = rotations.exp(change[:, ATTITUDE]) @ imu_factors["R"]
        self.errors = np.hstack(
            [
                apply(self._R_then_frame, self._shift) - imu_factors["position"] - change[:, POSITION],
                rotations.log(self._R_then_frame @ values.attitudes[imu_factors["next"]] @ transposed(sensed_turn)),
                apply(self._R_then_frame, self._gain) - imu_factors["velocity"] - change[:, VELOCITY],
                now[:, BIAS] - imu_factors["bias_kept"] * then[:, BIAS],
            ]
        )
        self.residuals = apply(imu_factors["root"], self.errors)

    def jacobians(self) -> Array:
        """Of the errors (m, 15, 40): by global attitude, scales and time offset, then by each of the two frames."""
        imu_factors = self._imu_factors
        back = self._R_then_frame
        T = imu_factors["duration_s"][:, None, None]
        by_shared = np.zeros((len(imu_factors), FRAME_SIZE, len(_SHARED)))
        by_tilt = back @ (self._values.R_world_frame.T @ skew(GRAVITY)) * -T
        by_shared[:, POSITION, :3] = by_tilt * T / 2
        by_shared[:, VELOCITY, :3] = by_tilt
        by_shared[:, POSE_AND_VELOCITY, 3:] = -imu_factors["by_sensor"][..., IMU_FACTOR_SCALE_FACTORS.start :]
        by_now = np.zeros((len(imu_factors), FRAME_SIZE, FRAME_SIZE))
        for part in (POSITION, ATTITUDE, VELOCITY):
            by_now[:, part, part] = back
        by_now[:, BIAS, BIAS] = np.eye(6)
        by_then = -by_now
        by_then[:, BIAS, BIAS] *= imu_factors["bias_kept"][:, None]
        by_then[:, POSITION, ATTITUDE] = back @ skew(self._shift)
        by_then[:, VELOCITY, ATTITUDE] = back @ skew(self._gain)
        by_then[:, POSITION, VELOCITY] = back * -T
        by_then[:, POSE_AND_VELOCITY, BIAS] = -imu_factors["by_sensor"][..., IMU_FACTOR_BIAS]
        return np.concatenate([by_shared, by_then, by_now], axis=2)

    def terms(self, residuals: Array, weights: Array) -> Terms:
        """The solver's terms, with the Jacobians taken here. The robust `weights` do not apply to the biases' walk."""
        imu_factors = self._imu_factors
        rows = np.ones((len(weights), FRAME_SIZE))
        rows[:, POSE_AND_VELOCITY] = weights[:, None]
        shared = np.broadcast_to(_SHARED, (len(imu_factors), len(_SHARED)))
        columns = np.hstack([shared, columns_of(imu_factors["frame"]), columns_of(imu_factors["next"])])
        return Terms(residuals * rows, imu_factors["root"] @ self.jacobians() * rows[..., None], columns)
