"""The live nodes with real drivers' habits, faults and failures."""

import signal
import subprocess
from array import array
from dataclasses import replace

import cv2
import numpy as np
import pytest
from helpers import ROOT, VIO, wait_for
from numpy.testing import assert_allclose

pytest.importorskip("rclpy")
pytestmark = pytest.mark.ros

from diagnostic_msgs.msg import DiagnosticArray
from drivers import DRIVERS
from rclpy.qos import QoSProfile, ReliabilityPolicy
from robot import Robot, imu_message, live, ros, stamp_ns, stamped, trajectory_of, transform
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import CameraInfo, CompressedImage, Imu
from tf2_msgs.msg import TFMessage

from vio_node.evaluation.errors import Comparison
from vio_node.inertial.samples import ImuSamples
from vio_node.io.datasets.folders import FolderRecording
from vio_node.io.text.trajectories import read_tum
from vio_node.msg import ImuWindow
from vio_node.simulation.recording import Scenario, Simulation
from vio_node.srv import SetPose
from vio_node.tracking.frames import Frame


@pytest.fixture(scope="module")
def events(simulated):
    return list(FolderRecording(simulated).events())


@pytest.fixture(scope="module")
def at_rest(events):
    """An endless recording, for tests that have to wait."""

    def endless():
        frame, stamp = next(event for event in events if isinstance(event, Frame)), 1_800_000_000 * 10**9
        while True:
            yield ImuSamples(stamp + np.arange(1, 11) * 5_000_000, np.tile([0, 0, 0, 0, 0, 9.81], (10, 1)))
            stamp += 50_000_000
            yield replace(frame, stamp_ns=stamp)

    return endless


def until(events, condition):
    for _ in range(2400):
        if condition():
            return
        yield next(events)
    pytest.fail("timed out")


def node_named(process, name):
    return next(child for child in process.children() if name in child.cmdline())


def faults(diagnostics):
    return {
        status.name: status.message
        for message in diagnostics
        for status in message.status[1:]
        if status.level != status.OK
    }


@pytest.mark.parametrize("name", DRIVERS)
def test_a_driver_needs_only_its_name(name, tmp_path):
    driver = DRIVERS[name]
    simulation = Simulation(driver.rig, Scenario(duration_s=4.0, imu_hz=driver.imu_hz))
    recorded, held = list(simulation.events()), []
    qos = QoSProfile(depth=200, reliability=ReliabilityPolicy.BEST_EFFORT) if driver.best_effort else None
    with ros() as executor, live(tmp_path / "log", "--driver", name):
        robot = Robot(executor, topics=driver.topics, qos=qos)
        infos = [
            (
                robot.node.create_publisher(CameraInfo, topic, 5),
                stamped(CameraInfo(**{**fields, "d": fields["d"].tolist()}), 0, frame),
            )
            for topic, frame, fields in driver.infos()
        ]

        def send(event):
            if isinstance(event, Frame):
                robot.send(event)
                for publisher, info in infos:
                    publisher.publish(info)
                return
            for stamp, reading in zip(event.stamps_ns, event.readings, strict=True):
                held.append(imu_message(stamp, reading, driver.frames[2]))
                for _ in range(len(held) * (len(held) == driver.burst)):
                    robot.imu.publish(held.pop(0))

        links = [transform(*link) for link in driver.links()]
        if driver.links_on_tf:
            moving = robot.node.create_publisher(TFMessage, "/tf", 10)
            infos.append((moving, TFMessage(transforms=links)))
        else:
            robot.place(*links)
        robot.connect()
        robot.play(recorded, send)
    assert len(robot.poses) > 10
    assert Comparison.of(trajectory_of(robot.poses), simulation.truth).ate_m() < 0.015
    assert robot.odometry[-1].child_frame_id == driver.links()[0][0], "odom must not cut the driver's tree"


def test_compressed_side_by_side_images_and_a_split_imu(events, simulated, simulated_run, tmp_path):
    options = ("--left", "both", "--right", "both", "--imu", "gyro", "--accel", "accel")
    with ros() as executor, live(tmp_path / "log", "--calibration", simulated, *options):
        # The driver starts late, so the tracker has guessed the wrong type and has to change it.
        early = Robot(executor)
        early.wait(lambda: early.node.count_subscribers("/both"))
        executor.remove_node(early.node)
        early.node.destroy_node()
        robot = Robot(executor, topics=("both", "both", "gyro"), kind=CompressedImage)
        accel = robot.node.create_publisher(Imu, "accel", 1000)

        def send(event):
            if isinstance(event, Frame):
                data = array("B", cv2.imencode(".pgm", np.hstack([event.left, event.right]))[1].tobytes())
                robot.left.publish(stamped(CompressedImage(format="pgm", data=data), event.stamp_ns, "camera"))
                return
            for stamp, reading in zip(event.stamps_ns, event.readings, strict=True):
                robot.imu.publish(imu_message(stamp, reading * [1, 1, 1, 0, 0, 0]))
                accel.publish(imu_message(stamp, reading * [0, 0, 0, 1, 1, 1]))

        robot.connect()
        robot.play(events[:60], send)
    published = trajectory_of(robot.poses).positions
    assert len(published) > 25
    assert_allclose(published, read_tum(simulated_run / "trajectory.txt").positions[: len(published)], atol=1e-5)


def test_set_pose_then_each_node_is_killed_and_odom_never_jumps(at_rest, simulated, tmp_path):
    stream = at_rest()
    with ros() as executor, live(tmp_path / "log", "--calibration", simulated) as process:
        robot = Robot(executor)
        robot.connect()
        robot.play(until(stream, lambda: len(robot.poses) > 10))
        request, client = SetPose.Request(), robot.node.create_client(SetPose, "vio/set_pose")
        pose = request.pose.pose.pose
        pose.position.x, pose.position.y, pose.orientation.z, pose.orientation.w = 5.0, -3.0, 0.6, 0.8
        robot.wait(client.service_is_ready)
        robot.wait(client.call_async(request).done)
        robot.play(until(stream, lambda: robot.poses[-1].pose.pose.position.x > 4.9))
        for name in ("estimator", "imu_buffer"):
            robot.play(next(stream) for _ in range(10))
            node_named(process, name).kill()
            robot.spin(0.3)
            robot.status.clear()
            robot.play(until(stream, lambda: sum(status.name == "tracking" for status in robot.status) > 15))
            assert stamp_ns(robot.odometry[-1]) >= stamp_ns(robot.poses[-1])
            assert_allclose(trajectory_of(robot.poses).positions[-1], [5, -3, 0], atol=0.3)
    odometry = trajectory_of(robot.odometry)
    assert abs(np.diff(odometry.positions, axis=0)).max() < 0.02
    assert abs(np.diff(odometry.attitudes, axis=0)).max() < 0.02
    assert robot.poses[-1].pose.covariance[0] > 0.1, "the gaps must show"


def test_overload_drops_frames_but_no_imu_sample_and_a_loop_resets(events, simulated, tmp_path):
    options = ("--calibration", simulated, "--set", "output.max_backlog_s=0.5")
    with ros() as executor, live(tmp_path / "log", *options) as process:
        robot = Robot(executor)
        diagnostics, windows = robot.listen(DiagnosticArray, "/diagnostics"), robot.listen(ImuWindow, "vio/imu_window")
        robot.connect()
        robot.play(events[:40])
        node_named(process, "estimator").send_signal(signal.SIGSTOP)
        robot.poses.clear()
        robot.play(events[40:90])
        node_named(process, "estimator").send_signal(signal.SIGCONT)
        robot.play(events[90:])
        robot.wait(lambda: "/estimator: overload" in faults(diagnostics))
        first_lap, sent = len(robot.poses), np.concatenate([window.stamps_ns for window in windows])
        assert robot.status[-1].name == "tracking"
        robot.play(events[:40])
    assert set(np.diff(sent)) == {5_000_000}
    assert first_lap < 50
    assert stamp_ns(robot.poses[-1]) < stamp_ns(robot.poses[first_lap - 1])
    assert np.linalg.norm(trajectory_of(robot.poses).positions[first_lap:], axis=1).min() == 0
    assert robot.status[-1].name == "tracking"


def test_two_robots_side_by_side_one_without_tf(events, simulated, simulated_run, tmp_path):
    frames = (
        "--set",
        "output.map_frame=a/map",
        "output.odom_frame=a/odom",
        "output.base_frame=a/base",
        "output.publish_map_tf=false",
        "output.imu_in_base=0 0 0 0 0 0 1",
    )
    with (
        ros() as executor,
        live(tmp_path / "a", "--calibration", simulated, "--namespace", "a", *frames),
        live(tmp_path / "b", "--calibration", simulated, "--namespace", "b", "--set", "output.publish_tf=false"),
    ):
        one, other = Robot(executor, "/a"), Robot(executor, "/b")
        tf = one.listen(TFMessage, "/tf")
        one.connect()
        other.connect()
        one.play(events[:50], lambda event: (one.send(event), other.send(event), one.spin(0.03)))
    expected = read_tum(simulated_run / "trajectory.txt").positions[:20]
    for robot in (one, other):
        assert_allclose(trajectory_of(robot.poses).positions[:20], expected, atol=1e-5)
    assert {link.child_frame_id for message in tf for link in message.transforms} == {"a/base"}


def test_silence_is_no_fault_while_a_player_stands_still(events, simulated, tmp_path):
    (tmp_path / "sim.yaml").write_text("/**: {ros__parameters: {use_sim_time: true}}")
    log = tmp_path / "log"
    with ros() as executor:
        robot = Robot(executor)
        clock = robot.node.create_publisher(Clock, "/clock", 1)
        message = Clock()
        message.clock.sec = events[0].stamps_ns[0].item() // 10**9
        with live(log, "--calibration", simulated, "--params-file", tmp_path / "sim.yaml"):
            robot.connect()
            clock.publish(message)
            robot.play(events[:10])
            robot.spin(5.5)
            assert "FAULT" not in log.read_text()

            def is_named_while_time_runs():
                message.clock.sec += 1
                clock.publish(message)
                return "topic-silent" in log.read_text()

            robot.wait(is_named_while_time_runs)


def test_the_live_doctor_names_a_silent_topic_wrong_units_and_a_missing_clock(at_rest, simulated, tmp_path):
    (tmp_path / "sim.yaml").write_text("/**: {ros__parameters: {use_sim_time: true}}")
    options = ["--calibration", simulated, "--right", "/cam1/image", "--params-file", tmp_path / "sim.yaml"]
    with ros() as executor:
        robot = Robot(executor)
        doctor = subprocess.Popen(
            [*VIO, "doctor", "--live", "--duration", "6", *options], cwd=ROOT, stdout=subprocess.PIPE, text=True
        )
        try:
            in_g = (
                event if isinstance(event, Frame) else ImuSamples(event.stamps_ns, event.readings / 9.81)
                for event in at_rest()
            )
            robot.play(until(in_g, lambda: doctor.poll() is not None))
        finally:
            doctor.terminate()
            wait_for(lambda: doctor.poll() is not None)
    printed = doctor.stdout.read()
    assert doctor.returncode == 1
    assert "/cam1/image has been silent" in printed
    assert "nobody publishes it. Similar topics that are published: /cam1/image_raw" in printed
    assert "FAULT [accel-in-g]" in printed
    assert "nobody publishes /clock" in printed
