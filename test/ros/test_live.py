import signal
import subprocess
import sys

import numpy as np
import pytest
from helpers import ROOT, VIO, poses, shared, summary, vio, wait_for
from numpy.testing import assert_allclose

from vio_node.geometry.pose import level_move

pytest.importorskip("rclpy")
pytestmark = pytest.mark.ros

import psutil
from nav_msgs.msg import Path
from robot import Robot, image_message, imu_message, live, ros, stamp_ns, trajectory_of, transform
from sensor_msgs.msg import Image, PointCloud2
from std_srvs.srv import Trigger
from tf2_msgs.msg import TFMessage
from visualization_msgs.msg import MarkerArray

from vio_node.evaluation.errors import Comparison
from vio_node.geometry import rotations
from vio_node.geometry.pose import Pose
from vio_node.io.datasets.folders import FolderRecording
from vio_node.io.text.trajectories import read_tum
from vio_node.msg import ImuWindow


def test_real_data_replays_to_the_offline_trajectory(mh01_run, tmp_path):
    vio("replay", shared("data/euroc_mh01"), "--out", tmp_path, "--rate", 0.7)
    assert summary(tmp_path)["dropped_frames"] == 0
    assert_allclose(poses(tmp_path), poses(mh01_run), rtol=0, atol=1e-3)


def test_real_data_from_an_outside_publisher(tmp_path):
    recording = FolderRecording(shared("data/euroc_mh01"))
    topics = ("/stereo/a", "/stereo/b", "/inertial")
    options = ("--calibration", recording.name, "--left", topics[0], "--right", topics[1], "--imu", topics[2])
    with ros() as executor, live(tmp_path / "log", *options):
        robot = Robot(executor, topics=topics)
        tf, clouds = robot.listen(TFMessage, "/tf"), robot.listen(PointCloud2, "vio/landmarks")
        robot.connect()
        robot.play(recording.events())
    assert len(robot.poses) >= 0.95 * 340
    assert Comparison.of(trajectory_of(robot.poses), recording.ground_truth()).ate_m() <= 0.010
    assert len(robot.odometry) > 0.9 * 3400
    assert [(link.header.frame_id, link.child_frame_id) for link in tf[-1].transforms] == [
        ("map", "odom"),
        ("odom", "imu"),
    ]
    assert clouds[-1].width > 20
    assert (tmp_path / "log").read_text().count("poses are those of imu") == 1


def test_every_output_on_a_robot_with_a_base_frame(simulated, simulated_run, tmp_path):
    T_base_imu = Pose(rotations.exp(np.array([0.1, 0.2, 1.0])), np.array([0.4, -0.2, 0.3]))
    options = ("--calibration", simulated, "--namespace", "rover", "--set", "output.path_poses=10")
    with ros() as executor, live(tmp_path / "log", *options):
        robot = Robot(executor, "/rover")
        paths, images = robot.listen(Path, "vio/path"), robot.listen(Image, "vio/tracked_image")
        markers, windows = (
            robot.listen(MarkerArray, "vio/landmark_covariances"),
            robot.listen(ImuWindow, "vio/imu_window"),
        )
        robot.place(transform("base_link", "imu", T_base_imu))
        robot.connect()
        robot.play(FolderRecording(simulated).events())
    offline, published = read_tum(simulated_run / "trajectory.txt"), trajectory_of(robot.poses)
    T_origin_world = level_move(offline.pose(0) @ T_base_imu.inverse(), Pose.identity())
    of_base = offline.positions + offline.attitudes @ T_base_imu.inverse().t
    assert_allclose(published.positions, T_origin_world.apply(of_base), atol=1e-5)
    # The body starts at the origin of both frames, and not below the floor.
    assert_allclose(published.positions[0], 0, atol=1e-9)
    assert_allclose(trajectory_of(robot.odometry).positions[0], 0, atol=0.1)
    # RViz warns of a negative eigenvalue, however small.
    assert min(np.linalg.eigvalsh(pose.pose.covariance.reshape(6, 6))[0] for pose in robot.poses) > 0
    assert (robot.odometry[-1].header.frame_id, robot.odometry[-1].child_frame_id) == ("odom", "base_link")
    assert [window.sequence for window in windows] == list(range(80))
    assert (robot.status[0].name, robot.status[-1].name) == ("starting", "tracking")
    assert len(paths[-1].poses) == 10
    assert (images[-1].encoding, images[-1].width) == ("bgr8", 752)
    assert len(markers[-1].markers) > 20


def test_bad_messages_are_dropped_and_reset_starts_again(simulated, tmp_path):
    events = list(FolderRecording(simulated).events())
    with ros() as executor, live(tmp_path / "log", "--calibration", simulated):
        robot = Robot(executor)
        windows = robot.node.create_publisher(ImuWindow, "vio/imu_window", 10)
        robot.connect()
        robot.play(events[:60])
        for stamp in stamp_ns(robot.poses[-1]) + np.arange(1, 6) * 10**7:
            robot.imu.publish(imu_message(stamp, [np.nan] * 6))
            short = image_message(stamp, np.zeros((480, 752), np.uint8))
            short.data = short.data[:100]
            robot.left.publish(short)
            robot.right.publish(short)
            robot.spin(0.05)
        windows.publish(ImuWindow(stamps_ns=[1, 2], readings=[0.0]))
        robot.play(events[60:100])
        before = len(robot.poses)
        call = robot.node.create_client(Trigger, "vio/reset")
        robot.wait(call.service_is_ready)
        robot.wait(call.call_async(Trigger.Request()).done)
        robot.play(events[100:])
    log = "".join(line for line in (tmp_path / "log").read_text().splitlines() if "WARN" in line)
    assert log.count("imu0: a reading is not finite") == log.count("100 bytes in rows of 752") == 1
    assert np.linalg.norm(trajectory_of(robot.poses).positions[before - 1]) > 0.5
    assert np.linalg.norm(trajectory_of(robot.poses).positions[before]) == 0
    assert (robot.status[-1].name, robot.status[-1].dropped_messages) == ("tracking", 1)


def test_ctrl_c_stops_a_replay_and_keeps_its_output(simulated, tmp_path):
    with ros() as executor:
        robot = Robot(executor, topics=("unused/a", "unused/b", "unused/c"))
        process = psutil.Popen([*VIO, "replay", simulated, "--out", tmp_path, "--rate", "0.2"], cwd=ROOT)
        try:
            robot.wait(lambda: len(robot.poses) > 10)
        finally:
            nodes = process.children()
            process.send_signal(signal.SIGINT)
        assert process.wait(60) == 130
    assert len(nodes) == 3
    assert not any(node.is_running() for node in nodes)
    assert 10 <= len(poses(tmp_path)) < 80


def test_the_nodes_do_not_outlive_a_killed_runner(simulated):
    process = psutil.Popen([*VIO, "live", "--calibration", simulated], cwd=ROOT)
    try:
        wait_for(lambda: len(process.children()) == 3)
    finally:
        nodes = process.children()
        process.kill()
    wait_for(lambda: not any(node.is_running() and node.status() != "zombie" for node in nodes))


def test_a_node_refuses_an_unknown_parameter(simulated):
    command = [sys.executable, "-m", "vio_node.ros.main", "estimator", "--ros-args", "-p", "filter.landmarks:=3"]
    done = subprocess.run([*command, "-p", f"calibration:={simulated}"], capture_output=True, text=True, timeout=60)
    assert done.returncode == 2
    assert "unknown setting 'filter.landmarks'" in done.stderr
