import shutil
from dataclasses import replace

import numpy as np
import pytest
from helpers import numerical_jacobian, refused, shared, summary, vio
from numpy.testing import assert_allclose
from scipy.io import loadmat

from benchmarks import broad
from vio_node.errors import InputError
from vio_node.estimators.choice import check_estimator
from vio_node.estimators.cloning.attitude import attitudes
from vio_node.estimators.interface import Status
from vio_node.evaluation.errors import Comparison, interpolate
from vio_node.evaluation.monte_carlo import compare
from vio_node.geometry import rotations
from vio_node.geometry.pose import Pose
from vio_node.inertial.samples import MagneticSamples
from vio_node.io.bags.writing import MessageMaker
from vio_node.io.datasets.folders import write_folder
from vio_node.io.recording import interleave
from vio_node.sensors.magnetometer.checks import MagnetometerChecks
from vio_node.sensors.magnetometer.cloning_update import by_attitude
from vio_node.sensors.magnetometer.compass import Compass
from vio_node.sensors.magnetometer.field import NO_IRON
from vio_node.sensors.magnetometer.iron_fit import fit_iron
from vio_node.settings import configure
from vio_node.simulation.features import Sight, estimate_from_features
from vio_node.simulation.recording import Scenario, Simulation
from vio_node.simulation.sensors import make_rig

RIG = make_rig()
HARD, SOFT = np.array([25e-6, -18e-6, 12e-6]), np.array([[1.1, 0.05, 0.0], [0.05, 0.92, -0.04], [0.0, -0.04, 0.98]])
FAULTS = {
    "clean": (lambda fields: fields, set()),
    "microtesla": (lambda fields: 1e6 * fields, {"mag-units"}),
    "gauss": (lambda fields: 1e4 * fields, {"mag-units"}),
    "uncalibrated": (lambda fields: fields @ SOFT + HARD, {"mag-uncalibrated"}),
    "frozen": (lambda fields: 0 * fields + fields[0], {"mag-frozen"}),
}


def with_fields(simulation, change):
    magnetic = simulation.imu.magnetic
    return replace(simulation.imu, magnetic=MagneticSamples(magnetic.stamps_ns, change(magnetic.readings)))


def fused(simulation, **changes):
    estimates = estimate_from_features(simulation, RIG, configure({"estimator": "cloning", **changes}), Sight(count=30))
    estimate = compare(estimates, simulation.truth).estimate
    return Comparison(estimate, interpolate(simulation.truth, estimate.stamps_ns))


@pytest.mark.parametrize("fault", FAULTS)
def test_a_bad_magnetometer_is_named_and_does_not_corrupt_the_pose(fault):
    simulation = Simulation(RIG, Scenario("circle", 20.0, camera_hz=5.0, magnetometer=True))
    simulation.imu, checks = with_fields(simulation, FAULTS[fault][0]), MagnetometerChecks(NO_IRON, 100)
    for batch in interleave(simulation.imu, []):
        checks.add(batch)
    assert {finding.code for finding in checks.findings()} == FAULTS[fault][1]
    assert fault not in ("gauss", "microtesla") or fault in checks.findings()[0].evidence
    assert fused(simulation).ate_m() < (0.012 if fault in ("uncalibrated", "frozen") else 0.025)


@pytest.mark.parametrize("name", ["ekf", "cloning"])
def test_the_heading_holds_through_disturbances_which_never_tilt(name):
    simulation = Simulation(RIG, Scenario(duration_s=40.0, camera_hz=5.0, magnetometer=True))
    common = {"estimator": name, "filter.max_landmarks": 15}
    alone = fused(simulation, **common, **{"magnetometer.use": False})
    turned = fused(simulation, **common, **{"magnetometer.use": True, "magnetometer.declination_deg": 10})
    assert abs(np.degrees(turned.errors()[75:, 5]) - 10).max() < 2.5
    assert_allclose(turned.estimate.attitudes[:, 2], alone.estimate.attitudes[:, 2], atol=1e-12)


@pytest.mark.parametrize("fusion", ["update", "gate"])
def test_the_field_inside_the_filter_finds_north(fusion):
    simulation = Simulation(RIG, Scenario(duration_s=10.0, camera_hz=5.0, magnetometer=True))
    turned = fused(simulation, **{"magnetometer.fusion": fusion, "magnetometer.declination_deg": 10})
    assert abs(np.degrees(turned.errors()[25:, 5]) - 10).max() < 2
    with pytest.raises(InputError, match="needs the estimator cloning"):
        check_estimator(configure({"magnetometer.fusion": fusion}))


def test_the_jacobian_of_the_fields_bearing():
    field = np.array([0.3, 0.5, -0.9])
    numerical = numerical_jacobian(lambda error: np.angle([(rotations.exp(error) @ field)[:2] @ (1, 1j)]), 3)
    assert_allclose(by_attitude(field), numerical[0], atol=1e-6)


def test_cloning_carries_on_through_darkness():
    simulation = Simulation(RIG, Scenario(duration_s=16.0, camera_hz=10.0, dark=((10.0, 12.0),)))
    estimates = list(estimate_from_features(simulation, RIG, configure({"estimator": "cloning"})))
    assert [estimates[k].status for k in (110, 125)] == [Status.COASTING, Status.TRACKING]
    assert compare(estimates, simulation.truth).ate_m() < 0.015


def test_the_attitude_is_causal():
    imu = Simulation(RIG, Scenario("waving", 3.0, magnetometer=True)).imu
    whole, cut = (
        np.concatenate([R for _, R in attitudes(interleave(each, []), Compass(0.0, NO_IRON, True))])
        for each in (imu, replace(imu[:333], magnetic=imu.magnetic))
    )
    assert len(whole) == len(imu)
    assert_allclose(cut, whole[:333], atol=1e-12)


@pytest.mark.slow
def test_a_real_trial_with_a_magnet_beats_vqf(tmp_path):
    trial = loadmat(shared("data/broad/30_disturbed_stationary_magnet_C.mat"), simplify_cells=True)
    broad.write_trial(trial, tmp_path)
    vio("attitude", tmp_path, "--out", tmp_path)
    assert broad.errors_deg(trial, np.loadtxt(tmp_path / "attitude.txt")[:, 1:])[0] < broad.VQF_DEG["30"]
    assert summary(tmp_path)["east_north_up"]


def test_iron_is_fitted_also_on_flat_ground():
    simulation = Simulation(RIG, Scenario("circle", 20.0, imu_hz=100.0, magnetometer=True))
    iron, before, after = fit_iron(with_fields(simulation, FAULTS["uncalibrated"][0]))
    true = simulation.imu.magnetic.readings
    found = iron.removed(true @ SOFT + HARD)
    assert after < before / 3
    assert np.degrees(np.median(abs(np.angle((found[:, :2] @ (1, 1j)) / (true[:, :2] @ (1, 1j)))))) < 3


@pytest.mark.slow
def test_the_magnetometers_file_is_written_and_used(tmp_path):
    simulation = Simulation(RIG, Scenario("circle", 20.0, magnetometer=True))
    write_folder(tmp_path / "in", interleave(with_fields(simulation, FAULTS["uncalibrated"][0]), []), RIG, None)
    for name in ("cam0", "cam1"):
        shutil.rmtree(tmp_path / "in/mav0" / name)
    assert "mag-uncalibrated" in vio("doctor", tmp_path / "in", status=1).stdout
    vio("calibrate", tmp_path / "in", "--magnetometer", "--out", tmp_path)
    option = f"magnetometer.calibration={tmp_path / 'magnetometer.yaml'}"
    vio("doctor", tmp_path / "in", "--set", option)
    (tmp_path / "magnetometer.yaml").write_text("format_version: 2")
    assert "newer" in refused("attitude", tmp_path / "in", "--out", tmp_path, "--set", option)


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

    simulation, maker = Simulation(RIG, Scenario("circle", 8.0, camera_hz=50.0, magnetometer=True)), MessageMaker()
    items = [item for batch in interleave(simulation.imu, []) for item in maker.of_event(batch)]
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
