"""A graph of one frame, with the prior that a start gives it."""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag

from vio_node.estimators.smoothing.graph import Graph
from vio_node.estimators.smoothing.landmarks import Form
from vio_node.estimators.smoothing.prior import Prior
from vio_node.estimators.smoothing.values import SHARED_SIZE, Values
from vio_node.estimators.start import Start
from vio_node.geometry import rotations
from vio_node.inertial.navigation import GAUGE

# What defines the world is certain, but an information matrix cannot hold that.
CERTAIN = 1e-6
# From a navigation state and its calibration to the shared unknowns and a frame's motion.
_ORDER = np.r_[0:6, 15:31, 6:15]


def first_graph(start: Start, frame_ns: int, form: Form, baseline_m: float, first_estimates: bool) -> Graph:
    known, camera = start.navigation, start.calibration
    mount, zero = camera.T_imu_rectified, np.zeros(3)
    shared = np.r_[
        known.T_world_imu.t, zero, known.scale, camera.time_offset_s, zero, mount.t, rotations.log(camera.R_stereo)
    ]
    covariance = block_diag(known.covariance, np.diag(camera.sigma**2))[np.ix_(_ORDER, _ORDER)]
    covariance[GAUGE, GAUGE] += CERTAIN**2
    free = covariance.diagonal() > 0
    values = Values(
        shared, known.T_world_imu.R, mount.R, np.empty((0, 15)), np.empty((0, 3, 3)), np.empty((0, form.size))
    )
    graph = Graph(values, form, baseline_m, free[:SHARED_SIZE], first_estimates)
    graph.add_frames(np.array([frame_ns]), np.r_[zero, zero, known.velocity, known.bias][None], np.eye(3)[None])
    keys = np.delete(graph.keys(), slice(SHARED_SIZE, SHARED_SIZE + 6))[free]
    graph.prior = Prior(keys, np.linalg.inv(covariance[np.ix_(free, free)]), np.zeros(len(keys)))
    return graph
