"""A graph of one frame, with the prior that a start gives it."""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag

from vio_node.estimators.smoothing.factors.landmarks import PointForm
from vio_node.estimators.smoothing.factors.prior import Prior
from vio_node.estimators.smoothing.factors.values import (
    CAMERA_TRANSLATION,
    FRAME_POSE,
    FRAME_SIZE,
    IMU_SCALE,
    SHARED_SIZE,
    STEREO_ROTATION,
    TIME_OFFSET,
    Values,
    columns_of,
    frame_states,
)
from vio_node.estimators.smoothing.graph import FactorGraph
from vio_node.estimators.start import Start
from vio_node.geometry import rotations
from vio_node.geometry.intrinsics import INTRINSICS_SIZE
from vio_node.inertial.navigation import ATTITUDE, BIAS, GAUGE, NAVIGATION_SIZE, POSITION, SCALE, VELOCITY

# What defines the world is certain, but an information matrix cannot hold that.
CERTAIN = 1e-6
# From a navigation state and its calibration to the shared unknowns and a frame's motion.
_ORDER = np.r_[POSITION, ATTITUDE, SCALE.start : NAVIGATION_SIZE + 10 + INTRINSICS_SIZE, VELOCITY, BIAS]


def first_graph(start: Start, frame_ns: int, form: PointForm, baseline_m: float, first_estimates: bool) -> FactorGraph:
    """The one frame is the strapdown frame. What has no uncertainty in `start` is held fixed."""
    known = start.navigation
    given = start.calibration
    shared = np.zeros(SHARED_SIZE)
    shared[POSITION] = known.T_world_imu.t
    shared[IMU_SCALE] = known.scale
    shared[TIME_OFFSET] = given.time_offset_s
    shared[CAMERA_TRANSLATION] = given.T_imu_rectified.t
    shared[STEREO_ROTATION] = rotations.log(given.R_stereo)
    values = Values(
        shared=shared,
        R_world_frame=known.T_world_imu.R,
        R_imu_camera=given.T_imu_rectified.R,
        frames=np.empty((0, FRAME_SIZE)),
        attitudes=np.empty((0, 3, 3)),
        points=np.empty((0, form.size)),
    )
    covariance = block_diag(known.covariance, np.diag(given.sigma**2), np.zeros((INTRINSICS_SIZE, INTRINSICS_SIZE)))[
        np.ix_(_ORDER, _ORDER)
    ]
    covariance[GAUGE, GAUGE] += CERTAIN**2
    free = covariance.diagonal() > 0
    graph = FactorGraph(values, form, baseline_m, free[:SHARED_SIZE], first_estimates)
    states = frame_states(np.zeros((1, 3)), known.velocity[None], known.bias[None])
    graph.add_frames(np.array([frame_ns]), states, np.eye(3)[None])
    keys = np.delete(graph.keys(), columns_of(np.array(0), FRAME_POSE))[free]
    graph.prior = Prior(keys, np.linalg.inv(covariance[np.ix_(free, free)]), np.zeros(len(keys)))
    return graph
