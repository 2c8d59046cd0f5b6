"""Features as a rig in the field sees them: through lenses that differ from their calibration, and among movers."""

from dataclasses import replace

import numpy as np

from vio_node.estimators.driver import EstimatorDriver
from vio_node.evaluation.errors import interpolate
from vio_node.geometry.arrays import homogeneous
from vio_node.inertial.buffer import ImuWindow
from vio_node.settings import configure
from vio_node.simulation.features import Sight, simulate_features
from vio_node.simulation.recording import START_NS

NOISE_PX = 0.1


def still_features(simulation, count=50):
    return [features for features, _ in simulate_features(simulation, simulation.rig, Sight(count, noise_px=NOISE_PX))]


def through_lenses(simulation, given, count=50):
    """Each point is projected by the simulation's true cameras, at its row's time, and rectified with `given`."""
    true = simulation.rig
    rng = np.random.default_rng(0)
    for features, points in simulate_features(simulation, true, Sight(count, noise_px=NOISE_PX)):
        sides = []
        for (camera, T_imu_camera), (assumed, T_imu_assumed) in zip(true.lenses(), given.lenses(), strict=True):
            delays_s = np.zeros(len(points))
            for _ in range(3):
                at = interpolate(simulation.truth, features.stamp_ns + (delays_s * 1e9).astype(np.int64))
                in_imu = np.einsum("nji,nj->ni", at.attitudes, points - at.positions)
                pixels = camera.project(T_imu_camera.inverse().apply(in_imu))
                delays_s = (true.readout_s or 0.0) * (pixels[:, 1] / (camera.height - 1) - 0.5)
            rays = assumed.unproject(pixels) @ T_imu_assumed.R.T @ given.T_imu_rectified.R
            sides.append(rays[:, :2] / rays[:, 2:])
        left = sides[0] + rng.normal(0, NOISE_PX / true.left.fx, sides[0].shape)
        right = left - (sides[0] - sides[1]) + rng.normal(0, NOISE_PX / true.left.fx, left.shape)
        yield replace(features, left=left, right=right)


def behind_a_board(frames, rig, start_s, end_s, speed, share=1.0, depth_m=1.0):
    """For a rig at rest: a board that slides sideways takes the place of this share of the features."""
    rng = np.random.default_rng(1)
    marks = homogeneous(rng.uniform((-4.0, -0.5), (0.7, 0.5), (400, 2))) * depth_m
    for features in frames:
        time_s = (features.stamp_ns - START_NS) / 1e9
        if not start_s <= time_s < end_s:
            yield features
            continue
        points = (marks[:, :2] + (speed * (time_s - start_s), 0.0)) / depth_m
        shown = np.flatnonzero(abs(points[:, 0]) < 0.7)[: int(share * len(features))]
        left = points[shown] + rng.normal(0, NOISE_PX / rig.left.fx, (len(shown), 2))
        stay = len(features) - len(shown)
        yield replace(
            features,
            ids=np.append(features.ids[:stay], 10**6 + shown),
            left=np.vstack([features.left[:stay], left]),
            right=np.vstack([features.right[:stay], left - (rig.baseline_m / depth_m, 0.0)]),
        )


def carried_along(frames, rig, share, depth_m):
    """This share of the features lies on something that keeps its place in the view."""
    rng = np.random.default_rng(0)
    count = int(share * len(frames[0]))
    marks = rng.uniform((-0.7, -0.5 if share > 0.5 else 0.3), (0.7, 0.5), (count, 2))
    for features in frames:
        stay = len(features) - count
        left = marks + rng.normal(0, NOISE_PX / rig.left.fx, marks.shape)
        right = (
            left
            - np.outer(rig.baseline_m / np.resize(depth_m, count), (1, 0))
            + rng.normal(0, NOISE_PX / rig.left.fx, marks.shape)
        )
        yield replace(
            features,
            ids=np.append(features.ids[:stay], 10**6 + np.arange(count)),
            left=np.vstack([features.left[:stay], left]),
            right=np.vstack([features.right[:stay], right]),
        )


def estimates_of(frames, simulation, rig=None, measurements=(), **changes):
    driver = EstimatorDriver(rig or simulation.rig, configure({"filter.max_landmarks": 35, **changes}))
    estimates = driver.add_window(ImuWindow(0, 0, simulation.imu))
    for event in (*measurements, *frames):
        estimates += driver.add(event)
    return estimates


def restarts_of(estimates):
    return [restart for estimate in estimates for restart in estimate.restarts]
