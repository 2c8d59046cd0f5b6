import shutil

import numpy as np
import pytest
from helpers import shared, summary, vio

from vio_node.estimators.interface import Status
from vio_node.evaluation.monte_carlo import compare
from vio_node.geometry import rotations
from vio_node.geometry.pose import Pose
from vio_node.io.bags.writing import MessageMaker
from vio_node.io.recording import interleave
from vio_node.sensors.magnetometer.simulation import field_samples
from vio_node.settings import configure
from vio_node.simulation.features import estimate_from_features
from vio_node.simulation.recording import Scenario, Simulation
from vio_node.simulation.sensors import make_rig

RIG = make_rig()


def test_cloning_carries_on_through_darkness():
    simulation = Simulation(RIG, Scenario(duration_s=16.0, camera_hz=10.0, dark=((10.0, 12.0),)))
    estimates = list(estimate_from_features(simulation, RIG, configure({"estimator": "cloning"})))
    assert [estimates[k].status for k in (110, 125)] == [Status.COASTING, Status.TRACKING]
    assert compare(estimates, simulation.truth).ate_m() < 0.015


@pytest.mark.slow
def test_vo_needs_no_imu(simulated, tmp_path):
    shutil.copytree(simulated, tmp_path / "in", ignore=shutil.ignore_patterns("imu0"))
    vio("run", tmp_path / "in", "--out", tmp_path, "--estimator", "vo")
    assert summary(tmp_path)["dropped_frames"] == 0
    assert summary(tmp_path)["errors"]["ate_m"] < 0.01
    assert not [finding for finding in summary(tmp_path)["findings"] if finding["fault"]]


@pytest.mark.slow
def test_real_flight(tmp_path):
    vio("run", shared("data/euroc_mh01"), "--out", tmp_path, "--estimator", "cloning")
    assert summary(tmp_path)["errors"]["ate_m"] <= 0.007


@pytest.mark.parametrize("command", ["run", pytest.param("replay", marks=pytest.mark.ros)])
def test_late_wheel_odometry_and_a_magnetometer_from_a_bag(command, tmp_path):
    from rosbags.rosbag2 import Writer

    simulation, maker = Simulation(RIG, Scenario("circle", 8.0, camera_hz=50.0)), MessageMaker()
    items = [item for batch in interleave(simulation.imu, field_samples(simulation)) for item in maker.of_event(batch)]
    T_imu_base, zero = Pose(np.eye(3), np.array([-0.3, 0.0, 0.0])), maker.make("geometry_msgs/Vector3", 0.0, 0.0, 0.0)
    twist = maker.make("geometry_msgs/TwistWithCovariance", maker.make("geometry_msgs/Twist", zero, zero), np.zeros(36))
    for stamp, _, pose, _ in simulation.views():
        base = maker.pose(stamp, (pose @ T_imu_base).t, rotations.to_quaternion(pose.R))
        placed = maker.make("geometry_msgs/PoseWithCovariance", base.pose, np.zeros(36))
        items.append(
            ("/wheels", stamp + 200_000_000, maker.make("nav_msgs/Odometry", base.header, "base", placed, twist))
        )
    with Writer(tmp_path / "bag", version=8) as writer:
        kinds = {topic: message.__msgtype__ for topic, _, message in items}
        connections = {
            topic: writer.add_connection(topic, kind, typestore=maker.types) for topic, kind in kinds.items()
        }
        for topic, stamp, message in sorted(items, key=lambda item: item[1]):
            writer.write(connections[topic], stamp, maker.types.serialize_cdr(message, kinds[topic]))
    options = "--estimator", "cloning", "--odometry", "wheels", "--set", "output.imu_in_base=0.3 0 0 0 0 0 1"
    vio(command, tmp_path / "bag", "--out", tmp_path, *options)
    rows = np.loadtxt(tmp_path / "trajectory.txt")
    assert len(rows) == 200
    assert np.linalg.norm(rows[-1, 1:4] - pose.t) < 0.12
    assert not summary(tmp_path)["findings"]
