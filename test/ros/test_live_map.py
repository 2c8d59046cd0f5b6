import numpy as np
import pytest
from helpers import poses, summary, vio
from numpy.testing import assert_allclose

pytest.importorskip("rclpy")
pytestmark = pytest.mark.ros

from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import OccupancyGrid, Path
from robot import LATCHED, Robot, live, ros, stamp_ns, trajectory_of
from sensor_msgs.msg import PointCloud2
from tf2_msgs.msg import TFMessage
from visualization_msgs.msg import MarkerArray

from vio_node import Odometer, load_calibration, read_recording
from vio_node.evaluation.errors import interpolate
from vio_node.io.datasets.folders import FolderRecording
from vio_node.io.messages import pose_of
from vio_node.io.text.trajectories import read_tum
from vio_node.mapping.store.map_file import read_map
from vio_node.msg import Keyframe, MapState
from vio_node.srv import MapPath, RemoveLoop


def test_a_replay_gives_the_offline_trajectory_and_map(simulated, simulated_map, tmp_path):
    vio("replay", simulated, "--out", tmp_path, "--rate", 0.5, "--save-map", tmp_path / "live.viomap")
    assert summary(tmp_path)["dropped_frames"] == 0
    assert_allclose(poses(tmp_path), poses(simulated_map), rtol=0, atol=1e-5)
    assert_allclose(*(np.loadtxt(out / "trajectory_map.txt") for out in (tmp_path, simulated_map)), rtol=0, atol=1e-3)
    assert len(Odometer(load_calibration(simulated), load_map=tmp_path / "live.viomap").map_landmarks().ids) > 100
    assert len(read_map(tmp_path / "live.viomap").landmarks) == summary(simulated_map)["map"]["landmarks"]
    assert (tmp_path / "dense.ply").stat().st_size > 10 * (tmp_path / "map.ply").stat().st_size


def play_until_localised(robot, states, events):
    """On a busy machine the mapper falls behind, so the last frames wait for it."""
    robot.play(events[:-12])
    robot.wait(lambda: states and states[-1].localised and stamp_ns(robot.poses[-1]) - stamp_ns(states[-1]) < 0.6e9)
    robot.play(events[-12:])
    robot.wait(lambda: stamp_ns(robot.poses[-1]) - stamp_ns(states[-1]) < 0.3e9)


def test_a_loaded_map_moves_odom_and_outlasts_bad_requests(simulated, simulated_map, tmp_path):
    (tmp_path / "cut.viomap").write_bytes((simulated_map / "room.viomap").read_bytes()[:5000])
    recording = read_recording(simulated)
    odometer = Odometer(recording.calibration, map=True)
    for item in recording:
        odometer.add(item)
    odometer.save_map(tmp_path / "api.viomap")
    with ros() as executor, live(tmp_path / "log", "--calibration", simulated, "--map"):
        robot = Robot(executor)
        states, tf = robot.listen(MapState, "vio/map_state"), robot.listen(TFMessage, "/tf")
        kinds = {"map_path": Path, "map_cloud": PointCloud2, "loops": MarkerArray, "floor_plan": OccupancyGrid}
        paths, clouds, loops, plans = (robot.listen(kind, f"vio/{name}") for name, kind in kinds.items())
        dense = robot.listen(PointCloud2, "vio/dense_cloud")
        robot.connect()
        robot.wait(lambda: robot.node.count_subscribers("/vio/keyframe"))

        def call(name, kind=MapPath, **fields):
            client = robot.node.create_client(kind, f"vio/{name}")
            robot.wait(client.service_is_ready)
            answer = client.call_async(kind.Request(**fields))
            robot.wait(answer.done)
            return answer.result()

        assert call("load_map", path=str(tmp_path / "api.viomap")).success
        robot.spin(0.5)
        play_until_localised(robot, states, list(FolderRecording(simulated).events())[60:])
        robot.wait(
            lambda: all(
                heard and stamp_ns(heard[-1]) == stamp_ns(states[-1]) for heard in (paths, clouds, dense, plans)
            )
        )
        # Removing a loop may take the robot out of the map again, so the displays are read now.
        path, cloud, dense_cloud, plan, edges = paths[-1], clouds[-1], dense[-1], plans[-1], loops[-1].markers[1]
        assert states[-1].loops and len(edges.points) >= 2
        bad = robot.node.create_publisher(Keyframe, "vio/keyframe", LATCHED)
        robot.wait(bad.get_subscription_count)
        bad.publish(Keyframe(landmark_ids=[1]))
        refusal = call("load_map", path=str(tmp_path / "cut.viomap"))
        assert not refusal.success and "cut.viomap: the map is cut off" in refusal.message
        assert "not an absolute path" in call("save_map", path="here.viomap").message
        assert call("save_map", path=str(tmp_path / "both.viomap")).success
        assert call("remove_loop", RemoveLoop, loop=states[-1].latest_loop).success
        assert "no loop 999" in call("remove_loop", RemoveLoop, loop=999).message

    assert len(read_map(tmp_path / "both.viomap").landmarks) >= summary(simulated_map)["map"]["landmarks"]
    expected, published = read_tum(simulated_map / "trajectory_map.txt"), trajectory_of(robot.poses)
    errors = np.linalg.norm(published.positions - interpolate(expected, published.stamps_ns).positions, axis=1)
    assert errors[0] > 0.3 and errors[-1] < 0.03
    both = [message.transforms for message in tf if len(message.transforms) == 2]
    assert len(both) < 0.7 * len(tf) < 0.25 * len(robot.odometry)
    upper, lower = (pose_of(link.transform.translation, link.transform.rotation, "") for link in both[-1])
    assert upper.R[2, 2] == pytest.approx(1)
    assert_allclose((upper @ lower).t, expected.positions[-1], atol=0.3)
    assert np.linalg.norm(np.diff(trajectory_of(robot.odometry).positions, axis=0), axis=1).max() < 0.1
    assert [field.name for field in cloud.fields] == ["x", "y", "z", "rgb"] and cloud.width > 60
    assert edges.color.a < 0.2
    assert dense_cloud.width > 10 * cloud.width
    sigmas = np.sqrt([pose.pose.covariance[0] for pose in robot.poses])
    assert sigmas[0] > 10 and 0.001 < sigmas[-1] < 0.05
    assert set(plan.data) == {-1, 0, 100} and len(path.poses) >= 3


def test_a_pose_from_rviz_holds_and_a_killed_mapper_goes_on_from_its_last_save(simulated, tmp_path):
    events, saved = list(FolderRecording(simulated).events()), tmp_path / "site.viomap"
    options = ("--calibration", simulated, "--save-map", saved, "--set", "map.save_period_s=1")
    with ros() as executor, live(tmp_path / "log", *options) as process:
        robot = Robot(executor)
        states = robot.listen(MapState, "vio/map_state")
        clicks = robot.node.create_publisher(PoseWithCovarianceStamped, "initialpose", 1)
        robot.connect()
        robot.wait(lambda: robot.node.count_subscribers("/vio/keyframe") and clicks.get_subscription_count())
        robot.play(events[:30])
        click = PoseWithCovarianceStamped()
        click.pose.pose.position.x = 20.0
        clicks.publish(click)
        robot.spin(0.3)
        robot.play(events[30:80])
        assert abs(robot.poses[-1].pose.pose.position.x - 20.0) < 2.0
        robot.wait(lambda: saved.exists() and read_map(saved).nodes["t"][:, 0].min() > 10)
        robot.wait(lambda: stamp_ns(robot.poses[-1]) - stamp_ns(states[-1]) < 0.3e9)
        robot.wait(lambda: 0 < states[-1].landmarks == len(read_map(saved).landmarks))
        known, heard = states[-1].landmarks, len(states)
        next(node for node in process.children() if "mapper" in node.cmdline()).kill()
        robot.wait(lambda: len(states) > heard and not states[-1].localised)
        play_until_localised(robot, states, events[80:])
        assert abs(robot.poses[-1].pose.pose.position.x - 20.0) < 4.0
    assert len(read_map(saved).landmarks) >= known
    assert not [path for path in tmp_path.iterdir() if path.name.startswith(".")]
