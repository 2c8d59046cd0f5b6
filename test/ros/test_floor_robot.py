"""The nodes as the odometer and the localiser of a differential-drive robot."""

from itertools import pairwise

import numpy as np
import pytest
from helpers import ROOT
from numpy.testing import assert_allclose

pytest.importorskip("rclpy")
pytestmark = pytest.mark.ros

from diagnostic_msgs.msg import DiagnosticStatus
from geometry_msgs.msg import PoseWithCovarianceStamped
from robot import live, ros, stamp_ns, trajectory_of
from trolley import T_FOOTPRINT_BASE, FloorRobot, Trolley, calibration, planar

from vio_node.geometry import rotations
from vio_node.msg import MapState
from vio_node.simulation.recording import START_NS

RADIUS_M = 1.2


def on_circle(angle):
    return planar(RADIUS_M * np.sin(angle), RADIUS_M * (1 - np.cos(angle)), angle)


def tracks_again(robot):
    robot.status.clear()
    return lambda: (
        sum(each.name == "tracking" for each in robot.status) > 5
        and robot.odometry
        and (0 <= robot.trolley.stamp_ns - stamp_ns(robot.odometry[-1]) < 2e8)
    )


def test_odom_never_jumps_whatever_falls_silent_steps_or_dies(tmp_path):
    rng, circling = np.random.default_rng(28), (0.5, 0.125)
    gaps = [{"imu": False}, {"cameras": False}, {"imu": False, "cameras": False}] * 3
    troubles = [*gaps, 1, -1, 1, -1, "imu_buffer", "estimator", "stereo_tracker"]
    lengths_s = rng.permutation(np.geomspace(0.2, 5.0, len(troubles)))
    with ros() as executor, live(tmp_path / "log", "--calibration", calibration(tmp_path)) as process:
        robot = FloorRobot(executor, Trolley(radius_m=4.0))
        robot.connect()
        robot.drive_until(tracks_again(robot), *circling)
        for number, length_s in zip(rng.permutation(len(troubles)), lengths_s, strict=True):
            trouble = troubles[number]
            if isinstance(trouble, dict):
                for _ in range(round(10 * length_s)):
                    robot.step(*circling, **trouble)
            elif isinstance(trouble, int):
                robot.trolley.stamp_ns += trouble * round(length_s * 1e9)
            else:
                next(node for node in process.children() if trouble in node.cmdline()).kill()
                robot.spin(0.2)
            robot.drive_until(tracks_again(robot), *circling)
    odometry = trajectory_of(robot.odometry)
    truth = [robot.trolley.truth[stamp] @ T_FOOTPRINT_BASE for stamp in odometry.stamps_ns]
    true_steps = [before.inverse() @ after for before, after in pairwise(truth)]
    steps = np.linalg.norm(np.diff(odometry.positions, axis=0), axis=1)
    excess = steps - [np.linalg.norm(step.t) for step in true_steps]
    assert excess.max() < 0.01 + 1e-3, odometry.stamps_ns[excess.argmax() :][:2]
    headings = np.unwrap(np.arctan2(odometry.attitudes[:, 1, 0], odometry.attitudes[:, 0, 0]))
    turns_deg = np.degrees(abs(np.diff(headings)))
    assert (turns_deg - [rotations.angle_deg(step.R) for step in true_steps]).max() < 0.3 + 0.02
    assert steps.sum() > 5


@pytest.mark.parametrize("footprint", [True, False])
@pytest.mark.parametrize("localiser", [True, False])
def test_each_frame_has_one_parent_and_the_robot_is_where_tf_says(localiser, footprint, tmp_path):
    options = "--calibration", calibration(tmp_path), "--set", f"output.localiser={localiser}"
    with ros() as executor, live(tmp_path / "log", *options):
        robot = FloorRobot(executor, Trolley(), footprint, wheels=localiser)
        robot.connect()
        for frame in range(45):
            robot.step(*((0.5, 0.4) if frame > 5 else (0.0, 0.0)))
        # On a busy machine, this listener is behind.
        recent_ns = robot.trolley.stamp_ns - 1e8
        robot.wait(lambda: robot.root in robot.links and stamp_ns(robot.links[robot.root]) > recent_ns)
        robot.spin(0.2)
        tree = {"odom": {"map"}, robot.root: {"odom"}, "imu": {"base_link"}}
        assert robot.parents == tree | ({"base_link": {"base_footprint"}} if footprint else {})
        found, truth = robot.in_map()
        assert np.linalg.norm(found.t - truth.t) < 0.05 < 0.08 < np.linalg.norm(robot.trolley.wheel_pose.t - truth.t)
        assert robot.odometry[-1].child_frame_id == "base_link"
        assert (stamp_ns(robot.links["odom"]) > robot.trolley.stamp_ns + 5e8) == localiser
        assert "tf-conflict" not in (tmp_path / "log").read_text()
        if not localiser:
            robot.start_wheel_controller()
            robot.drive_until(lambda: "tf-conflict" in (tmp_path / "log").read_text(), 0.0, 0.0)
            assert f"odom → {robot.root} also comes on /tf from /robot" in (tmp_path / "log").read_text()
        elif footprint:
            robot.drive_until(lambda: robot.status[-1].name == "coasting", 0.0, 0.0, light=0.0)
            robot.spin(0.2)
            held = robot.link("odom").matrix()
            robot.drive_until(lambda: robot.status_of("/estimator").message == "no-vision", 0.0, 0.0, light=0.0)
            assert robot.status_of("/estimator").level == DiagnosticStatus.ERROR
            assert "[estimator]: coasting" in (tmp_path / "log").read_text()
            assert_allclose(robot.link("odom").matrix(), held, atol=1e-3)


def follow(robot, waypoints):
    """Drive through points of the map, knowing only tf."""
    for number, goal in enumerate(waypoints, 1):
        reach_m = 0.02 if number == len(waypoints) else 0.3
        for _ in range(200):
            ahead, left, _ = robot.in_map()[0].inverse().apply(goal)
            if np.hypot(ahead, left) < reach_m or (number == len(waypoints) and ahead < 0.005):
                break
            speed = min(0.5, 0.05 + ahead) if number == len(waypoints) else 0.5
            robot.step(speed, np.clip(2 * speed * left / max(ahead**2 + left**2, 0.1), -0.8, 0.8))
    for _ in range(10):
        robot.step(0.0, 0.0)


def test_a_trolley_maps_on_its_first_day_and_drives_by_that_map_on_the_next(tmp_path):
    site = tmp_path / "site/site.viomap"
    options = ["--calibration", calibration(tmp_path), "--params-file", ROOT / "config/diff_drive.yaml"]
    options += ["--load-map", site, "--save-map", site, "--set", f"map.export={site.parent}"]
    spots = {}
    with ros() as executor, live(tmp_path / "first", *options):
        robot = FloorRobot(executor, Trolley(), wheels=True)
        robot.connect()
        robot.wait(lambda: robot.node.count_subscribers("/vio/keyframe"))
        for frame in range(175):
            robot.step(*((0.5, 0.5 / RADIUS_M) if frame > 5 else (0.0, 0.0)))
            if frame > 10:
                spots[frame] = robot.in_map()
    assert (site.parent / "map.yaml").exists()

    with ros() as executor, live(tmp_path / "next", *options):
        robot = FloorRobot(executor, Trolley(on_circle(1.0), start_ns=START_NS + 86_400 * 10**9), wheels=True)
        states = robot.listen(MapState, "vio/map_state")
        clicks = robot.node.create_publisher(PoseWithCovarianceStamped, "initialpose", 1)
        robot.connect()
        robot.wait(lambda: robot.node.count_subscribers("/vio/keyframe") and clicks.get_subscription_count())
        robot.wait(lambda: robot.status_of("/mapper"))
        assert robot.status_of("/mapper").level == DiagnosticStatus.WARN
        click = PoseWithCovarianceStamped()
        click.pose.pose.position.x = 11.0
        clicks.publish(click)
        robot.spin(0.3)
        for _ in range(4):
            robot.step(0.0, 0.0)
        assert "odom" not in robot.links and min(pose.pose.covariance[0] for pose in robot.poses) > 11**2
        robot.drive_until(lambda: "odom" in robot.links, 0.0, 0.0)
        assert states[-1].localised

        follow(robot, [on_circle(angle).t for angle in (1.5, 2.0, 2.5, 3.0)])
        assert np.linalg.norm(robot.trolley.pose.t - on_circle(3.0).t) < 0.1
        found, truth = robot.in_map()
        then, true_then = min(spots.values(), key=lambda spot: np.linalg.norm(spot[1].t - truth.t))
        assert np.linalg.norm((then @ true_then.inverse() @ truth).t - found.t) < 0.03
        assert found.t[2] == 0 and found.R[2, 2] == pytest.approx(1)

        for _ in range(30):
            robot.step(0.0, 0.0, imu=False, cameras=False)
        robot.trolley.pose = on_circle(4.5)
        robot.drive_until(lambda: np.linalg.norm(robot.in_map()[0].t - robot.trolley.pose.t) < 0.3, 0.0, 0.0)
        follow(robot, [on_circle(angle).t for angle in (5.0, 5.5, 6.0)])
        assert np.linalg.norm(robot.trolley.pose.t - on_circle(6.0).t) < 0.1
    log = (tmp_path / "next").read_text()
    assert all(line in log for line in ("map loaded", "hint taken", "[mapper]: localised", "[estimator]: tracking"))
