import re
import shutil
from dataclasses import replace

import cv2
import numpy as np
import pytest
import yaml
from helpers import numerical_jacobian, refused, shared, summary, vio
from numpy.testing import assert_allclose

from benchmarks import target as bench
from vio_node.calibration import allan, printing
from vio_node.calibration.alignment import start_of
from vio_node.calibration.camera_imu import Given, calibrate
from vio_node.calibration.corners import views_of
from vio_node.calibration.detection import detect
from vio_node.calibration.intrinsics import fit_camera
from vio_node.calibration.poses import shots_of
from vio_node.calibration.targets import aprilgrid, charuco, checkerboard, read_target
from vio_node.errors import InputError
from vio_node.geometry import rotations
from vio_node.inertial.samples import ImuSamples
from vio_node.io.calibration.loading import load_rig
from vio_node.io.datasets.folders import write_folder
from vio_node.io.recording import interleave
from vio_node.io.text.documents import parse_document
from vio_node.settings import TopicSettings
from vio_node.simulation.recording import Scenario, Simulation
from vio_node.simulation.sensors import make_rig
from vio_node.simulation.target import T_WORLD_TARGET, board_of, simulate_corners
from vio_node.tracking.frames import Frame

RIG, TARGET = make_rig(), bench.TARGET
TARGET_FILE = "target_type: 'aprilgrid' #gridtype\ntagCols: 6\ntagRows: 6\ntagSize: 0.088\ntagSpacing: 0.3\n"
LENS = Given({0: RIG.left})


def waved(motion="waving", duration_s=12.0, rig=RIG):
    simulation = Simulation(rig.left_only(), Scenario(motion, duration_s, camera_hz=10.0))
    return simulate_corners(simulation, TARGET), simulation.imu


@pytest.mark.parametrize(
    "target",
    [TARGET, checkerboard(7, 6, np.array([0.07, 0.06])), charuco(8, 7, 0.09, 0.065, "DICT_5X5_100")],
    ids=lambda t: t.kind,
)
def test_each_kind_of_target_is_found_to_a_tenth_of_a_pixel(target):
    simulation = Simulation(RIG, Scenario("waving", 1.0, camera_hz=1.0), board_of(target))
    frame = next(event for event in simulation.events() if isinstance(event, Frame))
    points = T_WORLD_TARGET.apply(np.pad(target.points - target.points.mean(axis=0), [(0, 0), (0, 1)]))
    true = RIG.left.project((next(simulation.views())[2] @ RIG.T_imu_left).inverse().apply(points))
    indices, pixels = detect(target, frame.left)
    assert len(indices) > 0.9 * len(true)
    assert np.sqrt(((pixels - true[indices]) ** 2).mean()) < 0.1
    assert not len(detect(target, 0 * frame.left)[0])


def test_the_real_images():
    share, rms_px = bench.detection(shared("data/euroc_aprilgrid"))
    assert share >= 0.9
    assert rms_px < 0.5


@pytest.mark.slow
def test_the_real_run_gives_the_published_transform_in_a_file_that_others_load(tmp_path):
    folder = shared("data/euroc_aprilgrid")
    (tmp_path / "target.yaml").write_text(TARGET_FILE)
    files = [folder / f"{name}_sensor.yaml" for name in ("cam0", "cam1", "imu0")]
    options = "--target", tmp_path / "target.yaml", "--corners", folder / "corners.csv.gz", "--out", tmp_path
    assert "static_transform_publisher --x -0.0" in vio("calibrate", folder, *options, "--calibration", *files).stdout
    found, true = load_rig([tmp_path / "camchain-imucam.yaml", tmp_path / "imu-scales.yaml"]), bench.published(folder)
    for (_, ours), (_, theirs) in zip(found.lenses(), true.lenses(), strict=True):
        assert rotations.angle_deg(ours.R @ theirs.R.T) < 0.3
        assert np.linalg.norm(ours.t - theirs.t) < 0.01
    assert abs(found.time_offset_s) < 1e-3
    assert list(yaml.safe_load((tmp_path / "camchain-imucam.yaml").read_text())) == ["cam0", "cam1"]
    storage = cv2.FileStorage(str(tmp_path / "camchain-imucam.yaml"), cv2.FILE_STORAGE_READ)
    assert storage.getNode("cam1").getNode("T_cam_imu").at(1).at(3).real() == pytest.approx(
        found.T_imu_right.inverse().t[1]
    )
    assert all(title in (tmp_path / "report.html").read_text() for title in ("Convergence", "Residuals", "Coverage"))


@pytest.mark.slow
def test_from_images_alone_with_one_camera(tmp_path):
    rig = replace(RIG, time_offset_s=-0.03)
    simulation = Simulation(rig, Scenario("waving", 12.0, camera_hz=5.0), board_of(TARGET))
    write_folder(tmp_path / "in", simulation.events(), rig, None)
    shutil.rmtree(tmp_path / "in/mav0/cam1")
    (tmp_path / "in/mav0/cam0/sensor.yaml").unlink()
    (tmp_path / "target.yaml").write_text(TARGET_FILE)
    vio("calibrate", tmp_path / "in", "--target", tmp_path / "target.yaml", "--out", tmp_path)
    found = load_rig([tmp_path / "camchain-imucam.yaml"], TopicSettings(mono=True))
    assert found.left.fx == pytest.approx(rig.left.fx, abs=1)
    assert_allclose(bench.errors_of(found.T_imu_left, rig.T_imu_left), 0, atol=0.005)
    assert found.time_offset_s == pytest.approx(-0.03, abs=5e-4)
    assert summary(tmp_path)["reprojection_rms_px"] < 0.2
    (tmp_path / "target.yaml").write_text(
        "target_type: charuco\nsquaresX: 5\nsquaresY: 4\nsquareSize: 0.1\nmarkerSize: 0.07\ndictionary: DICT_5X5_50"
    )
    assert "was not found" in refused(
        "calibrate", tmp_path / "in", "--target", tmp_path / "target.yaml", "--out", tmp_path
    )


def test_starts_far_off_converge_with_an_honest_sigma():
    found = np.array([bench.trial(seed, 10.0) for seed in range(4)])
    assert abs(found[:, :7]).max() < 0.005
    assert found[:, 7:].sum(axis=1).mean() < 16


def test_the_filters_jacobian():
    corners, imu = waved(duration_s=1.0)
    shots = shots_of(views_of(corners), RIG.left)
    mean = start_of(shots, imu, 0.0, (RIG.T_imu_left,)).plus(np.random.default_rng(0).normal(0, 0.1, 32))
    camera = mean.state.T_world_imu @ mean.T_imu_cameras[0]
    shot = replace(shots[0], T_board_camera=replace(camera, R=mean.R_world_board.T @ camera.R))
    numerical = numerical_jacobian(lambda e: mean.plus(e).miss(shot, np.ones(3), e[25])[0], 32)
    assert_allclose(mean.miss(shot, np.ones(3), 0.0)[1], -numerical, atol=1e-6)


@pytest.mark.parametrize(
    ("motion", "advice"), [("rest", r"x \(nod.* y \(pan.* z \(roll"), ("circle", r"x \(nod[^y]* z \(roll")]
)
def test_too_little_motion_names_the_axes(motion, advice):
    simulation = Simulation(RIG.left_only(), Scenario(motion, 1.2, camera_hz=40.0))
    with pytest.raises(InputError, match=advice):
        calibrate(TARGET, simulate_corners(simulation, TARGET), simulation.imu, LENS)


def test_a_wrong_size_or_spacing_or_unit_is_named():
    corners, imu = waved()
    stated = corners.copy()
    stated["point"] *= 0.8
    with pytest.raises(InputError, match=r"wrong size: by the IMU its tagSize is about 0\.08[789]"):
        calibrate(aprilgrid(6, 6, 0.0704, 0.3), stated, imu, LENS)
    stated["point"] = aprilgrid(6, 6, 0.088, 0.5).points[
        np.abs(corners["point"][:, None] - TARGET.points).sum(axis=2).argmin(axis=1)
    ]
    with pytest.raises(InputError, match="spacing"):
        calibrate(TARGET, stated, imu, LENS)
    with pytest.raises(InputError, match="rad/s"):
        calibrate(TARGET, corners, ImuSamples(imu.stamps_ns, imu.readings * np.repeat([57.3, 1], 3)), LENS)


def test_a_fisheye_is_recognised():
    rig = make_rig("fisheye")
    camera = fit_camera(views_of(waved(duration_s=3.0, rig=rig)[0]), (512, 512))
    rays = rotations.exp(np.outer([0.0, 0.3, 0.6], (0, 1, 0)))[..., 2]
    assert_allclose(np.ptp(camera.project(rays), axis=0), np.ptp(rig.left.project(rays), axis=0), atol=2)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [("0.088", "88", "metres"), ("tagCols: 6", "", "tagCols is missing"), ("aprilgrid", "circlegrid", "known are")],
)
def test_a_bad_target_file_is_refused(old, new, cause):
    with pytest.raises(InputError, match=cause):
        read_target(parse_document(TARGET_FILE.replace(old, new), "target.yaml"))


def test_the_printed_target_is_true_to_scale_and_can_be_found(tmp_path):
    vio("calibrate", "--print-target", "--out", tmp_path)
    target = read_target(parse_document((tmp_path / "target.yaml").read_text(), ""))
    text, image = (tmp_path / "target.pdf").read_text(), np.full((2970, 2100), 255, np.uint8)
    assert "[0 0 595.28 841.89]" in text
    for x, y, width, height in (
        np.array(re.findall(r"(\S+) (\S+) (\S+) (\S+) re", text), float) * 1e4 / printing.POINTS_PER_M
    ):
        image[round(y) : round(y + height), round(x) : round(x + width)] = 0
    indices, pixels = detect(target, cv2.pyrDown(image[::-1]))
    assert len(indices) == len(target.points)
    assert (pixels * (2e-4, -2e-4) - target.points[indices]).std(axis=0).max() < 1e-4


def test_noise_densities_from_a_recording_at_rest(tmp_path):
    rig = replace(RIG, imu_noise=replace(RIG.imu_noise, gyroscope_random_walk=1e-4))
    found = allan.analyse(Simulation(rig, Scenario("rest", 600.0, imu_hz=50.0, camera_hz=0.01)).imu)
    assert found.resolved
    assert_allclose(list(vars(found.noise).values())[:2], list(vars(rig.imu_noise).values())[:2], rtol=0.1)
    assert_allclose(list(vars(found.noise).values())[2:], list(vars(rig.imu_noise).values())[2:], rtol=0.35)
    for motion in ("rest", "waving"):
        write_folder(tmp_path / motion, interleave(Simulation(RIG, Scenario(motion, 12.0)).imu, []), RIG, None)
    assert "moves" in refused("calibrate", tmp_path / "waving", "--noise", "--out", tmp_path)
    assert "upper bound" in vio("calibrate", tmp_path / "rest", "--noise", "--out", tmp_path).stderr
    noise = load_rig([tmp_path / "rest", tmp_path / "imu.yaml"]).imu_noise
    assert noise.gyroscope_noise_density == pytest.approx(RIG.imu_noise.gyroscope_noise_density, rel=0.2)
