"""Each of the filter's models, in the trouble that it is there for."""

from dataclasses import replace

import numpy as np
import pytest
from field import carried_along, estimates_of, restarts_of, still_features
from helpers import numerical_jacobian

from vio_node.estimators.ekf.standstill import Standstill
from vio_node.estimators.ekf.vision.common_motion import scaled_residual
from vio_node.estimators.interface import Status
from vio_node.estimators.vision.movers import TrackRecords
from vio_node.estimators.vision.observations import Observations
from vio_node.evaluation.monte_carlo import compare
from vio_node.evaluation.results import Results
from vio_node.geometry import rotations
from vio_node.geometry.arrays import homogeneous
from vio_node.geometry.intrinsics import BASELINE
from vio_node.geometry.pose import Pose
from vio_node.inertial.samples import ImuSamples
from vio_node.settings import Settings
from vio_node.simulation.features import Sight, simulate_features
from vio_node.simulation.recording import START_NS, Scenario, Simulation
from vio_node.simulation.sensors import make_rig

RIG = make_rig()
FLIGHT = Scenario(duration_s=10.0, camera_hz=15.0)
PIXEL = 1 / RIG.left.fx


@pytest.mark.parametrize("turn_deg", [(0.6, -0.5, 0.7), (0.0, 2.0, 0.0), (0.4, 0.0, 0.0)])
def test_a_knock_that_turns_the_cameras_is_named_and_calibrated_again(turn_deg, tmp_path):
    turn = Pose(rotations.exp(np.radians(turn_deg)), np.zeros(3))
    knocked = replace(RIG, T_imu_left=turn @ RIG.T_imu_left, T_imu_right=turn @ RIG.T_imu_right)
    simulation = Simulation(RIG, FLIGHT)
    views = zip(simulation.views(), simulate_features(simulation, RIG, Sight(50, noise_px=0.1)), strict=True)
    frames = []
    for view, (features, points) in views:
        if view.time_s > 5:
            before, after = ((view.T_world_imu @ rig.T_imu_rectified).inverse().apply(points) for rig in (RIG, knocked))
            shift = after[:, :2] / after[:, 2:] - before[:, :2] / before[:, 2:]
            closer = RIG.baseline_m * (1 / after[:, 2:] - 1 / before[:, 2:]) * (1.0, 0.0)
            features = replace(features, left=features.left + shift, right=features.right + shift - closer)
        frames.append(features)
    estimates = estimates_of(frames, simulation)
    results = Results("knocked", RIG, Settings())
    for estimate in estimates:
        results.add(estimate)
    (finding,) = results.write(tmp_path, None)["findings"]
    assert finding["code"] == "camera-knocked"
    assert f"At 1700000005.067 s a camera turned by {np.linalg.norm(turn_deg):.1f}°" in finding["evidence"]
    assert rotations.angle_deg(estimates[-1].calibration.T_imu_rectified.R.T @ knocked.T_imu_rectified.R) < 0.15
    assert np.degrees(abs(compare(estimates, simulation.truth).errors()[-1, 3:])).max() < 0.15


def test_a_gyro_that_warms_up_is_followed():
    simulation = Simulation(RIG, Scenario(duration_s=20.0, camera_hz=10.0))
    warming = 0.006 * (1 - np.exp(-(simulation.imu.stamps_ns - START_NS) / 30e9))
    readings = simulation.imu.readings + np.outer(warming, (1, -1, 1, 0, 0, 0))
    simulation.imu = ImuSamples(simulation.imu.stamps_ns, readings)
    last = estimates_of(still_features(simulation), simulation)[-1].navigation
    errors = last.bias[:3] - simulation.biases[-1, :3] - warming[-1] * np.array([1, -1, 1])
    assert abs(errors).max() < 4e-4


@pytest.mark.parametrize(("share", "depth_m"), [(0.25, 0.4), (0.7, 1.0)], ids=["own body", "lorry"])
@pytest.mark.parametrize("motion", ["flight", "circle"])
def test_a_start_in_motion_beside_something_that_keeps_pace(share, depth_m, motion):
    simulation = Simulation(RIG, replace(FLIGHT, motion=motion, duration_s=5.0))
    estimates = estimates_of(carried_along(still_features(simulation, 80), RIG, share, depth_m), simulation)
    assert not restarts_of(estimates)
    assert estimates[-1].status == Status.TRACKING
    assert abs(compare(estimates, simulation.truth).errors()[:, :3]).max() < 0.08


@pytest.mark.parametrize(("share", "depths_m"), [(0.85, (1, 2, 4, 8)), (0.9, (2, 2, 2, 300))], ids=["long", "horizon"])
def test_a_lorry_that_comes_alongside_does_not_outvote_a_filter_that_has_seen_the_world(share, depths_m, monkeypatch):
    monkeypatch.setattr("vio_node.simulation.motion.GROUND_SPEED", 3.0)
    simulation = Simulation(RIG, replace(FLIGHT, motion="straight", duration_s=8.0))
    frames = still_features(simulation, 80)
    frames[60:] = carried_along(frames[60:], RIG, share, depths_m)
    estimates = estimates_of(frames, simulation)
    assert np.linalg.norm(estimates[-1].navigation.velocity) == pytest.approx(3.0, abs=0.3)


@pytest.mark.parametrize(("walker_m", "horizon_m"), [(2, 300), (3, 80), (4, 300)])
def test_a_walker_and_the_horizon_do_not_outvote_the_filter(walker_m, horizon_m):
    simulation = Simulation(RIG, replace(FLIGHT, motion="straight", duration_s=4.0))
    frames = still_features(simulation, 80)
    depths_m = [walker_m] * 7 + [horizon_m]
    # The walker comes before the whole view has confirmed the velocity.
    frames[7:] = carried_along(frames[7:], RIG, 0.85, depths_m)
    estimates = estimates_of(frames, simulation)
    assert np.linalg.norm(estimates[-1].navigation.velocity) == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize("step_px", [(0.04, 0.0, 0.0), (0.0, 0.0, 0.05)], ids=["sideways", "along the ray"])
def test_a_mover_that_passes_every_gate_is_found_and_forgiven_once_it_rests(step_px):
    rest = Simulation(RIG, Scenario("rest", 8.0))
    records, moving = TrackRecords(RIG.baseline_m, False, 3.0, {}), []
    for number, (features, _) in enumerate(simulate_features(rest, RIG, Sight(40, noise_px=0.1, loss_rate=0.0))):
        x, y, d = np.multiply(step_px, PIXEL * min(number, 40))
        movers = (features.ids < 10)[:, None]
        features = replace(features, left=features.left + movers * (x, y), right=features.right + movers * (x - d, y))
        moving.append(
            records.classify(Observations.of(features, np.eye(3)), Pose.identity(), np.zeros((6, 6)), 0.05).moving
        )
    assert np.all(moving[25][:10])
    assert np.mean([each[10:] for each in moving]) < 0.03
    assert np.mean(moving[-1][:10]) <= 0.3


def test_motion_gives_a_depth_to_a_feature_without_one():
    points = homogeneous(np.array([[0.3, 0.1], [-0.4, 0.2]])) * np.array([[2.0], [8.0]])
    features = still_features(Simulation(RIG, Scenario("rest", 0.1)), 2)[0]
    records, step = TrackRecords(0.1, False, 3.0, {}), Pose(np.eye(3), np.array([0.05, 0.0, 0.0]))
    for number in range(6):
        left = (points[:, :2] - number * step.t[:2]) / points[:, 2:]
        seen = Observations.of(replace(features, left=left, right=np.full((2, 2), np.nan)), np.eye(3))
        classes = records.classify(seen, step, np.zeros((6, 6)), 0.1)
    assert 0.1 / classes.disparities == pytest.approx([2.0, 8.0], rel=0.01)
    assert classes.trusted.all()


def test_tracks_that_own_up_to_their_drift_keep_their_slots_and_an_honest_covariance():
    simulation = Simulation(RIG, FLIGHT)
    sight = Sight(50, noise_px=0.1, drift_px=0.15)
    frames = [replace(each, drift=np.full(len(each), 1.5**2)) for each, _ in simulate_features(simulation, RIG, sight)]
    estimates = estimates_of(frames, simulation)
    assert np.mean([estimate.inliers for estimate in estimates]) > 32
    assert compare(estimates, simulation.truth).nees()[:, 0].mean() < 6


def test_features_that_are_noisier_than_the_tracker_claims_keep_their_slots():
    simulation = Simulation(RIG, replace(FLIGHT, duration_s=4.0))
    frames = [
        replace(each, left_covariance=each.left_covariance / 9, disparity_variance=each.disparity_variance / 9)
        for each in still_features(simulation)
    ]
    assert np.mean([estimate.inliers for estimate in estimates_of(frames, simulation)]) > 30


def test_a_robot_that_has_always_driven_straight_on_does_not_drift_off_in_the_dark():
    simulation = Simulation(RIG, Scenario("straight", 30.0, camera_hz=5.0, dark=((15.0, 30.0),)))
    readings = simulation.imu.readings.copy()
    readings[3050:, 4] += 0.02
    simulation.imu = ImuSamples(simulation.imu.stamps_ns, readings)
    estimates = estimates_of(still_features(simulation), simulation)
    # The IMU alone would be 2.2 m off.
    assert abs(compare(estimates, simulation.truth).errors()[-1, 1]) < 1.5


def test_the_keyframe_window_knows_that_the_baseline_may_be_wrong():
    longer = replace(RIG, T_imu_right=RIG.T_imu_left @ Pose(np.eye(3), np.array([1.01 * RIG.baseline_m, 0.0, 0.0])))
    given = replace(longer, T_imu_right=RIG.T_imu_left @ Pose(np.eye(3), np.array([RIG.baseline_m, 0.0, 0.0])))
    simulation = Simulation(longer, Scenario("straight", 8.0, camera_hz=10.0))
    estimates = estimates_of(still_features(simulation, 30), simulation, given, estimator="keyframe")
    comparison = compare(estimates, simulation.truth)
    assert 0.03 < abs(comparison.errors()[-1, 0]) < 2 * np.sqrt(comparison.estimate.covariances[-1, 0, 0])


def test_steady_motion_is_no_standstill_while_the_tilt_is_still_unsure():
    rig = make_rig(halved=True)
    simulation = Simulation(rig, Scenario("straight", 1.5, camera_hz=10.0))
    frames = [features for features, _ in simulate_features(simulation, rig, Sight(count=30))]
    assert min(estimate.navigation.velocity[0] for estimate in estimates_of(frames, simulation)[1:]) > 0.4


def test_an_accelerometer_that_errs_under_load_does_not_pull_the_baseline():
    simulation = Simulation(RIG, replace(FLIGHT, duration_s=20.0, camera_hz=10.0))
    times_s = (simulation.imu.stamps_ns - START_NS) / 1e9
    flaws = 0.035 * np.sin(np.outer(times_s, (0.5, 0.8, 1.1)))
    simulation.imu = ImuSamples(simulation.imu.stamps_ns, simulation.imu.readings + np.pad(flaws, ((0, 0), (3, 0))))
    found = estimates_of(still_features(simulation), simulation)[-1].calibration
    assert abs(found.intrinsics[BASELINE]) < 3 * found.intrinsics_sigma[BASELINE]


def down_an_aisle(simulation, walker_points, walker_velocity, hidden_s=0.0):
    """60 static points from 3 to 15 m away, hidden at first, and a walker at 1.8 m."""
    rng = np.random.default_rng(2)
    world = homogeneous(rng.uniform(-0.45, 0.45, (60, 2))) * np.geomspace(3.0, 15.0, 60)[:, None]
    walker = homogeneous(rng.uniform((-0.3, -0.25), (0.1, 0.25), (walker_points, 2))) * 1.8
    cameras = [view.T_world_imu @ RIG.T_imu_rectified for view in simulation.views()]
    for features, T_world_camera in zip(still_features(simulation, 60 + walker_points), cameras, strict=True):
        time_s = (features.stamp_ns - START_NS) / 1e9
        points = np.vstack([world, walker + time_s * np.array(walker_velocity)])
        points = (T_world_camera.inverse() @ cameras[0]).apply(points)
        left = points[:, :2] / points[:, 2:] + rng.normal(0, 0.1 * PIXEL, (len(points), 2))
        right = left - RIG.baseline_m / points[:, 2:] * (1.0, 0.0) + rng.normal(0, 0.1 * PIXEL, left.shape)
        ids = np.arange(len(points))
        yield replace(features, ids=ids, left=left, right=right).select((ids >= 60) | (time_s >= hidden_s))


def test_a_filter_that_started_on_a_walker_finds_its_velocity_once_the_world_shows():
    simulation = Simulation(RIG, Scenario("straight", 3.0, camera_hz=15.0))
    estimates = estimates_of(down_an_aisle(simulation, 40, (0.2, 0.0, 0.3), hidden_s=1.2), simulation)
    assert not restarts_of(estimates)
    assert estimates[-1].navigation.velocity == pytest.approx([0.5, 0.0, 0.0], abs=0.02)


@pytest.mark.parametrize("walker_velocity", [(0.05, 0.0, 0.0), (0.0, 0.04, 0.0), (-0.04, 0.0, 0.05)])
def test_a_slow_walker_in_the_first_frames_leaves_no_trace(walker_velocity):
    simulation = Simulation(RIG, Scenario("straight", 0.8, camera_hz=30.0))
    frames = list(down_an_aisle(simulation, 20, walker_velocity))
    with_walker = estimates_of(frames, simulation)
    without = estimates_of([features.select(features.ids < 60) for features in frames], simulation)
    velocities = [[each.navigation.velocity for each in run] for run in (with_walker, without)]
    differences = abs(np.subtract(*velocities)).max(axis=1)
    assert differences[2] > 1e-3
    assert differences[2:].min() < 1e-9


def down_an_open_road(simulation, seed):
    """60 points so far away that their disparities are little more than noise."""
    rng = np.random.default_rng(seed)
    depths_m = np.resize([30.0, 35.0, 40.0, 45.0, 50.0, 60.0, 300.0, 400.0], 60)
    world = homogeneous(rng.uniform((-0.7, -0.4), (0.7, 0.1), (60, 2))) * depths_m[:, None]
    noise = {
        "left_covariance": np.tile(np.eye(2) * (0.05 * PIXEL) ** 2, (60, 1, 1)),
        "disparity_variance": np.full(60, (0.25 * PIXEL) ** 2),
    }
    cameras = [view.T_world_imu @ RIG.T_imu_rectified for view in simulation.views()]
    for features, T_world_camera in zip(still_features(simulation, 60), cameras, strict=True):
        points = (T_world_camera.inverse() @ cameras[0]).apply(world)
        left = points[:, :2] / points[:, 2:] + rng.normal(0, 0.03 * PIXEL, (60, 2))
        right = left - RIG.baseline_m / points[:, 2:] * (1.0, 0.0) + rng.normal(0, 0.25 * PIXEL, left.shape)
        yield replace(features, ids=np.arange(60), left=left, right=right, **noise)


@pytest.mark.parametrize(("speed", "camera_hz"), [(12.0, 7.5), (16.0, 10.0), (20.0, 15.0)])
def test_a_start_at_speed_keeps_landmarks_whose_depths_are_unsure(speed, camera_hz, monkeypatch):
    monkeypatch.setattr("vio_node.simulation.motion.GROUND_SPEED", speed)
    simulation = Simulation(RIG, Scenario("straight", 0.6, camera_hz=camera_hz))
    for seed in range(8):
        estimates = estimates_of(down_an_open_road(simulation, seed), simulation)
        assert estimates[1].outliers <= 3
        assert estimates[-1].navigation.velocity[0] == pytest.approx(speed, rel=0.25)


def test_the_common_motion_has_the_right_jacobians():
    point, measured = np.array([[0.2, -0.3, 0.04]]), np.array([[0.25, -0.2, 0.05]])
    motion = Pose(rotations.exp(np.array([0.1, -0.2, 0.05])), np.array([0.3, 0.1, -0.2]))

    def residual(error):
        moved = Pose(rotations.exp(error[9:]), error[6:9]) @ motion
        return scaled_residual(point + error[:3], measured + error[3:6], moved, 0.1)[0][0]

    jacobian = np.concatenate(scaled_residual(point, measured, motion, 0.1)[1:], axis=2)[0]
    assert jacobian == pytest.approx(numerical_jacobian(residual, 12), abs=1e-6)


@pytest.mark.parametrize(("share", "stands"), [(0.0, True), (0.5, True), (1.0, False)])
def test_a_standstill_ends_when_the_whole_view_creeps(share, stands):
    simulation = Simulation(RIG, Scenario("straight", 0.2, camera_hz=10.0))
    first = next(iter(still_features(simulation, 40)))
    creep = np.outer(np.arange(len(first)) < share * len(first), (0.5 * PIXEL, 0.0))
    standstill = Standstill()
    standstill.watch(first)
    later = replace(first, stamp_ns=first.stamp_ns + 10**8, left=first.left + creep)
    standstill.watch(later)
    assert standstill.is_creeping(later.stamp_ns) != stands
    assert not standstill.is_creeping(later.stamp_ns + 10**10)
