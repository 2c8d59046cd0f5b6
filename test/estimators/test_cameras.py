"""Depth cameras, and several cameras."""

from dataclasses import replace

import numpy as np
import pytest
from field import carried_along, estimates_of, restarts_of, still_features
from helpers import refused, shared, summary, vio
from numpy.testing import assert_allclose

from vio_node.estimators.driver import EstimatorDriver
from vio_node.estimators.ekf.state import FilterState
from vio_node.estimators.start import Start
from vio_node.evaluation.monte_carlo import compare
from vio_node.geometry import rotations
from vio_node.geometry.intrinsics import BASELINE, STILL_SHUTTER, IntrinsicsCorrection
from vio_node.geometry.pose import Pose
from vio_node.geometry.rig import DEPTH_BASELINE_M
from vio_node.inertial.buffer import ImuWindow
from vio_node.io.calibration import kalibr
from vio_node.io.calibration.loading import load_rig
from vio_node.io.matching import DepthPairs
from vio_node.settings import TrackerSettings, configure
from vio_node.simulation.features import Sight, simulate_features
from vio_node.simulation.recording import START_NS, Scenario, Simulation
from vio_node.simulation.sensors import make_rig
from vio_node.tracking.depth import measure_depths
from vio_node.tracking.tracks import Tracks

FRONT = make_rig(halved=True)
BACKWARDS = Pose(rotations.exp(np.array([0.0, 0.0, np.pi])), np.zeros(3))
REAR = replace(FRONT, T_imu_left=BACKWARDS @ FRONT.T_imu_left, T_imu_right=BACKWARDS @ FRONT.T_imu_right)
RIG = replace(FRONT, others=(REAR,))
PAIRS = {"topics.pairs": "cam2 cam3"}


def fly(silent=None, rear_offset_s=0.0):
    scenario = Scenario(duration_s=10.0, camera_hz=10.0)
    frames = []
    for camera, rig in enumerate((FRONT, replace(REAR, time_offset_s=rear_offset_s))):
        simulation = Simulation(rig, scenario)
        for features, _ in simulate_features(simulation, RIG.cameras[camera], Sight(count=30)):
            if camera != silent or not 3e9 < features.stamp_ns - START_NS < 7e9:
                frames.append(replace(features, camera=camera))
    driver = EstimatorDriver(RIG, configure({"filter.max_landmarks": 30, **PAIRS}))
    estimates = driver.add_window(ImuWindow(0, 0, simulation.imu))
    for frame in sorted(frames, key=lambda each: each.stamp_ns):
        estimates += driver.add(frame)
    estimates += driver.finish()
    return estimates, compare(estimates, simulation.truth)


@pytest.mark.parametrize("silent", [None, 0, 1])
def test_either_camera_may_fall_silent_and_return(silent):
    estimates, comparison = fly(silent)
    assert len(estimates) >= 97
    assert not any(each.restarts for each in estimates)
    assert comparison.ate_m() < 0.05
    assert min(len(camera.landmarks.ids) for camera in (estimates[-1], *estimates[-1].other_cameras)) >= 8


@pytest.mark.parametrize("offset_s", [0.02, -0.045])
def test_each_camera_has_its_own_time_offset(offset_s):
    estimates, comparison = fly(rear_offset_s=offset_s)
    assert estimates[-1].calibration.time_offset_s == pytest.approx(0.0, abs=0.003)
    assert estimates[-1].other_cameras[0].calibration.time_offset_s == pytest.approx(offset_s, abs=0.003)
    assert comparison.relative_errors()[-30:, :3].std() < 0.02


@pytest.mark.parametrize("rear_late_ns", [0, 12_000_000])
@pytest.mark.parametrize("motion", ["flight", "circle"])
def test_a_second_pair_does_not_spoil_a_start_among_movers(motion, rear_late_ns):
    simulation = Simulation(FRONT, Scenario(motion, 3.0, camera_hz=10.0))
    front = list(carried_along(still_features(simulation), FRONT, 0.25, 0.6))
    rear = [
        replace(features, camera=1, stamp_ns=features.stamp_ns + rear_late_ns)
        for features in still_features(Simulation(REAR, simulation.scenario))
    ]
    frames = sorted(front + rear, key=lambda each: each.stamp_ns)
    estimates = estimates_of(frames, simulation, RIG, **PAIRS)
    alone = compare(estimates_of(front, simulation), simulation.truth)
    assert not restarts_of(estimates)
    assert compare(estimates, simulation.truth).ate_m() < 1.5 * alone.ate_m()
    assert len(estimates[-1].other_cameras[0].landmarks.ids) >= 8


def test_a_calibration_keeps_every_camera(tmp_path):
    (tmp_path / "rig.yaml").write_text(kalibr.dumps(RIG))
    loaded = load_rig([tmp_path / "rig.yaml"], configure(PAIRS).topics)
    assert_allclose(loaded.others[0].T_imu_right.matrix(), REAR.T_imu_right.matrix(), atol=1e-9)
    assert not load_rig([tmp_path / "rig.yaml"]).others


def test_an_estimator_that_takes_one_camera_names_one_that_takes_more(simulated, tmp_path):
    assert "use ekf" in refused("run", simulated, "--out", tmp_path, "--pair", "cam2", "cam3", "--estimator", "vo")


def test_an_image_gets_the_nearest_depth_within_half_a_frame():
    pairs, matcher = [], DepthPairs()
    for frame in range(10):
        pairs += matcher.add(0, frame * 66_000_000, frame)
        if frame != 5:
            pairs += matcher.add(1, frame * 66_000_000 + 20_000_000, frame)
    assert pairs[-7:] == [(3, 3), (4, 4), (5, None), (6, 6), (7, 7), (8, 8), (9, 9)]


def sensed(depth, up):
    pixels = np.array([[320.0, 100.0], [320.0, 300.0]])
    jacobians = np.tile(np.eye(2) / 380, (2, 1, 1))
    tracks = Tracks.begin(np.arange(2), pixels, (pixels - (320, 200)) / 380, jacobians, np.zeros(2), np.zeros(2))
    measure_depths(tracks, depth.astype(np.float32), pixels, 1, up, TrackerSettings())
    return tracks


def test_with_an_imu_a_floor_ahead_has_no_depth_and_a_wall_has():
    rows = np.arange(400)[:, None] + np.zeros(640)
    depth = np.minimum(0.4 * 380 / np.maximum(rows - 200, 1e-3), 5.0)
    assert sensed(depth, np.array([0.0, -1.0, 0.0])).has_stereo.tolist() == [True, False]
    assert sensed(depth, None).has_stereo.all()
    assert sensed(np.full((400, 640), 3.0), np.array([0.0, 0.0, -1.0])).has_stereo.all()


def test_a_depth_sensors_real_noise_is_measured():
    inverse_depths = 0.5 + np.random.default_rng(0).normal(0, 0.012, (400, 640))
    sigmas = np.sqrt(sensed(1 / inverse_depths, None).disparity_variance) / DEPTH_BASELINE_M
    assert_allclose(sigmas, 0.012, rtol=0.6)


def test_the_lens_has_no_part_in_a_depth():
    values = np.array([0.01, 0.01, 0.0, 0.0, 0.0, 0.0, 0.02])
    corrected = (
        IntrinsicsCorrection(FRONT.with_depth(), 0.08)
        .correct(np.array([[0.5, 0.3, 0.04]]), values, STILL_SHUTTER)
        .measured
    )
    assert corrected[0, 0] < 0.495
    assert corrected[0, 2] == pytest.approx(0.04)


def test_two_cameras_know_the_scale_no_better_than_one_from_their_priors():
    imu = Simulation(FRONT, Scenario(duration_s=0.1)).imu
    state = FilterState(Start.level(RIG, configure(PAIRS), START_NS, imu), 1, 3)
    rows = [camera.intrinsics.indices[BASELINE] for camera in state.cameras]
    assert np.sqrt(state.P[np.ix_(rows, rows)].mean()) > 0.9 * state.sigma(state.cameras[0].intrinsics)[BASELINE]


@pytest.mark.slow
def test_a_real_kinect_without_an_imu(tmp_path):
    vio("run", shared("data/tum_rgbd_rpy"), "--depth", "depth0", "--estimator", "vo", "--map", "--out", tmp_path)
    assert summary(tmp_path)["errors"]["ate_m"] < 0.08  # it scatters from 0.03 with the number of features
