from dataclasses import replace

import numpy as np
import pytest
from helpers import numerical_jacobian
from numpy.testing import assert_allclose

from vio_node.geometry import rotations
from vio_node.geometry.pose import Pose
from vio_node.geometry.rig import ImuNoise
from vio_node.inertial.buffer import ImuBuffer
from vio_node.inertial.feed import ImuFeed
from vio_node.inertial.integration import ProcessNoise, by_time_shift, integrate, resample
from vio_node.inertial.navigation import NavigationState, advance
from vio_node.inertial.odometry import ContinuousOdometry, Sample
from vio_node.inertial.samples import ImuHistory, ImuSamples
from vio_node.settings import ImuSettings, OutputSettings
from vio_node.simulation.motion import flight
from vio_node.simulation.sensors import ideal_readings

MS = 1_000_000
MOTION = flight(np.random.default_rng(3))
STAMPS = np.arange(0, 3000 * MS, 5 * MS)
IMU = ImuSamples(STAMPS, ideal_readings(MOTION, STAMPS * 1e-9))
NOISE = ProcessNoise.of(ImuNoise(), ImuSettings(gyro_roughness=0.0, accel_roughness=0.0))
START, END = 102 * MS, 203 * MS


def true_state(stamp_ns):
    positions, R = MOTION(stamp_ns * 1e-9 + np.array([0, -1e-4, 1e-4]))
    velocity = (positions[2] - positions[1]) / 2e-4 @ R[0]
    return NavigationState(stamp_ns, Pose(R[0], positions[0]), velocity, np.zeros(6), np.ones(6), 1e-4 * np.eye(21))


def as_vector(increment, about):
    return np.concatenate([increment.position, rotations.log(increment.R @ about.R.T), increment.velocity])


def over(samples=IMU, bias=0.0, shift_ns=0):
    return integrate(samples, START + shift_ns, END + shift_ns, np.ones(6), bias, NOISE)


def test_dead_reckoning_follows_the_motion():
    reached, true = advance(true_state(START), IMU, 2103 * MS, NOISE), true_state(2103 * MS)
    assert_allclose(reached.T_world_imu.matrix(), true.T_world_imu.matrix(), atol=1e-4)
    assert_allclose(reached.velocity, true.velocity, atol=1e-4)


def test_jacobian_by_the_readings():
    numerical = numerical_jacobian(lambda error: as_vector(over(bias=-error), over()), 6)
    assert_allclose(over().by_reading, numerical, atol=2e-5)


def test_jacobian_by_the_time_offset():
    readings = resample(IMU, START, END).readings
    numerical = numerical_jacobian(lambda shift: as_vector(over(shift_ns=round(shift[0] * 1e9)), over()), 1, 1e-3)
    assert_allclose(by_time_shift(over(), readings[0], readings[-1]), numerical[:, 0], atol=2e-4)


def test_the_covariance_moves_as_errors_do():
    state = true_state(START)
    reached = advance(state, IMU, END, ProcessNoise(np.zeros(6), np.zeros(6), np.zeros(6)))

    def carried(error):
        pose = Pose(rotations.exp(error[3:6]) @ state.T_world_imu.R, state.T_world_imu.t + error[:3])
        start = replace(
            state, T_world_imu=pose, velocity=state.velocity + error[6:9], bias=error[9:15], scale=1 + error[15:]
        )
        end = advance(start, IMU, END, NOISE)
        turn = rotations.log(end.T_world_imu.R @ reached.T_world_imu.R.T)
        return np.concatenate([end.T_world_imu.t, turn, end.velocity, end.bias, end.scale])

    F = numerical_jacobian(carried, 21)
    assert_allclose(reached.covariance * 1e4, F @ F.T, atol=2e-3)


def test_the_increment_covariance_matches_sampled_noise():
    rng, sigma = np.random.default_rng(0), NOISE.white * 200**0.5
    errors = [
        as_vector(over(ImuSamples(STAMPS, IMU.readings + rng.normal(0, sigma, (600, 6)))), over()) for _ in range(500)
    ]
    assert_allclose(np.std(errors, axis=0), np.sqrt(over().covariance.diagonal()), rtol=0.15)


def test_a_gap_in_the_samples_widens_the_covariance_to_cover_its_error():
    holed = over(IMU[(STAMPS < 110 * MS) | (STAMPS > 195 * MS)])
    assert (abs(as_vector(holed, over()) - as_vector(over(), over())) < np.sqrt(holed.covariance.diagonal())).all()


def test_the_history_sorts_and_stays_bounded():
    history = ImuHistory(span_s=1.0)
    for index in [*range(300), 301, 300, 300, *range(302, 600)]:
        history.add(IMU[index : index + 1])
        assert (np.diff(history.samples.stamps_ns) > 0).all()
    assert len(history.samples) <= 202


@pytest.mark.parametrize("announced_late_by", [0, 3, 40])
def test_windows_do_not_depend_on_when_a_frame_is_announced(announced_late_by):
    buffer, windows = ImuBuffer(ImuSettings(window_margin_s=0.012), 0.0), []
    for index in range(200):
        windows += buffer.add(IMU[index : index + 1])
        if index >= announced_late_by and (index - announced_late_by) % 10 == 0:
            windows += buffer.announce(int(STAMPS[index - announced_late_by]))
    assert [window.sequence for window in windows[:15]] == list(range(15))
    assert [window.samples.stamps_ns[-1] - window.stamp_ns for window in windows[:15]] == [15 * MS] * 15
    assert np.array_equal(np.concatenate([window.samples.stamps_ns for window in windows[:15]]), STAMPS[:144])


def test_windows_go_on_when_the_cameras_fall_silent():
    buffer = ImuBuffer(ImuSettings(), 0.0)
    windows = buffer.announce(0) + [window for index in range(600) for window in buffer.add(IMU[index : index + 1])]
    assert [window.silent for window in windows] == [False] + [True] * 19


def feed(odometry, samples):
    return [odometry.add(Sample(stamp_ns, reading.tolist())) for stamp_ns, reading in samples.rows()]


def pose_of(odometry):
    pose = np.array(odometry.body().pose)
    return Pose(rotations.from_quaternion(pose[3:]), pose[:3])


def test_a_large_correction_moves_map_to_odom_and_not_odom():
    odometry = ContinuousOdometry(NOISE, OutputSettings())
    feed(odometry, IMU[:25])
    odometry.correct(true_state(100 * MS))
    assert all(feed(odometry, IMU[25:40]))
    jump, state = Pose(rotations.exp(np.array([0, 0, 0.3])), np.array([1.0, 2.0, 0.5])), true_state(152 * MS)
    odometry.correct(replace(state, T_world_imu=jump @ state.T_world_imu))
    for row in range(40, 70):
        feed(odometry, IMU[row : row + 1])
        assert_allclose(pose_of(odometry).matrix(), true_state(STAMPS[row]).T_world_imu.matrix(), atol=1e-5)
    assert_allclose(odometry.T_map_odom.matrix(), jump.matrix(), atol=1e-5)
    assert odometry.jumps == 1


@pytest.mark.parametrize("step_ns", [0, 2000 * MS, -2000 * MS])
def test_after_a_gap_or_a_step_of_the_clock_odom_goes_on_from_where_it_was(step_ns):
    odometry = ContinuousOdometry(NOISE, OutputSettings())
    feed(odometry, IMU[:25])
    odometry.correct(true_state(100 * MS))
    feed(odometry, IMU[25:40])
    before = pose_of(odometry)
    later = ImuSamples(IMU.stamps_ns + step_ns, IMU.readings)
    assert not any(feed(odometry, later[100:110]))
    odometry.correct(true_state(150 * MS))
    assert not any(feed(odometry, later[110:120])), "an estimate from before the gap must not be carried across it"
    odometry.correct(replace(true_state(550 * MS), stamp_ns=550 * MS + step_ns))
    assert_allclose(pose_of(odometry).t, before.t, atol=1e-9)
    assert all(feed(odometry, later[120:130]))
    in_map = odometry.T_map_odom @ pose_of(odometry)
    assert_allclose(in_map.matrix(), true_state(STAMPS[129]).T_world_imu.matrix(), atol=1e-5)


def test_a_leap_of_the_velocity_is_believed_only_when_it_lasts():
    odometry = ContinuousOdometry(NOISE, OutputSettings())
    feed(odometry, IMU[:25])
    state = true_state(100 * MS)
    odometry.correct(state)
    speeds = []
    for _ in range(3):
        odometry.correct(replace(state, velocity=state.velocity + 5.0))
        speeds.append(np.linalg.norm(odometry.body().twist[:3]))
    assert speeds[0] == speeds[1] < 3 < speeds[2]


def test_one_stray_stamp_costs_no_odometry():
    odometry = ContinuousOdometry(NOISE, OutputSettings())
    feed(odometry, IMU[:25])
    odometry.correct(true_state(100 * MS))
    assert not odometry.add(Sample(3_600_000 * MS, [0.0] * 6))
    assert all(feed(odometry, IMU[25:40]))


def test_the_trackers_get_each_sample_once_and_before_they_ask():
    feeder = ImuFeed(0.002)
    sent = []
    for row in range(1, 200):
        # Each image comes 22 ms after its stamp.
        if row % 10 == 5:
            feeder.note_frame(STAMPS[row - 5])
            assert row < 30 or sent[-1].stamps_ns[-1] == STAMPS[row - 4]
        if len(batch := feeder.take(IMU[:row])):
            sent.append(batch)
    assert len(sent) <= 20
    assert np.array_equal(ImuSamples.joined(sent).stamps_ns, STAMPS[:192])
    assert len(feeder.take(IMU[:196], needed_for_ns=STAMPS[193])) == 4


def test_the_twist_is_the_bodys_own():
    T_imu_body = Pose(rotations.exp(np.array([0.3, -1.0, 2.0])), np.array([0.5, -0.2, 0.1]))
    odometry = ContinuousOdometry(NOISE, OutputSettings())
    odometry.set_body(T_imu_body)
    feed(odometry, IMU[:25])
    odometry.correct(true_state(100 * MS))
    feed(odometry, IMU[25:41])
    before, after = (true_state(stamp * MS).T_world_imu @ T_imu_body for stamp in (199, 201))
    step = before.inverse() @ after
    expected = np.concatenate([step.t, rotations.log(step.R)]) / 0.002
    assert_allclose(odometry.body().twist, expected, atol=3e-3)
