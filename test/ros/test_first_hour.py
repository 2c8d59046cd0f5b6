"""What a new user meets on a real ROS. Upstream's packages are used where they are installed, else stand-ins."""

import importlib
import os
import sys
from importlib.util import find_spec
from types import SimpleNamespace

import cv2
import numpy as np
import pytest
import yaml
from helpers import ROOT, vio

from vio_node.errors import InputError
from vio_node.geometry.frames import FrameTree
from vio_node.geometry.pose import Pose
from vio_node.ros import graph
from vio_node.ros.common.body import Body, origin_at
from vio_node.ros.launching import cameras
from vio_node.ros.launching import plan as launch_plan
from vio_node.ros.launching.plan import LIVE_ARGUMENTS, REPLAY_ARGUMENTS, plan_live, plan_replay
from vio_node.settings import Settings, configure

NAV2 = """
amcl:
  ros__parameters: {use_sim_time: true, max_particles: 2000}
local_costmap:
  local_costmap:
    ros__parameters: {global_frame: odom}
/**:
  ros__parameters: {enable_stamped_cmd_vel: true}
"""


def arguments(declared, **given):
    return {name: str(given.get(name, default)) for name, (default, _) in declared.items()}


def install(prefix, package, monkeypatch):
    index = prefix / "share/ament_index/resource_index/packages"
    index.mkdir(parents=True, exist_ok=True)
    (index / package).touch()
    monkeypatch.setenv("AMENT_PREFIX_PATH", str(prefix))


def test_a_symlink_install_finds_the_programs_runnable():
    # configure_file copies the template's mode, and a symlink install sets none of its own.
    assert os.access(ROOT / "scripts/entry_point.in", os.X_OK)


def test_rviz_does_not_inherit_opencvs_qt_and_may_be_missing(monkeypatch, tmp_path):
    monkeypatch.setenv("QT_QPA_PLATFORM_PLUGIN_PATH", "/venv/site-packages/cv2/qt/plugins")
    monkeypatch.setenv("QT_QPA_FONTDIR", "/usr/share/fonts")
    launch_plan.drop_opencvs_qt_variables()
    assert ("QT_QPA_PLATFORM_PLUGIN_PATH" in os.environ, os.environ["QT_QPA_FONTDIR"]) == (False, "/usr/share/fonts")
    install(tmp_path, "other", monkeypatch)
    assert not launch_plan.is_installed("rviz2")
    assert "<exec_depend>rviz2" in (ROOT / "package.xml").read_text()


@pytest.mark.parametrize(("distribution", "copied"), [("humble", True), ("jazzy", True), ("kilted", False)])
def test_a_profile_under_the_newer_name_reaches_fast_dds_2(distribution, copied, monkeypatch):
    monkeypatch.setenv("ROS_DISTRO", distribution)
    monkeypatch.setenv("FASTDDS_DEFAULT_PROFILES_FILE", "mine.xml")
    monkeypatch.delenv("FASTRTPS_DEFAULT_PROFILES_FILE", raising=False)
    assert graph.dds_environment() == ({"FASTRTPS_DEFAULT_PROFILES_FILE": "mine.xml"} if copied else {})


def test_each_camera_starts_its_driver_rightly():
    def plan(camera, **given):
        return camera.plan(arguments(camera.arguments(), **given))

    realsense = plan(cameras.REALSENSE, camera_model="D455")
    assert realsense.graph.parameters["driver"] == "d455"
    parameters = yaml.safe_load(realsense.driver.parameters.read_text())["/**"]["ros__parameters"]
    assert (parameters["depth_module.emitter_enabled"], parameters["unite_imu_method"]) == (0, 2)
    zed = plan(cameras.ZED, camera_model="zed2i").driver.arguments
    assert (zed["publish_tf"], zed["publish_imu_tf"], zed["enable_ipc"]) == ("false", "true", "false")
    assert plan(cameras.OAK, camera_model="oak-d").driver.arguments["camera_model"] == "OAK-D"
    with pytest.raises(InputError, match="turned 180° apart"):
        plan(cameras.OAK)


def test_without_a_base_frame_the_body_is_the_root_and_the_old_frames_can_be_had():
    tree = FrameTree()
    tree.add("camera_link", "camera_imu", Pose(np.eye(3), np.array([0.0, 0.0, 0.3])))
    body = Body.find(tree, "camera_imu", Settings().output)
    assert (body.frame, origin_at(Pose.identity(), body, Settings()).t[2]) == ("camera_link", -0.3)
    old = configure({"output.imu_frames": True})
    assert Body.find(tree, "camera_imu", old.output).frame == "camera_imu"
    assert not origin_at(Pose.identity(), body, old).t.any()


def test_nav2s_map_and_parameters_are_not_taken_for_ours(tmp_path):
    (tmp_path / "nav2.yaml").write_text(NAV2)
    given = {"map": "/maps/depot.yaml", "params_file": tmp_path / "nav2.yaml"}
    assert plan_live(arguments(LIVE_ARGUMENTS, **given)).graph.nodes == graph.NODES
    assert graph.MAPPER in plan_live(arguments(LIVE_ARGUMENTS, **given, vio_map="true")).graph.nodes
    assert graph.MAPPER in plan_live(arguments(LIVE_ARGUMENTS, map="true")).graph.nodes
    (tmp_path / "nav2.yaml").write_text(NAV2 + "estimator:\n  ros__parameters: {preset: fast}\n")
    assert plan_live(arguments(LIVE_ARGUMENTS, **given)).graph.parameters["preset"] == "fast"
    (tmp_path / "nav2.yaml").write_text(NAV2 + "estimator:\n  ros__parameters: {presett: fast}\n")
    with pytest.raises(InputError, match="presett"):
        plan_live(arguments(LIVE_ARGUMENTS, **given))


def test_ros2_bag_plays_only_the_sensors_and_only_what_it_can(tmp_path, monkeypatch):
    vio("simulate", "--out", tmp_path / "bag", "--format", "mcap", "--duration", 0.5)
    monkeypatch.setattr(launch_plan, "find_spec", lambda name: True)
    monkeypatch.setenv("ROS_DISTRO", "jazzy")
    install(tmp_path, "ros2bag", monkeypatch)
    assert plan_replay(arguments(REPLAY_ARGUMENTS, bag=tmp_path / "bag")).player[0] == sys.executable
    install(tmp_path, "rosbag2_storage_mcap", monkeypatch)
    player = plan_replay(arguments(REPLAY_ARGUMENTS, bag=tmp_path / "bag")).player
    assert set(player[player.index("--topics") + 1 : -2]) == {
        "/cam0/image_raw",
        "/cam1/image_raw",
        "/imu0",
        "/tf_static",
    }
    assert "topics.start_s=0.1" in plan_replay(arguments(REPLAY_ARGUMENTS, bag=tmp_path / "bag", start=0.1)).player
    monkeypatch.setenv("ROS_DISTRO", "humble")
    assert plan_replay(arguments(REPLAY_ARGUMENTS, bag=tmp_path / "bag")).player[0] == sys.executable


class StandInBridge:
    """The two calls of cv_bridge's CvBridge that we use."""

    def imgmsg_to_cv2(self, message, encoding):
        pixels = np.frombuffer(message.data, np.uint8).reshape(message.height, message.width, -1)
        return cv2.cvtColor(pixels, getattr(cv2, f"COLOR_{message.encoding[:-1].upper()}2GRAY"))

    def cv2_to_imgmsg(self, image, encoding):
        height, width = image.shape[:2]
        data = image.tobytes()
        return SimpleNamespace(height=height, width=width, encoding=encoding, data=data, step=len(data) // height)


@pytest.mark.skipif(not find_spec("rclpy"), reason="needs ROS 2")
@pytest.mark.parametrize("through_bridge", [False, True])
def test_images_are_the_same_with_and_without_cv_bridge(through_bridge, monkeypatch):
    bridge = importlib.import_module("vio_node.ros.common.bridge")
    header = importlib.import_module("std_msgs.msg").Header(frame_id="left")
    monkeypatch.setattr(bridge, "CV_BRIDGE", (bridge.CV_BRIDGE or StandInBridge()) if through_bridge else None)
    picture = np.random.default_rng(0).integers(0, 256, (6, 8, 3), np.uint8)
    message = bridge.to_message(picture, header)
    assert (message.header, message.encoding, message.step, bytes(message.data)) == (
        header,
        "bgr8",
        24,
        picture.tobytes(),
    )
    assert np.array_equal(bridge.to_grey(message, "left"), cv2.cvtColor(picture, cv2.COLOR_BGR2GRAY))
    message.height = 7
    with pytest.raises(InputError, match="cannot hold"):
        bridge.to_grey(message, "left")
