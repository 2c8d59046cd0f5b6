"""The terms that tie each frame to the one before it by the IMU's readings."""

from __future__ import annotations

import numpy as np

from vio_node.estimators.smoothing.solver import Terms
from vio_node.estimators.smoothing.values import GLOBAL_ATTITUDE, SCALE, TIME_OFFSET, Values, columns_of
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array, apply, transposed
from vio_node.geometry.rotations import skew
from vio_node.inertial.integration import RATE_SPAN_NS, ProcessNoise, by_time_shift, integrate
from vio_node.inertial.samples import GRAVITY, SECOND_NS, ImuSamples

# A link leads from its frame to the next that still has a velocity. `at` holds the bias, scale and time offset
# with which it was integrated, and `by_sensor` is the increment's Jacobian by them.
LINK = np.dtype(
    [
        ("frame", "i8"),
        ("next", "i8"),
        ("duration_s", "f8"),
        ("position", "f8", 3),
        ("R", "f8", (3, 3)),
        ("velocity", "f8", 3),
        ("at", "f8", 13),
        ("by_sensor", "f8", (9, 13)),
        ("covariance", "f8", (9, 9)),
        ("root", "f8", (15, 15)),
    ]
)
# A single sample leaves position and velocity perfectly correlated.
_FLOOR = np.diag(np.repeat([2e-6, 1e-6, 1e-5], 3) ** 2)
_SHARED = np.arange(GLOBAL_ATTITUDE.start, TIME_OFFSET + 1)


def sensor_of(values: Values, frames: Array) -> Array:
    shared = values.shared[SCALE.start : TIME_OFFSET + 1]
    return np.hstack([values.frames[frames, 9:], np.broadcast_to(shared, (len(frames), 7))])


def link(
    imu: ImuSamples,
    frames: tuple[int, int],
    stamps_ns: tuple[int, int],
    values: Values,
    noise: ProcessNoise,
    timed: bool,
) -> Array:
    """One row. The stamps are on the camera's clock. Unless it is `timed`, it says nothing of the time offset."""
    row = np.zeros(1, LINK)
    row["frame"], row["next"], row["at"] = *frames, sensor_of(values, np.array(frames[:1]))
    bias, scale, offset_ns = row["at"][0, :6], values.shared[SCALE], round(values.shared[TIME_OFFSET] * SECOND_NS)
    ends_ns = [stamp + offset_ns for stamp in stamps_ns]
    increment = integrate(imu, ends_ns[0], ends_ns[1], scale, bias, noise)
    for name in ("duration_s", "position", "R", "velocity"):
        row[name] = getattr(increment, name)
    row["by_sensor"][0, :, :12] = np.hstack([-increment.by_reading, increment.by_reading * increment.mean_raw])
    if timed:
        readings = (imu.mean(end - RATE_SPAN_NS, end + RATE_SPAN_NS) * scale - bias for end in ends_ns)
        row["by_sensor"][0, :, 12] = by_time_shift(increment, *readings)
    row["root"][0, 9:, 9:] = np.diag(1 / (noise.walk * np.sqrt(increment.duration_s) + 1e-9))
    widen(row, increment.covariance + _FLOOR)
    return row


def widen(rows: Array, covariance: Array) -> None:
    rows["covariance"] += covariance
    rows["root"][:, :9, :9] = np.linalg.inv(np.linalg.cholesky(rows["covariance"]))


class Preintegration:
    """`errors` (m, 15) are of position, rotation, velocity and biases, in the earlier frame's axes."""

    def __init__(self, links: Array, values: Values) -> None:
        self._links, self._values = links, values
        then, now, T = values.frames[links["frame"]], values.frames[links["next"]], links["duration_s"][:, None]
        self._back = back = transposed(values.attitudes[links["frame"]])
        change = apply(links["by_sensor"], sensor_of(values, links["frame"]) - links["at"])
        fall = GRAVITY @ values.R_world_frame * T
        self._shift = now[:, :3] - then[:, :3] - (then[:, 6:9] + fall / 2) * T
        self._gain = now[:, 6:9] - then[:, 6:9] - fall
        turn = back @ values.attitudes[links["next"]] @ transposed(rotations.exp(change[:, 3:6]) @ links["R"])
        self.errors = np.hstack(
            [
                apply(back, self._shift) - links["position"] - change[:, :3],
                rotations.log(turn),
                apply(back, self._gain) - links["velocity"] - change[:, 6:],
                now[:, 9:] - then[:, 9:],
            ]
        )
        self.residuals = apply(links["root"], self.errors)

    def jacobians(self) -> Array:
        """Of the errors (m, 15, 40): by tilt, scale and time offset, then by each of the two frames."""
        links, back, T = self._links, self._back, self._links["duration_s"][:, None, None]
        J = np.zeros((len(links), 15, 40))
        by_tilt = back @ (self._values.R_world_frame.T @ skew(GRAVITY)) * -T
        J[:, :3, :3], J[:, 6:9, :3], J[:, :9, 3:10] = by_tilt * T / 2, by_tilt, -links["by_sensor"][..., 6:]
        then, now = J[..., 10:25], J[..., 25:]
        for k in (slice(0, 3), slice(3, 6), slice(6, 9)):
            then[:, k, k], now[:, k, k] = -back, back
        then[:, :3, 3:6], then[:, 6:9, 3:6] = back @ skew(self._shift), back @ skew(self._gain)
        then[:, :3, 6:9], then[:, :9, 9:] = back * -T, -links["by_sensor"][..., :6]
        then[:, 9:, 9:], now[:, 9:, 9:] = -np.eye(6), np.eye(6)
        return J

    def terms(self, residuals: Array, weights: Array) -> Terms:
        """The weights spare the biases' walk."""
        links, rows = self._links, np.ones((len(weights), 15))
        rows[:, :9] = weights[:, None]
        columns = [np.broadcast_to(_SHARED, (len(links), 10)), columns_of(links["frame"]), columns_of(links["next"])]
        return Terms(residuals * rows, links["root"] @ self.jacobians() * rows[..., None], np.hstack(columns))


def predicted(row: Array, values: Values) -> tuple[Array, Array]:
    """The values (15,) and attitude at the end of a link that was just integrated."""
    frame, T = row["frame"], row["duration_s"]
    state, R, fall = values.frames[frame].copy(), values.attitudes[frame], GRAVITY @ values.R_world_frame * T
    state[:3] += (state[6:9] + fall / 2) * T + R @ row["position"]
    state[6:9] += fall + R @ row["velocity"]
    return state, R @ row["R"]
