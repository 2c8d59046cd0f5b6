"""Wheels, a receiver, depth and two pairs over DDS."""

import shutil

import cv2
import numpy as np
import pytest
from bag_items import info_fields
from helpers import poses, shared, vio
from numpy.testing import assert_allclose

pytest.importorskip("rclpy")
pytestmark = pytest.mark.ros

from nav_msgs.msg import Odometry
from robot import LATCHED, Robot, image_message, live, ros, stamp_ns, stamped, trajectory_of, transform
from sensor_msgs.msg import CameraInfo, NavSatFix
from tf2_msgs.msg import TFMessage

from vio_node.geometry.geodesy import to_earth
from vio_node.io.messages import pose_of
from vio_node.io.opening import open_recording
from vio_node.sensors.gnss.measurement import GnssFix
from vio_node.sensors.wheels.measurement import WheelSpeed
from vio_node.settings import configure
from vio_node.simulation.sensors import make_rig
from vio_node.tracking.frames import Frame

SENSORS = ("--wheels", "wheel0", "--gnss", "gnss0")


@pytest.fixture(scope="module")
def rover(tmp_path_factory):
    path = tmp_path_factory.mktemp("rover") / "circle"
    vio("simulate", "--out", path, "--motion", "circle", "--duration", 4, "--wheels", "--gnss", 0.02, "--barometer")
    return path


def replays_as_offline(recording, folder, *options, rate=0.7):
    vio("run", recording, "--out", folder / "run", *options)
    vio("replay", recording, "--out", folder / "replay", "--rate", rate, *options)
    offline, played = poses(folder / "run"), poses(folder / "replay")
    # Live, nothing says that the data has ended, so the last frames may go on waiting.
    assert len(played) >= len(offline) - 2
    assert_allclose(played, offline[: len(played)], rtol=0, atol=1e-3)


def test_wheels_fixes_and_pressures_replay_to_the_offline_trajectory(rover, tmp_path):
    replays_as_offline(rover, tmp_path, *SENSORS, "--barometer", "baro0")
    offline, played = (np.loadtxt(tmp_path / name / "fixes.csv", delimiter=",") for name in ("run", "replay"))
    assert_allclose(played[:20, 1:3], offline[:20, 1:3], rtol=0, atol=1e-8)


def test_two_pairs_replay_to_the_offline_trajectory(rover, tmp_path):
    shutil.copytree(rover, tmp_path / "both")
    for first, second in (("cam0", "cam2"), ("cam1", "cam3")):
        shutil.copytree(rover / "mav0" / first, tmp_path / "both/mav0" / second)
    replays_as_offline(
        tmp_path / "both", tmp_path, "--pair", "cam2", "cam3", "--map", "--set", "map.dense=false", rate=0.5
    )
    offline, played = (np.loadtxt(tmp_path / name / "trajectory_map.txt") for name in ("run", "replay"))
    assert_allclose(played[:60], offline[:60], rtol=0, atol=5e-3)


def test_depth_replays_to_the_offline_trajectory(tmp_path):
    replays_as_offline(shared("data/tum_rgbd_rpy"), tmp_path, "--depth", "depth0", "--estimator", "vo", rate=2)


def test_depth_from_another_camera_is_aligned_by_links_on_tf(with_depth, tmp_path):
    """The right camera gives the image. The depth is the left one's, 11 cm away."""
    rig = make_rig("rectified")
    recording = open_recording(with_depth, configure({}).topics)
    options = "--left", "color/image_raw", "--depth", "depth/image_raw"
    with ros() as executor, live(tmp_path / "log", *options):
        robot = Robot(executor, topics=("color/image_raw", "depth/image_raw", "imu0"))
        robot.place(transform("imu", "color", rig.T_imu_right))
        links = robot.node.create_publisher(TFMessage, "/tf", 10)
        infos = {
            name: robot.node.create_publisher(CameraInfo, f"{name}/camera_info", 10) for name in ("color", "depth")
        }
        robot.connect()

        def send(event):
            if not isinstance(event, Frame):
                return robot.send(event)
            links.publish(TFMessage(transforms=[transform("imu", "depth", rig.T_imu_left)]))
            for name, publisher in infos.items():
                fields = {key: np.asarray(value).tolist() for key, value in info_fields(rig.left).items()}
                publisher.publish(stamped(CameraInfo(**fields), event.stamp_ns, name))
            depth = cv2.imread(str(with_depth / f"mav0/depth0/data/{event.stamp_ns}.png"), cv2.IMREAD_UNCHANGED)
            message = image_message(event.stamp_ns, depth.view(np.uint8), "depth")
            message.width, message.encoding = depth.shape[1], "16UC1"
            robot.left.publish(image_message(event.stamp_ns, event.right, "color"))
            return robot.right.publish(message)

        robot.play(recording.events(), send)
        robot.wait(lambda: len(robot.poses) > 20)
    true = recording.ground_truth()
    found = trajectory_of(robot.poses)
    travelled = np.linalg.norm(np.diff(true.positions[true.stamps_ns.searchsorted(found.stamps_ns[[0, -1]])], axis=0))
    assert np.linalg.norm(found.positions[-1] - found.positions[0]) == pytest.approx(travelled, abs=0.05)
    assert "depth-unplaced" not in str(robot.status[-1])


@pytest.mark.parametrize("mapper", [(), ("--map",)], ids=["alone", "mapper"])
def test_earth_and_map_agree_with_the_fix_although_fixes_are_late_and_wheels_pause(rover, tmp_path, mapper):
    events = list(open_recording(rover, configure({"topics.wheels": "wheel0", "topics.gnss": "gnss0"}).topics).events())
    start_ns = next(event.stamp_ns for event in events if isinstance(event, GnssFix))
    with ros() as executor, live(tmp_path / "log", "--calibration", rover, *SENSORS, *mapper):
        robot = Robot(executor)
        wheels = robot.node.create_publisher(Odometry, "wheel0", 100)
        receiver = robot.node.create_publisher(NavSatFix, "gnss0", 100)
        fixes, links, held = robot.listen(NavSatFix, "vio/fix"), robot.listen(TFMessage, "/tf"), []
        robot.node.create_subscription(TFMessage, "/tf_static", links.append, LATCHED)
        robot.connect()
        for event in events:
            if isinstance(event, WheelSpeed):
                message = stamped(Odometry(), event.stamp_ns, "odom")
                message.twist.twist.linear.x, message.twist.twist.angular.z = event.forward, event.turn_rate
                if not 1e9 < event.stamp_ns - start_ns < 2e9:
                    wheels.publish(message)
            elif isinstance(event, GnssFix):
                message = stamped(NavSatFix(position_covariance_type=2), event.stamp_ns, "antenna")
                message.status.status = 0
                message.latitude, message.longitude, message.altitude = event.place.tolist()
                message.position_covariance = 0.02**2 * np.eye(3).ravel()
                if held:
                    receiver.publish(held.pop())
                held.append(message)
            else:
                robot.send(event)
                robot.spin(0.0 if hasattr(event, "readings") else 0.06)
        robot.spin(1.0)
    assert stamp_ns(fixes[-1]) == stamp_ns(robot.poses[-1])
    link = [each for message in links for each in message.transforms if each.header.frame_id == "earth"][-1]
    T_earth_map = pose_of(link.transform.translation, link.transform.rotation, "earth")
    place = to_earth(np.array([fixes[-1].latitude, fixes[-1].longitude, fixes[-1].altitude]))
    assert_allclose(T_earth_map.apply(trajectory_of(robot.poses).positions[-1]), place, rtol=0, atol=1e-3)
    assert np.linalg.norm(place - to_earth(np.array([held[0].latitude, held[0].longitude, held[0].altitude]))) < 0.4
    assert np.linalg.norm(np.diff(trajectory_of(robot.odometry).positions, axis=0), axis=1).max() < 0.15
