"""Every input and the map, through the API and through `vio run`; and the manual's code."""

import ast
import re
import runpy
import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from helpers import ROOT, poses, vio, write_depth
from numpy.testing import assert_allclose

from vio_node import Images, ImuBatch, InputError, Odometer, load_calibration, read_recording
from vio_node.geometry import rotations
from vio_node.geometry.pose import Pose
from vio_node.inertial.measurements import OdometryPose
from vio_node.io.bags.writing import write_bag
from vio_node.io.datasets.folders import write_folder
from vio_node.sensors import SENSORS
from vio_node.simulation.recording import Scenario, Simulation
from vio_node.simulation.sensors import make_rig

RIG = make_rig("rectified", halved=True)
SIMULATION = Simulation(RIG, Scenario("circle", 4.0, camera_hz=10.0))
MOUNTED = {"estimator": "cloning", "output.imu_in_base": "0.3 0 0 0 0 0 1"}
# Settings for `vio run`, and what says the same to the odometer alone.
RIGS = {
    **{each.name: ({f"topics.{each.name}": each.default_topic}, {"sensors": [each.name]}) for each in SENSORS},
    "odometry": ({"topics.odometry": "odometry0", **MOUNTED}, {"sensors": ["odometry", "mag"], "settings": MOUNTED}),
    "depth": ({"topics.depth": "depth0"}, {"cameras": ["depth"]}),
    "pair": ({"topics.pairs": "cam2 cam3"}, {"cameras": ["stereo", "stereo"]}),
    "no cameras": ({"topics.wheels": "wheel0", "topics.cameras": False}, {"cameras": [], "sensors": ["wheels"]}),
    "map": ({"map.enabled": True}, {"map": True}),
}


def measurements():
    # A receiver must be this good to find its heading in so small a room.
    sigmas = [(each, 0.02 if each.places_on_earth else each.simulated_sigma) for each in SENSORS if each.simulation]
    truth = SIMULATION.truth[40:-40:10]
    odometry = [
        OdometryPose(stamp_ns, truth.pose(row), np.full(6, 1e-4), Pose.identity())
        for row, stamp_ns in enumerate(truth.stamps_ns.tolist())
    ]
    return odometry, *(each.load(each.simulation)(SIMULATION, sigma) for each, sigma in sigmas)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("whole") / "flight"
    write_folder(path, SIMULATION.events(*measurements()), RIG, SIMULATION.truth)
    write_depth(path, RIG)
    turn = Pose(rotations.exp(np.array([0.0, 0.0, np.pi])), np.zeros(3))
    rear = replace(RIG, T_imu_left=turn @ RIG.T_imu_left, T_imu_right=turn @ RIG.T_imu_right)
    write_folder(path.with_name("rear"), Simulation(rear, SIMULATION.scenario).events(), rear, None)
    for side in (0, 1):
        shutil.move(path.with_name("rear") / f"mav0/cam{side}", path / f"mav0/cam{side + 2}")
    return path


def run(path, settings, out, *more):
    vio("run", path, "--out", out, "--set", *(f"{key}={value}" for key, value in settings.items()), *more)
    return poses(out)[:, 1:]


def rows_of(found):
    return [[*pose.position, *pose.quaternion] for pose in found]


def streamed(recording, **arguments):
    odometer = Odometer(recording.calibration, recording.settings, **arguments)
    for item in recording:
        odometer.add(item)
    return odometer, odometer.finish()


def by_hand(recording, odometer, sensors):
    found = []
    for item in recording:
        if isinstance(item, ImuBatch):
            for sample in zip(item.stamps_ns, item.gyro, item.accel, strict=True):
                odometer.add_imu(*sample)
                found += odometer.poll()
        elif isinstance(item, Images):
            odometer.add_images(item.stamp_ns, item.left, item.right, depth=item.depth, camera=item.camera)
        elif item.sensor in sensors:
            odometer.add_measurement(item.sensor, item.stamp_ns, item.values, item.T_imu_sensor)
    return found + odometer.finish()


@pytest.mark.parametrize("name", RIGS)
def test_a_stream_and_single_calls_give_the_poses_of_vio_run(name, folder, tmp_path):
    settings, arguments = RIGS[name]
    expected = run(folder, settings, tmp_path)
    assert len(expected) >= 38
    recording = read_recording(folder, settings)
    odometer, found = streamed(recording)
    assert_allclose(rows_of(found), expected, rtol=0, atol=1e-9)
    alone = Odometer(load_calibration(folder), **arguments)
    assert_allclose(rows_of(by_hand(recording, alone, arguments.get("sensors", ()))), expected, rtol=0, atol=1e-9)
    if name == "gnss":
        assert_allclose(found[-1].earth_position, np.loadtxt(tmp_path / "fixes.csv", delimiter=",")[-1, 1:4], atol=1e-9)
    if name == "pair":
        assert len(set(odometer.landmarks().ids)) == len(odometer.landmarks().positions) > 30
        refined = load_calibration(tmp_path / "calibration.yaml").cameras
        assert_allclose(odometer.calibration().cameras[3].T_imu_camera, refined[3].T_imu_camera, atol=1e-9)
    if name == "map":
        for each in (odometer, alone):
            assert_allclose(each.map_path().positions, np.loadtxt(tmp_path / "trajectory_map.txt")[:, 1:4], atol=1e-9)
        plan = odometer.floor_plan()
        assert (tmp_path / "map.pgm").read_bytes().startswith(b"P5\n%d %d\n" % plan.cells.shape[::-1])


def test_a_bag_with_every_sensor_gives_the_poses_of_vio_run(tmp_path):
    write_bag(tmp_path / "bag", SIMULATION.events(*measurements()), RIG, None)
    settings = {f"topics.{each.name}": each.default_topic for each in SENSORS if each.models}
    _, found = streamed(read_recording(tmp_path / "bag", settings))
    assert_allclose(rows_of(found), run(tmp_path / "bag", settings, tmp_path / "out"), rtol=0, atol=1e-9)


def test_a_sensor_refuses_values_that_do_not_fit_its_columns(folder):
    odometer = Odometer(load_calibration(folder), sensors=["wheels", "gnss"])
    for sensor, values in (("wheels", [1.0]), ("wheels", [np.inf, 0, 0]), ("gnss", [0] * 6), ("gnss", "here")):
        with pytest.raises(InputError, match=f"{sensor}: takes the finite numbers"):
            odometer.add_measurement(sensor, 5, values)


def test_maps_go_both_ways_between_the_api_and_vio_run(folder, tmp_path):
    recording = read_recording(folder, {"preset": "default"})
    odometer, _ = streamed(recording, refine=True)
    odometer.save_map(tmp_path / "api.viomap")
    run(
        folder, recording.settings, tmp_path, "--load-map", tmp_path / "api.viomap", "--save-map", tmp_path / "b.viomap"
    )
    in_map = np.loadtxt(tmp_path / "trajectory_map.txt")[:, 1:4]
    assert len(in_map) > 25
    assert_allclose(streamed(recording, load_map=tmp_path / "api.viomap")[0].map_path().positions, in_map, atol=1e-9)

    # A later start has another world, and a hint that is wrong does not localise the robot.
    visit = Odometer(recording.calibration, {"map.extend": False}, load_map=tmp_path / "b.viomap")
    visit.set_pose(Pose(np.eye(3), np.array([1.0, 1.0, 0.0])).matrix(), sigma_m=2.0)
    for item in list(recording)[len(list(recording)) // 3 :]:
        visit.add(item)
    found = visit.finish()
    assert found[0].T_map_body is None
    assert_allclose(found[-1].T_map_body[:3, 3], odometer.map_path().positions[-1], atol=0.05)


def test_every_code_block_of_the_manual_runs(folder, tmp_path, monkeypatch, capsys):
    (tmp_path / "flight").symlink_to(folder)
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"^```(\w*)\n(.*?)^```", (ROOT / "docs/python.md").read_text(), re.MULTILINE | re.DOTALL)
    assert {language for language, _ in blocks} == {"python"}
    (tmp_path / "manual.py").write_text("\n".join(code for _, code in blocks))
    runpy.run_path("manual.py")
    assert capsys.readouterr().out.count("tracking") > 30
    assert (tmp_path / "site.viomap").exists()


def test_the_oak_example_fits_its_sdk(tmp_path):
    pytest.importorskip("depthai")
    command = [sys.executable, "-m", "mypy", "--strict", "--follow-imports=silent", "--cache-dir", tmp_path]
    done = subprocess.run([*command, "examples/oak.py"], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


def test_the_realsense_example_fits_its_sdk():
    """It ships no type hints, so its names are looked up, and what needs no camera is run."""
    rs = pytest.importorskip("pyrealsense2", exc_type=ImportError)
    known = {name for member in vars(rs).values() if isinstance(member, type) for name in dir(member)}
    known |= {*dir(rs), *dir(np), *dir(Odometer), "T", "status", "position"}
    file = ROOT / "examples/realsense.py"
    used = {node.attr for node in ast.walk(ast.parse(file.read_text())) if isinstance(node, ast.Attribute)}
    assert used - known == {"from_numbers"}

    device = rs.software_device()
    sensor = device.add_sensor("all")
    video, motion, lens, link = rs.video_stream(), rs.motion_stream(), rs.intrinsics(), rs.extrinsics()
    lens.width, lens.height, lens.fx, lens.fy, lens.ppx, lens.ppy = 848, 480, 420, 421, 424, 240
    video.type, video.uid, video.width, video.height, video.intrinsics = rs.stream.infrared, 1, 848, 480, lens
    motion.type, motion.uid, motion.fps, motion.fmt = rs.stream.accel, 2, 250, rs.format.motion_xyz32f
    camera, imu = sensor.add_video_stream(video), sensor.add_motion_stream(motion)
    link.rotation, link.translation = [0, 1, 0, -1, 0, 0, 0, 0, 1], [0.01, 0.02, 0.03]
    camera.register_extrinsics_to(imu, link)
    example = runpy.run_path(str(file))
    moved = example["camera_of"](camera, imu).T_imu_camera @ (1, 2, 3, 1)
    assert_allclose(moved[:3], rs.rs2_transform_point_to_point(link, [1, 2, 3]), atol=1e-6)
    device.register_info(rs.camera_info.serial_number, "1")
    assert isinstance(example["streams_of"](device), rs.config)
