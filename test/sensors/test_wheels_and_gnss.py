"""Wheels and a receiver."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import numerical_jacobian, poses, refused, shared, summary, vio
from numpy.testing import assert_allclose

from vio_node import Measurement, Odometer, read_recording
from vio_node.diagnosis.sensors import SensorChecks
from vio_node.estimators.driver import EstimatorDriver
from vio_node.evaluation.monte_carlo import compare
from vio_node.geometry.geodesy import Datum, from_earth, to_earth
from vio_node.inertial.buffer import ImuWindow
from vio_node.io.opening import open_recording
from vio_node.sensors.gnss.measurement import GnssFix
from vio_node.sensors.gnss.simulation import DATUM, T_ENU_TRUTH, gnss_fixes
from vio_node.sensors.magnetometer.simulation import field_samples
from vio_node.sensors.wheels.measurement import Grip, WheelSpeed
from vio_node.sensors.wheels.simulation import SPEED_SCALE, wheel_speeds
from vio_node.settings import configure
from vio_node.simulation.features import Sight, simulate_features
from vio_node.simulation.recording import START_NS, Scenario, Simulation
from vio_node.simulation.sensors import make_rig

RIG = make_rig(halved=True)
WHEELS, GNSS = {"topics.wheels": "wheel0"}, {"topics.gnss": "gnss0"}


def simulation_of(motion, duration_s=14.0, **changes):
    return Simulation(RIG, Scenario(motion, duration_s, camera_hz=10.0, **changes))


def drive(simulation, measurements, changes, late_ns=0):
    driver = EstimatorDriver(RIG, configure({"filter.max_landmarks": 25, **changes}))
    estimates = driver.add_window(ImuWindow(0, 0, simulation.imu))
    waiting = sorted(measurements, key=lambda each: -each.stamp_ns)
    for features, _ in simulate_features(simulation, RIG, Sight(count=30)):
        while waiting and waiting[-1].stamp_ns + late_ns <= features.stamp_ns:
            estimates += driver.add(waiting.pop())
        estimates += driver.add(features)
    return estimates


def during(measurements, start_s, end_s, change):
    return [change(each) if start_s < (each.stamp_ns - START_NS) / 1e9 < end_s else each for each in measurements]


def errors_on_earth(simulation, estimates):
    placed = [each for each in estimates if each.earth]
    rows = simulation.truth.stamps_ns.searchsorted([each.frame_ns for each in placed])
    places = [each.earth.datum.from_enu(each.earth.T_enu_world.apply(each.navigation.T_world_imu.t)) for each in placed]
    errors = DATUM.to_enu(np.array(places)) - T_ENU_TRUTH.apply(simulation.truth.positions[rows])
    return errors, np.sqrt([each.earth.covariance.diagonal() for each in placed])


def test_geodesy_agrees_with_pyproj():
    pyproj = pytest.importorskip("pyproj")
    places = np.random.default_rng(0).uniform([-90, -180, -400], [90, 180, 9000], (200, 3))
    theirs = np.transpose(pyproj.Transformer.from_crs("EPSG:4979", "EPSG:4978").transform(*places.T))
    assert_allclose(to_earth(places), theirs, rtol=0, atol=1e-6)
    assert_allclose(to_earth(from_earth(theirs)), theirs, rtol=0, atol=1e-5)
    local = pyproj.Transformer.from_pipeline("+proj=topocentric +ellps=WGS84 +lat_0=-33 +lon_0=151 +h_0=40")
    assert_allclose(Datum(-33.0, 151.0, 40.0).to_enu(places), np.transpose(local.transform(*theirs.T)), atol=1e-5)


@pytest.mark.parametrize("sensor", ["wheels", "gnss"])
def test_the_jacobians_by_a_sensors_own_blocks(sensor):
    simulation = simulation_of("circle", 8.0)
    driver = EstimatorDriver(RIG, configure({"filter.max_landmarks": 25, **WHEELS, **GNSS}))
    driver.add_window(ImuWindow(0, 0, simulation.imu))
    fixes = gnss_fixes(simulation, 0.02)
    for measurement in [*wheel_speeds(simulation, 0.01), *fixes]:
        driver.add(measurement)
    for features, _ in simulate_features(simulation, RIG, Sight(count=30)):
        driver.add(features)
    ekf = driver._estimator._estimator.filter
    speed = wheel_speeds(simulation, 0.01)[-1]
    model, history = driver.channels[sensor].model, ekf.sensors.history

    def linearise():
        if sensor == "gnss":
            return model.linearise(ekf.motion(), history, fixes[-5], np.zeros(3), np.ones(3))
        twist = np.array([speed.forward, 0.0, speed.turn_rate])
        return model.linearise(ekf.state, ekf.motion(), history, history.now_ns - 3 * 10**8, 10**8, twist)

    for block in model.blocks:
        value = block.value

        def expected(nudge, block=block, value=value):
            block.value = value + nudge
            error = linearise().error
            block.value = value
            return -error

        ours = linearise().jacobians[block]
        # The wheels' axes turn a little with their blocks, which the Jacobian leaves out.
        assert_allclose(ours, numerical_jacobian(expected, len(value)), atol=0.04, err_msg=str(block))


def test_wheels_carry_the_pose_through_the_dark():
    simulation = simulation_of("circle", 18.0, dark=((8.0, 18.0),))
    blind = compare(drive(simulation, [], {}), simulation.truth).errors()
    estimates = drive(simulation, wheel_speeds(simulation, 0.01), WHEELS)
    aided = compare(estimates, simulation.truth).errors()
    assert np.linalg.norm(aided[-1, :3]) < min(0.2, np.linalg.norm(blind[-1, :3]) / 2)


def test_the_speed_scale_is_learnt():
    simulation = simulation_of("straight")
    wheels = drive(simulation, wheel_speeds(simulation, 0.01), WHEELS)[-1].reports["wheels"]
    assert wheels.speed_scale == pytest.approx(SPEED_SCALE, abs=0.01)


def test_a_slip_is_noticed_and_adds_no_error():
    simulation = simulation_of("circle")
    speeds = during(wheel_speeds(simulation, 0.01), 8, 10, lambda each: replace(each, forward=1.6 * each.forward))
    estimates = drive(simulation, speeds, WHEELS)
    assert [estimates[frame].reports["wheels"].grip for frame in (70, 90, 130)] == [
        Grip.GRIPPING,
        Grip.SLIPPING,
        Grip.GRIPPING,
    ]
    errors = compare(estimates, simulation.truth).errors()[:, :3]
    assert np.linalg.norm(errors[105] - errors[78]) < 0.03


@pytest.mark.parametrize("factor", [-1.0, 3.6, 1000.0])
def test_wheels_with_a_wrong_sign_or_unit_are_left_out(factor):
    simulation = simulation_of("circle", 8.0)
    speeds = [replace(each, forward=factor * each.forward) for each in wheel_speeds(simulation, 0.01)]
    estimates = drive(simulation, speeds, WHEELS)
    assert estimates[-1].reports["wheels"].grip != Grip.GRIPPING
    assert compare(estimates, simulation.truth).ate_m() < 0.05


@pytest.mark.parametrize("changes", [{}, {"magnetometer.use": True}], ids=str)
@pytest.mark.slow
def test_rtk_gives_centimetres_and_an_echo_is_thrown_out(changes):
    simulation = simulation_of("flight")
    fixes = during(gnss_fixes(simulation, 0.02), 9, 11, lambda fix: replace(fix, place=fix.place + (1e-4, 0, 0)))
    estimates = drive(simulation, [*fixes, *field_samples(simulation)], GNSS | changes)
    errors, sigmas = errors_on_earth(simulation, estimates)
    assert len(errors) > 70
    assert abs(errors[:, :2]).max() < 0.12
    assert np.mean(abs(errors) < 3 * sigmas) > 0.9
    assert 8 <= np.count_nonzero(~np.concatenate([each.reports["gnss"].used for each in estimates])) <= 12


def test_late_fixes_change_nothing_and_a_fixed_datum_is_kept():
    simulation = simulation_of("flight", 8.0)
    changes = GNSS | {"gnss.datum": "47.001 8.0 400"}
    prompt, late = (drive(simulation, gnss_fixes(simulation, 0.02), changes, ns)[-1] for ns in (0, 200_000_000))
    assert_allclose(late.navigation.T_world_imu.t, prompt.navigation.T_world_imu.t, rtol=0, atol=1e-12)
    assert late.earth.datum == Datum(47.001, 8.0, 400.0)


def findings_of(change):
    settings = configure({**WHEELS, **GNSS, "topics.cameras": False})
    checks = SensorChecks(settings, 100)
    for event in open_recording(shared("data/comma_highway"), settings.topics).events():
        if isinstance(event, WheelSpeed | GnssFix):
            checks.add(change(event))
        else:
            checks.add_imu(event)
    return [finding.code for finding in checks.findings()]


@pytest.mark.parametrize(
    ("code", "kind", "change"),
    [
        (None, WheelSpeed, lambda each: each),
        ("wheels-unit", WheelSpeed, lambda each: replace(each, forward=3.6 * each.forward)),
        ("wheels-clock", WheelSpeed, lambda each: replace(each, stamp_ns=each.stamp_ns + 10**12)),
        ("gnss-no-fix", GnssFix, lambda each: replace(each, place=np.full(3, np.nan))),
        ("gnss-frozen", GnssFix, lambda each: replace(each, place=np.array([37.7, -122.4, 30.0]))),
        ("gnss-exchanged", GnssFix, lambda each: replace(each, place=each.place[[1, 0, 2]])),
    ],
)
def test_the_doctor_names_a_spoilt_sensor_of_a_real_car(code, kind, change):
    assert findings_of(lambda each: change(each) if isinstance(each, kind) else each) == ([code] if code else [])


@pytest.mark.parametrize(("factor", "lasts_s"), [(1.5, 1.0), (0.6, 2.0)])
def test_without_cameras_wheels_that_spin_or_lock_at_the_start_are_learnt_again(factor, lasts_s):
    recording = read_recording(shared("data/comma_highway"), {"topics.wheels": "wheel0", "topics.end_s": 15})
    odometer, first_ns = Odometer(recording.calibration, recording.settings), None
    for item in recording:
        if isinstance(item, Measurement):
            first_ns, speed = first_ns or item.stamp_ns, item.values[0]
            item = replace(item, values=item.values * (factor if item.stamp_ns < first_ns + 1e9 * lasts_s else 1))
        odometer.add(item)
    assert np.linalg.norm(odometer.finish()[-1].velocity) == pytest.approx(speed, rel=0.05)
    codes = [finding.code for finding in odometer.findings()]
    assert ("wheels-reset" in codes, "wheels-left-out" in codes) == (True, False)


@pytest.mark.slow
def test_a_real_car_without_cameras_is_placed_on_the_earth(tmp_path):
    recording = shared("data/comma_highway")
    vio("run", recording, "--wheels", "wheel0", "--gnss", "gnss0", "--out", tmp_path)
    truth = np.loadtxt(recording / "mav0/state_groundtruth_estimate0/data.csv", delimiter=",")
    datum = Datum(*np.loadtxt(recording / "mav0/state_groundtruth_estimate0/datum.txt"))
    fixes = np.loadtxt(tmp_path / "fixes.csv", delimiter=",")
    true = np.transpose([np.interp(fixes[:, 0], truth[:, 0], truth[:, axis]) for axis in (1, 2)])
    assert len(fixes) > 500
    assert np.linalg.norm(datum.to_enu(fixes[100:, 1:4])[:, :2] - true[100:], axis=1).max() < 3
    assert (tmp_path / "track.gpx").read_text().count("<trkpt") > 50


@pytest.mark.slow
def test_a_simulated_bag_carries_both_sensors(tmp_path):
    bag, out = tmp_path / "bag", tmp_path / "out"
    vio("simulate", "--out", bag, "--format", "mcap", "--motion", "circle", "--duration", 3, "--wheels", "--gnss", 0.02)
    vio("run", bag, "--out", out, "--wheels", "/wheel0", "--gnss", "/gnss0")
    assert len(poses(out)) == 60
    assert summary(out)["wheels"]["share_of_frames"]["gripping"] > 0.7
    assert summary(out)["gnss"]["used"] > 0
    assert "use ekf" in refused("run", bag, "--out", out, "--wheels", "/wheel0", "--estimator", "keyframe")
