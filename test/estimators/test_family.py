from dataclasses import replace

import numpy as np
import pytest
from helpers import refused, shared, summary, vio

from vio_node.errors import InputError
from vio_node.estimators.choice import check_estimator
from vio_node.estimators.driver import EstimatorDriver
from vio_node.estimators.interface import Status
from vio_node.estimators.pose_reset import PoseReset
from vio_node.evaluation.monte_carlo import compare
from vio_node.geometry import rotations
from vio_node.geometry.pose import Pose
from vio_node.inertial.buffer import ImuWindow
from vio_node.inertial.samples import ImuSamples
from vio_node.io.matching import RecordedPairs
from vio_node.pipeline import Pipeline
from vio_node.ros.graph import describe
from vio_node.settings import Settings, configure
from vio_node.simulation.features import Sight, estimate_from_features, simulate_features
from vio_node.simulation.recording import Scenario, Simulation
from vio_node.simulation.sensors import make_rig
from vio_node.studies.kleinert import mechanisation
from vio_node.tracking.frames import MISSING

RIG, SIGHT = make_rig(), Sight(count=40)
VARIANTS = [
    {"filter.iterations": 3},
    {"estimator": "ekf-inverse-depth"},
    {"estimator": "ekf-inverse-depth", "filter.mechanisation": "sensor"},
    {"estimator": "ekf-euclidean", "filter.iterations": 2},
    {"estimator": "ekf-euclidean", "filter.mechanisation": "world"},
    *({"estimator": name} for name in ("keyframe", "submap", "vo", "cloning")),
]


@pytest.mark.parametrize("changes", VARIANTS, ids=str)
def test_each_follows_a_flight_through_outliers(changes):
    simulation, settings = Simulation(RIG, Scenario(duration_s=5.0)), configure({"filter.max_landmarks": 30, **changes})
    estimates = list(estimate_from_features(simulation, RIG, settings, replace(SIGHT, outlier_rate=0.03)))
    comparison = compare(estimates, simulation.truth)
    assert {estimate.status for estimate in estimates[1:]} == {Status.TRACKING}
    assert comparison.ate_m() < 0.02
    assert np.linalg.eigvalsh(comparison.estimate.covariances[1:]).min() > 0
    assert len(estimates[-1].landmarks.ids) > 15


@pytest.mark.parametrize("changes", [*VARIANTS[2:], {"estimator": "substitution"}], ids=str)
def test_each_can_be_placed_and_tells_its_relative_pose(changes):
    simulation = Simulation(RIG, Scenario(duration_s=4.5, camera_hz=10.0))
    driver, target = EstimatorDriver(RIG, configure(changes)), Pose(np.eye(3), np.array([50.0, -20.0, 3.0]))
    estimates, truth = driver.add_window(ImuWindow(0, 0, simulation.imu)), {v[0]: v[2] for v in simulation.views()}
    for count, (features, _) in enumerate(simulate_features(simulation, RIG, Sight(count=25))):
        if count == 40:
            driver.reset_pose(PoseReset(target, 0.04 * np.eye(6)))
        estimates += driver.add(features)
    last = estimates[-1]
    assert np.linalg.norm(estimates[40].navigation.T_world_imu.t - target.t) < 0.2
    assert 0.039 < estimates[40].navigation.covariance[0, 0] < 0.045
    true = (
        (truth[last.relative_pose.since_ns] @ RIG.T_imu_rectified).inverse()
        @ truth[last.frame_ns]
        @ RIG.T_imu_rectified
    )
    assert np.linalg.norm(last.relative_pose.T_then_now.t - true.t) < 0.015
    assert rotations.angle_deg(last.relative_pose.T_then_now.R @ true.R.T) < 0.6


@pytest.mark.parametrize(("name", "motion"), [("ekf-mono", "flight"), ("ekf-mono", "rest"), ("submap", "flight")])
def test_one_camera_starts_by_itself(name, motion):
    simulation = Simulation(RIG, Scenario(motion, 7.0, camera_hz=10.0))
    settings = configure({"estimator": name, "topics.mono": True, "filter.max_landmarks": 30})
    estimates = list(estimate_from_features(simulation, RIG.left_only(), settings, SIGHT))
    assert len(estimates) >= 45
    assert not estimates[0].navigation.T_world_imu.t.round(9).any()
    assert compare(estimates, simulation.truth).ate_m() < 0.06


@pytest.mark.long
def test_one_real_camera(tmp_path):
    assert "ekf-mono" in refused("run", shared("data/euroc_mh05_mono"), "--out", tmp_path)
    vio("run", shared("data/euroc_mh05_mono"), "--out", tmp_path, "--estimator", "ekf-mono")
    figures = summary(tmp_path)
    assert figures["errors"]["ate_m"] <= 0.3
    assert figures["dropped_frames"] <= 0.15 * figures["frames"]


@pytest.fixture(scope="module")
def flight():
    simulation = Simulation(make_rig(halved=True), Scenario(duration_s=7.0, camera_hz=15.0))
    return simulation, list(simulation.events())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("side", "death"), [("left", "silent"), ("right", "silent"), ("left", "black"), ("right", "frozen")]
)
def test_the_other_camera_carries_on(flight, side, death):
    simulation, events = flight
    frames = [k for k, event in enumerate(events) if not isinstance(event, ImuSamples)]
    last = getattr(events[frames[29]], side)
    dead = {"silent": MISSING, "black": 0 * last, "frozen": last}[death]
    events = [replace(event, **{side: dead}) if k in frames[30:] else event for k, event in enumerate(events)]
    estimates = list(Pipeline(simulation.rig, Settings()).run(events))
    assert {estimate.status for estimate in estimates[40:]} == {Status.TRACKING}
    assert compare(estimates, simulation.truth).ate_m() < 0.04


def test_the_submap_makes_do_with_one_calibrated_camera(simulated):
    files = [simulated / "mav0" / name / "sensor.yaml" for name in ("cam0", "imu0")]
    assert describe({"estimator": "submap", "calibration": files}).parameters["topics.mono"]
    with pytest.raises(InputError, match="ekf-mono"):
        describe({"calibration": files})


def test_a_stream_that_stops_leaves_the_other_alone():
    pairs, found = RecordedPairs(10), []
    for stamp in range(0, 2 * 10**9, 10**8):
        found += pairs.add(1, stamp, "right") + (pairs.add(0, stamp, "left") if stamp < 10**9 else [])
    assert found == [("left", "right")] * 10 + [(None, "right")] * 10


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"filter.mechanisation": "world"}, "needs ekf-inverse-depth"),
        ({"topics.mono": True}, "use ekf-mono"),
        ({"topics.odometry": "odom"}, "needs the estimator cloning"),
        ({"estimator": "vo", "topics.mag": "mag"}, "no magnetometer"),
    ],
)
def test_parts_that_do_not_fit_together_are_refused(changes, cause):
    with pytest.raises(InputError, match=cause):
        check_estimator(configure(changes))


def test_one_camera_may_overrule_the_imu_although_its_depths_are_guesses():
    # A strapdown frame that stays put needs that often.
    errors_m = [mechanisation.trial("sensor-centric", seed, 10.0)[0][-1, 0] for seed in (0, 5)]
    assert max(errors_m) < 1.5
