"""Orientation from the IMU and the magnetometer alone."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from vio_node.estimators.cloning.attitude import AttitudeFilter
from vio_node.geometry import rotations
from vio_node.geometry.arrays import Array
from vio_node.geometry.pose import Pose
from vio_node.inertial.integration import GAP_S, ProcessNoise, turns_to
from vio_node.inertial.navigation import BIAS, NAVIGATION_SIZE, SCALE, TILT, VELOCITY, NavigationState, is_level
from vio_node.inertial.samples import SECOND_NS, ImuHistory, ImuSamples
from vio_node.sensors.magnetometer.compass import Compass

PERIOD_NS = SECOND_NS // 20
# Of a sensor that comes with no calibration. Vibration has 0.7 of the σ of the change between samples.
UNCALIBRATED_NOISE = ProcessNoise(
    white=np.repeat([3e-4, 1e-2], 3), walk=np.repeat([2e-5, 1e-4], 3), roughness=np.full(6, 0.7)
)
FIRST_SIGMA = np.zeros(NAVIGATION_SIZE)
FIRST_SIGMA[TILT] = 0.2
FIRST_SIGMA[VELOCITY] = 1.0
FIRST_SIGMA[BIAS] = np.repeat([0.02, 0.03], 3)
FIRST_SIGMA[SCALE] = 0.003


def attitudes(batches: Iterable[ImuSamples], compass: Compass) -> Iterator[tuple[Array, Array]]:
    """Stamps and R_enu_imu for every sample, each from that sample and the earlier ones."""
    history = ImuHistory()
    ekf = None
    done_ns = -1
    for batch in batches:
        history.add(batch)
        while len(new := history.samples.between(done_ns, history.latest_ns)):
            if ekf is None:
                start = _first_state(new)
                ekf = AttitudeFilter(start, UNCALIBRATED_NOISE)
                state = compass.align(start, new[:1], start.stamp_ns)
            # The filter steps at PERIOD_NS, and the gyro alone fills in between.
            due = int(new.stamps_ns.searchsorted(state.stamp_ns + PERIOD_NS))
            stamps = new.stamps_ns[: due + 1]
            done_ns = int(stamps[-1])
            past = history.samples.between(-1, done_ns)
            R = state.T_world_imu.R @ turns_to(past, stamps, state.stamp_ns, state.scale, state.bias)
            yield stamps, R @ last_half_turns(past, len(stamps))
            if due < len(new):
                level = ekf.advance(past, done_ns)
                if not is_level(level):
                    compass.restart()
                state = compass.align(level, past, done_ns)


def last_half_turns(imu: ImuSamples, count: int) -> Array:
    """For each of the last samples, the turn (count, 3, 3) in half its period.

    A real sensor's sample is the mean over the period before its stamp, so the integral lags by that much. In a fast
    turn it is a degree.
    """
    recent = imu[-count - 1 :]
    periods_s = np.diff(recent.stamps_ns, prepend=recent.stamps_ns[0])[-count:] / SECOND_NS
    return rotations.exp(recent.readings[-count:, :3] * np.minimum(periods_s, GAP_S)[:, None] / 2)


def _first_state(samples: ImuSamples) -> NavigationState:
    force = samples.readings[0, 3:]
    up = force if force.any() else rotations.IDENTITY[2]
    return NavigationState(
        stamp_ns=int(samples.stamps_ns[0]),
        T_world_imu=Pose(rotations.level(up), np.zeros(3)),
        velocity=np.zeros(3),
        bias=np.zeros(6),
        scale=np.ones(6),
        covariance=np.diag(FIRST_SIGMA**2),
    )
