import shutil

import numpy as np
import pytest
from helpers import numerical_jacobian, refused, shared, summary, vio
from numpy.testing import assert_allclose
from scipy.io import loadmat

from benchmarks import broad
from vio_node.diagnosis.sensors import SensorChecks
from vio_node.errors import InputError
from vio_node.estimators.choice import check_estimator
from vio_node.evaluation.errors import Comparison, interpolate
from vio_node.evaluation.monte_carlo import compare
from vio_node.geometry import rotations
from vio_node.inertial.samples import ImuSamples
from vio_node.io.datasets.folders import write_folder
from vio_node.io.recording import interleave
from vio_node.sensors.magnetometer.attitude import attitudes
from vio_node.sensors.magnetometer.cloning_update import by_attitude
from vio_node.sensors.magnetometer.compass import Compass
from vio_node.sensors.magnetometer.iron_fit import fit_iron
from vio_node.sensors.magnetometer.measurement import MagneticSamples
from vio_node.sensors.magnetometer.reader import FieldReader
from vio_node.sensors.magnetometer.simulation import field_samples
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


def fields_of(simulation, fault="clean"):
    clean = MagneticSamples.of(field_samples(simulation))
    return MagneticSamples(clean.stamps_ns, FAULTS[fault][0](clean.readings))


def fused(simulation, fault="clean", **changes):
    settings = configure({"estimator": "cloning", **changes})
    estimates = estimate_from_features(
        simulation, RIG, settings, Sight(count=30), fields_of(simulation, fault).singly()
    )
    estimate = compare(estimates, simulation.truth).estimate
    return Comparison(estimate, interpolate(simulation.truth, estimate.stamps_ns))


@pytest.mark.parametrize("fault", FAULTS)
def test_a_bad_magnetometer_is_named_and_does_not_corrupt_the_pose(fault):
    simulation = Simulation(RIG, Scenario("circle", 20.0, camera_hz=5.0))
    checks = SensorChecks(configure({}), 100)
    for event in interleave(simulation.imu, fields_of(simulation, fault).singly()):
        (checks.add_imu if isinstance(event, ImuSamples) else checks.add)(event)
    assert {finding.code for finding in checks.findings()} == FAULTS[fault][1]
    assert fault not in ("gauss", "microtesla") or fault in checks.findings()[0].evidence
    assert fused(simulation, fault).ate_m() < (0.012 if fault in ("uncalibrated", "frozen") else 0.025)


@pytest.mark.parametrize("name", ["ekf", "cloning"])
def test_the_heading_holds_through_disturbances_which_never_tilt(name):
    simulation = Simulation(RIG, Scenario(duration_s=40.0, camera_hz=5.0))
    common = {"estimator": name, "filter.max_landmarks": 15}
    alone = fused(simulation, **common, **{"magnetometer.use": False})
    turned = fused(simulation, **common, **{"magnetometer.use": True, "magnetometer.declination_deg": 10})
    assert abs(np.degrees(turned.errors()[75:, 5]) - 10).max() < 2.5
    assert_allclose(turned.estimate.attitudes[:, 2], alone.estimate.attitudes[:, 2], atol=1e-12)


@pytest.mark.parametrize("fusion", ["update", "gate"])
def test_the_field_inside_the_filter_finds_north(fusion):
    simulation = Simulation(RIG, Scenario(duration_s=10.0, camera_hz=5.0))
    turned = fused(simulation, **{"magnetometer.fusion": fusion, "magnetometer.declination_deg": 10})
    assert abs(np.degrees(turned.errors()[25:, 5]) - 10).max() < 2.5
    with pytest.raises(InputError, match="needs the estimator cloning"):
        check_estimator(configure({"magnetometer.fusion": fusion}))


def test_the_jacobian_of_the_fields_bearing():
    field = np.array([0.3, 0.5, -0.9])
    numerical = numerical_jacobian(lambda error: np.angle([(rotations.exp(error) @ field)[:2] @ (1, 1j)]), 3)
    assert_allclose(by_attitude(field), numerical[0], atol=1e-6)


def test_the_attitude_is_causal():
    simulation = Simulation(RIG, Scenario("waving", 3.0))
    imu = simulation.imu

    def run(imu, fields):
        compass = Compass(FieldReader.of(fields, configure({})), gyro_only=True)
        return np.concatenate([R for _, R in attitudes(interleave(imu, []), compass)])

    whole = run(imu, fields_of(simulation))
    cut = run(imu[:333], fields_of(simulation).between(0, imu.stamps_ns[332]))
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
    simulation = Simulation(RIG, Scenario("circle", 20.0, imu_hz=100.0))
    iron, before, after = fit_iron(simulation.imu, fields_of(simulation, "uncalibrated"))
    true = fields_of(simulation).readings
    found = iron.removed(true @ SOFT + HARD)
    assert after < before / 3
    assert np.degrees(np.median(abs(np.angle((found[:, :2] @ (1, 1j)) / (true[:, :2] @ (1, 1j)))))) < 3


@pytest.mark.slow
def test_the_magnetometers_file_is_written_and_used(tmp_path):
    simulation = Simulation(RIG, Scenario("circle", 20.0))
    write_folder(tmp_path / "in", interleave(simulation.imu, fields_of(simulation, "uncalibrated").singly()), RIG, None)
    for name in ("cam0", "cam1"):
        shutil.rmtree(tmp_path / "in/mav0" / name)
    assert "mag-uncalibrated" in vio("doctor", tmp_path / "in", status=1).stdout
    vio("calibrate", tmp_path / "in", "--magnetometer", "--out", tmp_path)
    option = f"magnetometer.calibration={tmp_path / 'magnetometer.yaml'}"
    vio("doctor", tmp_path / "in", "--set", option)
    (tmp_path / "magnetometer.yaml").write_text("format_version: 2")
    assert "newer" in refused("attitude", tmp_path / "in", "--out", tmp_path, "--set", option)
