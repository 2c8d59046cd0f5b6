import shutil

import numpy as np
import pytest
from helpers import poses, vio
from numpy.testing import assert_allclose

pytest.importorskip("rclpy")
pytestmark = pytest.mark.ros

from nav_msgs.msg import Odometry
from robot import Robot, live, ros, stamped, trajectory_of
from sensor_msgs.msg import MagneticField

from vio_node.evaluation.errors import Comparison, interpolate
from vio_node.geometry import rotations
from vio_node.inertial.samples import ImuSamples
from vio_node.io.datasets.folders import FolderRecording
from vio_node.io.messages import fill_pose, fill_vector
from vio_node.io.recording import interleave
from vio_node.sensors.magnetometer.measurement import MagneticSamples
from vio_node.sensors.magnetometer.simulation import field_samples
from vio_node.simulation.recording import Scenario, Simulation
from vio_node.simulation.sensors import make_rig
from vio_node.tracking.frames import MISSING, Frame


@pytest.fixture(scope="module")
def short(tmp_path_factory):
    path = tmp_path_factory.mktemp("short") / "flight"
    vio("simulate", "--out", path, "--duration", 2.8, "--magnetometer")
    return path


@pytest.mark.parametrize(
    ("options", "absent"),
    [
        (("--estimator", "ekf-mono"), "cam1"),
        (("--estimator", "vo"), "imu0"),
        (("--estimator", "keyframe", "--set", "magnetometer.use=true"), ""),
    ],
    ids=["ekf-mono", "vo", "keyframe"],
)
def test_it_replays_to_the_offline_trajectory(short, options, absent, tmp_path):
    shutil.copytree(short, tmp_path / "in", ignore=shutil.ignore_patterns(absent))
    for command in ("run", "replay"):
        vio(command, tmp_path / "in", "--out", tmp_path / command, *options)
    assert len(poses(tmp_path / "run")) > 5
    # The keyframe window, with one step of its solver per frame, magnifies rounding errors while it finds the offset.
    tolerance = 1e-3 if "keyframe" in options else 1e-5
    assert_allclose(poses(tmp_path / "replay"), poses(tmp_path / "run"), rtol=0, atol=tolerance)


def test_a_camera_that_falls_silent_leaves_the_other_at_work(simulated, tmp_path):
    recording = FolderRecording(simulated)
    events = list(recording.events())
    with ros() as executor, live(tmp_path / "log", "--calibration", simulated):
        robot = Robot(executor)
        robot.connect()
        robot.play(events[:70])
        robot.right = robot.node.create_publisher(robot.right.msg_type, "nowhere", 1)
        robot.play(events[70:])
    assert len(robot.poses) >= 76
    assert robot.status[-1].name == "tracking"
    assert Comparison.of(trajectory_of(robot.poses), recording.ground_truth()).ate_m() < 0.02


def test_outside_odometry_is_fused_into_east_north_up_and_odom_never_jumps(tmp_path):
    simulation = Simulation(make_rig(), Scenario(duration_s=4.0))
    fields = MagneticSamples.of(field_samples(simulation))
    truth = {stamp: pose for stamp, _, pose, _ in simulation.views()}
    with ros() as executor, live(tmp_path / "log", "--estimator", "cloning", "--odometry", "wheels", "--mag", "field"):
        robot = Robot(executor)
        wheels, field = (
            robot.node.create_publisher(Odometry, "wheels", 100),
            robot.node.create_publisher(MagneticField, "field", 100),
        )
        robot.left, robot.right = wheels, field
        robot.connect()

        def send(event):
            if isinstance(event, ImuSamples):
                # The magnetometer comes in late, so that the heading has to swing round in mid-run.
                for stamp, reading in fields.between(event.stamps_ns[0] - 1, event.stamps_ns[-1]).rows():
                    fill_vector((message := stamped(MagneticField(), stamp, "imu")).magnetic_field, reading)
                    if len(robot.poses) > 20:
                        field.publish(message)
                return robot.send(event)
            pose = (message := stamped(Odometry(), event.stamp_ns, "odom")).pose.pose
            fill_pose(pose.position, pose.orientation, truth[event.stamp_ns])
            wheels.publish(message)

        robot.play(interleave(simulation.imu, (Frame(stamp, MISSING, MISSING) for stamp in truth)), send)
    fused, odometry = trajectory_of(robot.poses), trajectory_of(robot.odometry)
    assert rotations.angle_deg(fused.attitudes[15] @ list(truth.values())[15].R.T) > 10
    assert rotations.angle_deg(fused.attitudes[-1] @ list(truth.values())[-1].R.T) < 4
    ours, true = odometry.attitudes, interpolate(simulation.truth, odometry.stamps_ns).attitudes
    offsets = ours @ true.swapaxes(1, 2)
    assert np.degrees(abs(rotations.log(offsets[1:] @ offsets[:-1].swapaxes(1, 2))[100:, 2])).max() < 0.5
