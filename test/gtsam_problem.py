"""One small visual-inertial problem, for our solver and for GTSAM. The tests check that they agree."""

from __future__ import annotations

from typing import Any

import numpy as np

from vio_node.estimators.smoothing import batch
from vio_node.estimators.smoothing.beginning import first_graph
from vio_node.estimators.smoothing.factors.landmarks import Homogeneous
from vio_node.estimators.smoothing.graph import FactorGraph
from vio_node.geometry.arrays import Array
from vio_node.geometry.pose import Pose
from vio_node.inertial.integration import ProcessNoise
from vio_node.inertial.navigation import advance
from vio_node.settings import configure
from vio_node.simulation.features import EXACT, Sight, known_start, simulate_features
from vio_node.simulation.recording import Scenario, Simulation
from vio_node.simulation.sensors import make_rig

RIG = make_rig("rectified")
SETTINGS = configure(EXACT)
NOISE = ProcessNoise.of(RIG.imu_noise, SETTINGS.imu)


def problem(frames: int, features: int) -> tuple[FactorGraph, Simulation]:
    """Its values come from dead reckoning, and its loss is not robust."""
    simulation = Simulation(RIG, Scenario(duration_s=frames / 20, imu_hz=1000.0))
    start = known_start(simulation, SETTINGS, np.random.default_rng(0))
    seen = [each for each, _ in simulate_features(simulation, RIG, Sight(count=features))]
    graph = first_graph(start, seen[0].stamp_ns, Homogeneous(), RIG.baseline_m, False)
    state = start.navigation
    for each in seen[1:]:
        state = advance(state, simulation.imu, each.stamp_ns, NOISE)
        pose = start.navigation.T_world_imu.inverse() @ state.T_world_imu
        graph.add_frames(
            np.array([each.stamp_ns]), np.r_[pose.t, 0, 0, 0, pose.R @ state.velocity, np.zeros(6)][None], pose.R[None]
        )
    batch.add_imu_factors(graph, simulation.imu, NOISE)
    batch.add_tracks(graph, seen, [(each.left - each.right)[:, 0] / RIG.baseline_m for each in seen], 1.0)
    graph.reprojection_scale = graph.imu_factor_scale = 1e12
    return graph, simulation


def positions_of(graph: FactorGraph) -> Array:
    """The world positions (n, 3) of a graph's frames."""
    return graph.values.T_world_frame.apply(graph.values.frames[:, :3])


def solve_with_gtsam(graph: FactorGraph, simulation: Simulation, iterations: int) -> Array:
    """The positions. It integrates the IMU and projects the points itself."""
    import gtsam
    from gtsam.symbol_shorthand import B, L, V, X

    def pose3(pose: Pose) -> Any:
        return gtsam.Pose3(pose.matrix())

    factors = gtsam.NonlinearFactorGraph()
    guess = gtsam.Values()
    values = graph.values
    Sigmas = gtsam.noiseModel.Diagonal.Sigmas
    world = values.T_world_frame
    zero = gtsam.imuBias.ConstantBias()
    start = SETTINGS.filter
    for k in range(len(graph.frames)):
        guess.insert(X(k), pose3(world @ values.pose(k)))
        guess.insert(V(k), world.R @ values.frames[k, 6:9])
        guess.insert(B(k), zero)
    for k, point in enumerate(values.points):
        guess.insert(L(k), world.apply(point[:3] / point[3]))
    covariance = 1e-12 * np.eye(6)
    covariance[:3, :3] += world.R[:2].T @ world.R[:2] * np.radians(start.tilt_sigma_deg) ** 2
    factors.add(gtsam.PriorFactorPose3(X(0), pose3(world), gtsam.noiseModel.Gaussian.Covariance(covariance)))
    factors.add(gtsam.PriorFactorVector(V(0), guess.atVector(V(0)), Sigmas(np.full(3, start.speed_sigma))))
    factors.add(
        gtsam.PriorFactorConstantBias(B(0), zero, Sigmas(np.repeat([start.accel_bias_sigma, start.gyro_bias_sigma], 3)))
    )
    sensor = gtsam.PreintegrationParams.MakeSharedU(9.81)
    sensor.setGyroscopeCovariance(NOISE.white[0] ** 2 * np.eye(3))
    sensor.setAccelerometerCovariance(NOISE.white[3] ** 2 * np.eye(3))
    sensor.setIntegrationCovariance(1e-10 * np.eye(3))
    for k, (begin, end) in enumerate(zip(graph.frames["frame_ns"], graph.frames["frame_ns"][1:], strict=False)):
        summed = gtsam.PreintegratedImuMeasurements(sensor, zero)
        readings = simulation.imu.between(begin - 1000, end + 1000).readings
        for reading in (readings[1:] + readings[:-1]) / 2:
            summed.integrateMeasurement(reading[3:], reading[:3], 1 / simulation.scenario.imu_hz)
        factors.add(gtsam.ImuFactor(X(k), V(k), X(k + 1), V(k + 1), B(k), summed))
        factors.add(
            gtsam.BetweenFactorConstantBias(B(k), B(k + 1), zero, Sigmas(NOISE.walk[::-1] * summed.deltaTij() ** 0.5))
        )
    # Its measurement is (left x, right x, y).
    camera = gtsam.Cal3_S2Stereo(1, 1, 0, 0, 0, RIG.baseline_m)
    mount = pose3(values.T_imu_camera)
    theirs = np.array([[1.0, 0, 0], [1, 0, -1], [0, 1, 0]])
    for view in graph.reprojections:
        noise = gtsam.noiseModel.Gaussian.Covariance(theirs @ theirs.T / view["root"][0, 0] ** 2)
        seen = gtsam.StereoPoint2(*theirs @ view["measured"])
        factors.add(
            gtsam.GenericStereoFactor3D(seen, noise, X(int(view["frame"])), L(int(view["landmark"])), camera, mount)
        )
    options = gtsam.LevenbergMarquardtParams()
    options.setMaxIterations(iterations)
    options.setRelativeErrorTol(1e-10)
    result = gtsam.LevenbergMarquardtOptimizer(factors, guess, options).optimize()
    return np.array([result.atPose3(X(k)).translation() for k in range(len(graph.frames))])
