"""Hard and soft iron from a recording in which the rig turns. The gyro helps, so it need not face every way."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from vio_node.errors import InputError
from vio_node.geometry.arrays import Array, apply, transposed
from vio_node.inertial.samples import SECOND_NS, ImuSamples
from vio_node.io.recording import in_batches
from vio_node.sensors.magnetometer.attitude import attitudes
from vio_node.sensors.magnetometer.compass import Compass
from vio_node.sensors.magnetometer.field import Iron
from vio_node.sensors.magnetometer.measurement import MagneticSamples
from vio_node.sensors.magnetometer.reader import FieldReader
from vio_node.settings import Settings

# The gyro's drift is small over this long, and the field is fitted anew for each such stretch.
STRETCH_NS = 4 * SECOND_NS
MAX_SAMPLES = 5000
MIN_SAMPLES = 100
MIN_SPREAD = 0.35  # of the directions in which the rig has faced; a full turn on the spot gives 1
NOISE_SHARE = 0.02  # of the field
SOFT_SIGMA = 0.1  # the prior of each soft-iron term
INDEPENDENT = 30  # a recording counts for this many samples
MAX_MISFIT = 0.1


def _distortion(x: Array) -> Array:
    """Symmetric, and without a change of size."""
    xx, yy, xy, xz, yz = x[3:]
    return np.array([[1 + xx, xy, xz], [xy, 1 + yy, yz], [xz, yz, 1 - xx - yy]])


class IronFit(NamedTuple):
    """A misfit is the share of the field that does not turn as the gyro says."""

    iron: Iron
    misfit_before: float
    misfit_after: float


def fit_iron(imu: ImuSamples, fields: MagneticSamples) -> IronFit:
    """The rig's iron, from the logs of the IMU and the magnetometer. Raises InputError if they cannot show it."""
    fields = fields.between(*imu.stamps_ns[[0, -1]])
    if len(fields) < MIN_SAMPLES:
        raise InputError(f"has fewer than {MIN_SAMPLES} magnetometer samples beside the IMU's")
    fields = fields[:: len(fields) // MAX_SAMPLES + 1]
    without_field = Compass(FieldReader.of(fields[:0], Settings()))
    R = np.concatenate([part for _, part in attitudes(in_batches(imu), without_field)])
    R = R[imu.stamps_ns.searchsorted(fields.stamps_ns)]
    if 1 - np.linalg.svd(R.mean(axis=0))[1][1] < MIN_SPREAD:
        raise InputError("the rig turned too little; turn it fully round, and tumble it if you can")
    if not np.ptp(fields.readings, axis=0).all():
        raise InputError("an axis of the magnetometer is frozen")
    unit = 2 * float(np.linalg.norm(fields.readings.std(axis=0)))
    readings = fields.readings / unit
    stretches = np.unique((fields.stamps_ns - fields.stamps_ns[0]) // STRETCH_NS, return_inverse=True)[1]

    # Neighbouring samples share their errors.
    weight = np.sqrt(INDEPENDENT / len(readings))

    def misfits(x: Array) -> Array:
        """The field is mapped onto the readings, not they onto it: that way nothing is gained by flattening them."""
        distortion = _distortion(x)
        level = apply(R, np.linalg.solve(distortion, (readings - x[:3]).T).T)
        means = np.column_stack([np.bincount(stretches, axis) for axis in level.T]) / np.bincount(stretches)[:, None]
        return readings - x[:3] - apply(transposed(R), means[stretches]) @ distortion.T

    def residuals(x: Array) -> Array:
        # What the motion does not show stays near no iron at all.
        errors = misfits(x).ravel() / NOISE_SHARE
        return np.r_[weight * errors / (1 + errors**2) ** 0.25, 0.3 * x[:3], x[3:] / SOFT_SIGMA]

    x = least_squares(residuals, np.zeros(8)).x
    iron = Iron(x[:3] * unit, np.linalg.inv(_distortion(x)))
    size = np.median(np.linalg.norm(iron.removed(fields.readings), axis=1)) / unit
    before, after = (float(np.median(np.linalg.norm(misfits(each), axis=1)) / size) for each in (0 * x, x))
    if after > MAX_MISFIT:
        raise InputError(f"{after:.0%} of the field fits no iron on the rig; record away from steel, in the IMU's axes")
    return IronFit(iron, before, after)
