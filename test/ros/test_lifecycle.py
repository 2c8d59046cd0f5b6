"""The nodes under a lifecycle manager, and under control while they run."""

import subprocess
import sys

import numpy as np
import pytest
from helpers import ROOT

pytest.importorskip("rclpy")
pytestmark = pytest.mark.ros

from bond.msg import Status as Heartbeat
from diagnostic_msgs.msg import DiagnosticStatus
from lifecycle_msgs.msg import Transition
from lifecycle_msgs.srv import ChangeState, GetState
from rcl_interfaces.srv import SetParameters
from rclpy.parameter import Parameter
from robot import LATCHED, Robot, live, ros, stamp_ns
from std_msgs.msg import Bool
from std_srvs.srv import Trigger
from trolley import FloorRobot, Trolley, calibration

from vio_node.msg import MapState

NODES = ("stereo_tracker", "imu_buffer", "estimator", "mapper")


def change(robot, transition, nodes=NODES):
    request = {"transition": Transition(id=getattr(Transition, f"TRANSITION_{transition}"))}
    return all(robot.call(ChangeState, f"{node}/change_state", **request).success for node in nodes)


def refusal(robot, node, key, value):
    parameters = [Parameter(key, value=value).to_parameter_msg()]
    (result,) = robot.call(SetParameters, f"{node}/set_parameters", parameters=parameters).results
    return None if result.successful else result.reason


def sensors_heard(robot):
    return sum(publisher.get_subscription_count() for publisher in (robot.left, robot.right, robot.imu))


def track(robot, frames=4):
    robot.status.clear()
    robot.drive_until(lambda: sum(each.name == "tracking" for each in robot.status) >= frames, 0.3, 0.25)


def values(robot, node):
    return {each.key: each.value for each in robot.status_of(node).values}


def test_ten_rounds_under_a_manager_give_poses_and_leak_nothing(tmp_path):
    options = "--calibration", calibration(tmp_path), "--map", "--set", "managed=true"
    with ros() as executor, live(tmp_path / "log", *options) as process:
        robot = FloorRobot(executor, Trolley())
        beats, sizes = robot.listen(Heartbeat, "bond"), []
        assert {robot.call(GetState, f"{node}/get_state").current_state.label for node in NODES} == {"unconfigured"}
        assert refusal(robot, "estimator", "calibration", str(tmp_path / "absent.yaml")) is None
        assert not change(robot, "CONFIGURE", ["estimator"])
        assert refusal(robot, "estimator", "calibration", [str(tmp_path / "rig.yaml")]) is None
        for _ in range(10):
            assert change(robot, "CONFIGURE") and not sensors_heard(robot)
            beats.clear()
            assert change(robot, "ACTIVATE")
            robot.wait(lambda: sensors_heard(robot) == 3 and {beat.id for beat in beats if beat.active} == set(NODES))
            track(robot)
            assert change(robot, "DEACTIVATE", NODES[::-1])
            robot.wait(lambda: not sensors_heard(robot) and sum(not beat.active for beat in beats) == len(NODES))
            assert change(robot, "CLEANUP", NODES[::-1])
            sizes.append([(node.memory_full_info().uss, node.num_threads()) for node in process.children()])
    growth = np.array(sizes[-1]) - sizes[3]
    assert growth[:, 0].max() < 8 * 2**20 and growth[:, 1].max() <= 0
    assert len({beat.instance_id for beat in beats}) == len(NODES)
    assert "absent.yaml" in (tmp_path / "log").read_text()


def test_a_pause_keeps_the_pose_and_settings_change_or_say_why_not(tmp_path):
    with ros() as executor, live(tmp_path / "log", "--calibration", calibration(tmp_path), "--map"):
        robot = FloorRobot(executor, Trolley())
        states = robot.listen(MapState, "vio/map_state")
        robot.connect()
        track(robot, 20)
        for stop, go in (("vio/pause", "vio/resume"), ("DEACTIVATE", "ACTIVATE")):
            assert change(robot, stop) if stop.isupper() else robot.call(Trigger, stop).success
            robot.wait(
                lambda: not sensors_heard(robot) and robot.status_of("/estimator").level == DiagnosticStatus.WARN
            )
            last, count = robot.poses[-1].pose.pose.position, len(robot.poses)
            robot.trolley.stamp_ns += 60 * 10**9
            assert change(robot, go) if go.isupper() else robot.call(Trigger, go).success
            robot.wait(lambda: sensors_heard(robot) == 3)
            track(robot)
            assert last.x > 0.3 and abs(robot.poses[count].pose.pose.position.x - last.x) < 0.1

        assert refusal(robot, "imu_buffer", "output.odometry_hz", 20) is None
        assert refusal(robot, "stereo_tracker", "tracker.max_features", 40) is None
        assert refusal(robot, "mapper", "map.extend", False) is None
        assert "set it on imu_buffer" in refusal(robot, "estimator", "output.tf_hz", 5.0)
        assert "after a cleanup" in refusal(robot, "estimator", "filter.max_landmarks", 20)
        assert "from 0 to 10000" in refusal(robot, "imu_buffer", "output.tf_hz", -1.0)
        places = states[-1].places
        track(robot, 40)
        robot.drive_until(lambda: values(robot, "/mapper").get("mapping") == "False", 0.3, 0.25)
        assert states[-1].places == places > 0
        assert set(np.diff([stamp_ns(each) for each in robot.odometry[-20:]])) == {50_000_000}
        assert robot.status[-1].features <= 40 and 0 < int(values(robot, "/stereo_tracker")["features"]) <= 40
        assert values(robot, "/estimator")["status"] == "tracking" and float(
            values(robot, "/imu_buffer")["imu_rate_hz"]
        )
    assert not [fault for fault in ("diverged", "clock-step", "imu-gaps") if fault in (tmp_path / "log").read_text()]


INTERRUPTED_IN_A_MESSAGE = """
import signal, sys
from std_msgs.msg import Bool
from vio_node.ros.main import main

def interrupted(message, build=Bool.__init__):
    signal.raise_signal(signal.SIGINT)
    build(message)

Bool.__init__ = interrupted
sys.exit(main("mapper", sys.argv[1:]))
"""


def test_ctrl_c_while_rclpy_builds_a_message_stops_a_node_cleanly(tmp_path):
    options = "--ros-args", "-p", f"calibration:={calibration(tmp_path)}"
    with ros() as executor:
        Robot(executor).node.create_publisher(Bool, "vio/paused", LATCHED).publish(Bool())
        command = [sys.executable, "-c", INTERRUPTED_IN_A_MESSAGE, *options]
        done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT, timeout=60)
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
