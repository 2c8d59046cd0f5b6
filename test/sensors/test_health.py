"""Sensors that lie: none does harm, and none in silence."""

from dataclasses import replace
from functools import cache
from types import SimpleNamespace as Fields

import numpy as np
import pytest
from field import estimates_of, still_features
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from vio_node.diagnosis.health import HealthLog
from vio_node.diagnosis.sensors import SensorChecks
from vio_node.estimators.health import HealthMonitor, Use
from vio_node.estimators.sensor_channels import Channel
from vio_node.evaluation.monte_carlo import compare
from vio_node.io.sensor_formats import Mounts
from vio_node.sensors import SENSORS_BY_NAME
from vio_node.sensors.gnss.formats import FixMessages
from vio_node.sensors.gnss.simulation import DATUM, gnss_fixes
from vio_node.sensors.wheels.formats import WheelLog
from vio_node.sensors.wheels.measurement import WheelSpeed
from vio_node.sensors.wheels.pose_check import PoseCheck
from vio_node.sensors.wheels.simulation import SPEED_SCALE, wheel_speeds
from vio_node.settings import configure
from vio_node.simulation import motion
from vio_node.simulation.recording import START_NS, Scenario, Simulation
from vio_node.simulation.sensors import make_rig

RIG = make_rig(halved=True)
SIGMAS = {"wheels": 0.01, "gnss": 0.02, "mag": 3e-7, "barometer": 1.5}
SECOND = 10**9


def weaving(_):
    """A ground robot that keeps changing its speed and its turn, so that every fault shows."""
    fine = np.arange(-5.0, 40.0, 0.001)
    headings = 0.5 * fine + 0.5 * np.sin(1.1 * fine)
    places = np.cumsum((0.7 + 0.35 * np.sin(1.7 * fine)) * np.exp(1j * headings)) * 0.001
    splines = [np.polynomial.Chebyshev.fit(fine, each, 150) for each in (places.real, places.imag, headings)]

    def at(times):
        x, y, heading = (spline(times) for spline in splines)
        return np.column_stack([x, y, 0 * x]), motion.Rotation.from_rotvec(np.outer(heading, (0, 0, 1))).as_matrix()

    return at


@cache
def drive():
    """The simulation, its features, and the ATE of the cameras alone."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(motion.MOTIONS, "circle", weaving)
        simulation = Simulation(RIG, Scenario("circle", 18.0, camera_hz=10.0))
    frames = still_features(simulation, 25)
    return simulation, frames, compare(estimates_of(frames, simulation), simulation.truth).ate_m()


def run(name, measurements):
    simulation, frames, _ = drive()
    estimates = estimates_of(frames, simulation, measurements=measurements, **{f"topics.{name}": "sensor"})
    log = HealthLog()
    for estimate in estimates:
        log.add(estimate)
    return estimates, compare(estimates, simulation.truth).ate_m(), log.findings()


def healthy(name):
    sensor = SENSORS_BY_NAME[name]
    return sensor.load(sensor.simulation)(drive()[0], SIGMAS[name])


def mapped(measurement, change):
    if measurement.sensor == "wheels":
        forward, turn_rate = change(np.array([measurement.forward, measurement.turn_rate]), np.array([0.8, 0.0]))
        return replace(measurement, forward=forward, turn_rate=turn_rate)
    if measurement.sensor == "gnss":
        return replace(
            measurement, place=DATUM.from_enu(change(DATUM.to_enu(measurement.place), np.array([5.0, 3, 0])))
        )
    if measurement.sensor == "mag":
        return replace(measurement, field=change(measurement.field, np.array([3e-5, 0.0, 2e-5])))
    return replace(measurement, pascals=change(measurement.pascals, 60.0))


def spoilt(measurements, fault, start_s, length_s):
    stamps_ns = np.array([each.stamp_ns for each in measurements])
    first, end = stamps_ns.searchsorted(START_NS + SECOND * np.array([start_s, start_s + length_s]))
    behind = int(first - stamps_ns.searchsorted(stamps_ns[first] - 1.5 * SECOND))
    faults = {
        "frozen": lambda k: replace(measurements[first], stamp_ns=int(stamps_ns[k])),
        "zeroed": lambda k: mapped(measurements[k], lambda values, _: 0 * values),
        "scaled": lambda k: mapped(measurements[k], lambda values, _: 1.7 * values),
        "delayed": lambda k: replace(measurements[k - behind], stamp_ns=int(stamps_ns[k])),
        "jumping": lambda k: mapped(
            measurements[k], lambda values, step: values + step * (1 + k * 7 // (end - first) % 2)
        ),
    }
    return [faults[fault](k) if first <= k < end else each for k, each in enumerate(measurements)]


@pytest.mark.slow
@settings(max_examples=12, phases=[Phase.generate])
@given(
    st.sampled_from(list(SIGMAS)),
    st.sampled_from(["frozen", "zeroed", "scaled", "delayed", "jumping"]),
    st.floats(2.0, 8.0),
    st.sampled_from([1.0, 3.0, 5.0, 6.0, 8.0]),
)
def test_a_sensor_that_lies_does_no_harm_and_is_named(name, fault, start_s, length_s):
    _, ate_m, findings = run(name, spoilt(healthy(name), fault, start_s, length_s))
    # A compass turns the path as it learns, and a receiver bends it by its own noise.
    assert ate_m < 2 * max(drive()[2], clean_ate_m(name))
    # On a level floor, a barometer that is late reads the same.
    if length_s >= 5 and (name, fault) != ("barometer", "delayed"):
        assert any(finding.code.startswith(name) for finding in findings)


@cache
def clean_ate_m(name):
    _, ate_m, findings = run(name, healthy(name))
    assert not [finding for finding in findings if finding.fault]
    return ate_m


@pytest.mark.parametrize("rate_hz", [20, 30, 50])
def test_wheels_as_a_mean_of_ten_cycles_are_used(rate_hz):
    exact = wheel_speeds(drive()[0], 0.01)
    stamps_ns = np.arange(exact[0].stamp_ns, exact[-1].stamp_ns, SECOND // rate_hz)
    columns = np.array([(each.stamp_ns - START_NS, each.forward, each.turn_rate) for each in exact]).T
    means = [np.convolve(np.interp(stamps_ns - START_NS, columns[0], each), np.ones(10) / 10) for each in columns[1:]]
    speeds = [
        WheelSpeed(int(stamp), means[0][k], 0.0, means[1][k], exact[0].T_imu_base) for k, stamp in enumerate(stamps_ns)
    ]
    estimates, ate_m, findings = run("wheels", speeds[10:])
    (health,), report = estimates[-1].health, estimates[-1].reports["wheels"]
    assert health.used > 9 * health.rejected
    assert report.speed_scale == pytest.approx(SPEED_SCALE, rel=0.03)
    assert report.delay_s == pytest.approx(4.5 / rate_hz, abs=0.03)
    assert ate_m < 2 * drive()[2] and not findings


def test_wheels_that_spin_at_the_start_are_learnt_again():
    estimates, _, findings = run("wheels", spoilt(healthy("wheels"), "scaled", 0.0, 2.0))
    assert estimates[-1].health[0].use == Use.FUSED
    assert estimates[-1].reports["wheels"].speed_scale == pytest.approx(SPEED_SCALE, rel=0.02)
    assert [finding.code for finding in findings] in (["wheels-doubted"], ["wheels-left-out"])


def test_a_sensor_is_doubted_left_out_taken_back_and_missed():
    monitor, uses = HealthMonitor("wheels"), []
    for tenth in range(1, 100):
        monitor.admits(tenth * SECOND // 10, 1, 9.0 if 20 <= tenth < 60 else 0.1, "it slips")
        uses.append(monitor.record.use)
    monitor.note_silence(13 * SECOND)
    assert [uses[k] for k in (10, 25, 50, 62, 75)] == [Use.FUSED, Use.DOUBTED, Use.LEFT_OUT, Use.LEFT_OUT, Use.FUSED]
    assert (monitor.record.use, monitor.record.since_ns) == (Use.SILENT, 99 * SECOND // 10)


def test_a_restart_does_not_erase_the_record():
    simulation, frames, _ = drive()
    broken = Fields(rig=RIG, imu=simulation.imu[np.r_[:2600, 2740 : len(simulation.imu)]])
    speeds = spoilt(healthy("wheels"), "frozen", 3.0, 6.0)
    estimates = estimates_of(frames, broken, measurements=speeds, **{"topics.wheels": "wheel0"})
    assert any(each.restarts for each in estimates)
    assert estimates[-1].health[0].rejected > 250


def test_fixes_that_come_back_after_a_long_echo_are_taken_at_once():
    fixes = [
        mapped(each, lambda values, step: values + step) if 5 < (each.stamp_ns - START_NS) / SECOND < 14 else each
        for each in healthy("gnss")
    ]
    estimates, _, findings = run("gnss", fixes)
    assert np.linalg.norm(estimates[148].earth.T_enu_world.t - estimates[45].earth.T_enu_world.t) < 0.3
    assert sum(finding.evidence.count("moved by 5.") for finding in findings) == 2


def test_a_receiver_that_understates_its_noise_is_used_by_its_scatter():
    simulation = drive()[0]
    fixes = [replace(each, sigma_m=np.array([0.002, 0.004])) for each in gnss_fixes(simulation, 0.2)]
    estimates, _, _ = run("gnss", fixes)
    assert estimates[-1].health[0].used > 4 * estimates[-1].health[0].rejected
    assert 50 < estimates[-1].reports["gnss"].noise_ratio < 200
    checks = SensorChecks(configure({"topics.gnss": "gnss0"}), 100)
    checks.add_imu(simulation.imu)
    for fix in fixes:
        checks.add(fix)
    assert [finding.code for finding in checks.findings()] == ["gnss-overconfident"]


@pytest.mark.parametrize(("lead_s", "is_used"), [(0, True), (18, True), (37, True), (9, False), (-6, False)])
def test_stamps_on_another_time_scale_are_mended_or_left_out(lead_s, is_used):
    channel, taken = Channel(SENSORS_BY_NAME["gnss"], configure({})), []
    fixes = healthy("gnss")
    for fix in fixes:
        channel.add(replace(fix, stamp_ns=fix.stamp_ns + lead_s * SECOND), fix.stamp_ns + SECOND // 20)
        taken += channel.take(fix.stamp_ns - 2 * SECOND, fix.stamp_ns)
    assert [each.stamp_ns for each in taken[-40:]] == ([each.stamp_ns for each in fixes[-40:]] if is_used else [])
    assert is_used or "not on the IMU's clock" in channel.health.record.cause


@pytest.mark.parametrize(("status", "kind", "has_place"), [(-2, 0, True), (-1, 2, False), (2, 2, True)])
def test_a_fix_counts_unless_its_status_says_that_there_is_none(status, kind, has_place):
    message = Fields(
        latitude=47.0, longitude=8.0, altitude=450.0, status=Fields(status=status), header=Fields(frame_id="")
    )
    message.position_covariance, message.position_covariance_type = 4 * np.eye(3).ravel(), kind
    fix = FixMessages("fix").measurement_of(0, message, Mounts())
    assert fix.is_usable == has_place
    assert fix.sigma_m.tolist() == [2.0, 2.0]


@pytest.mark.parametrize("twist", ["right", "zero", "in odom", "km/h"])
def test_a_twist_that_does_not_fit_its_pose_is_taken_from_that(twist):
    check = PoseCheck()
    for k in range(200):
        heading = 1 + 0.01 * k
        pose = Fields(
            position=Fields(x=2 * np.sin(heading), y=-2 * np.cos(heading)),
            orientation=Fields(x=0.0, y=0.0, z=np.sin(heading / 2), w=np.cos(heading / 2)),
        )
        given_as = {"right": (1, 0, 0.5), "zero": (0, 0, 0), "km/h": (3.6, 0, 0.5)}
        values = given_as.get(twist, (np.cos(heading), np.sin(heading), 0.5))
        speed = check.checked(WheelSpeed(k * SECOND // 50, *values), pose)
    assert (speed.forward, speed.sideways, speed.turn_rate) == pytest.approx((1.0, 0.0, 0.5), abs=1e-3)
    assert speed.from_pose == (twist != "right")


@pytest.mark.parametrize(
    ("titles", "cells"),
    [
        ("speed,yaw_rate,battery", "2,0.5,12.6"),
        ("speed,yaw_rate", "2,0.5"),
        ("battery,yaw_rate [deg/s],speed [km/h]", "12.6,28.648,7.2"),
        ("speed_kmh,yaw_rate_dps", "7.2,28.648"),
        ("speed,yaw_rate\nns,km/h,deg/s", "7.2,28.648"),
        ("yaw_rate [deg/s],speed [km/h]\n-,-,-", "28.648,7.2"),
        ("speed [mm/s],yaw_rate", '"2,000.0",0.5'),
        ("v_x (mm/s),v_y (mm/s),w_z", "2000,0,0.5"),
    ],
)
def test_a_log_of_the_wheels_is_read_by_its_titles_and_units(titles, cells, tmp_path):
    rows = "".join(f"{START_NS + k * 20_000_000},{cells}\n" for k in range(4))
    (tmp_path / "data.csv").write_text(f"timestamp,{titles}\n{rows}")
    speed = WheelLog().read(tmp_path, [])[-1]
    assert (speed.forward, speed.sideways, speed.turn_rate) == pytest.approx((2.0, 0.0, 0.5), abs=1e-4)
