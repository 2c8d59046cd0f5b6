"""What an autopilot gets, and the link to it, without ROS."""

import sqlite3
import struct
import sys
import time

import numpy as np
import pytest
from helpers import poses, refused, vio, wait_for
from hypothesis import given, strategies
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

pytest.importorskip("pymavlink")

from drone import ARDUPILOT, PX4, RIG, SYSTEM, Quadrotor, StandIn
from pymavlink.dialects.v20 import common as mavlink

from vio_node import Odometer
from vio_node.api.calibration import calibration_of_rig
from vio_node.autopilot.address import Address
from vio_node.autopilot.control import FAILED, ControlFeed, ControlOdometry
from vio_node.autopilot.link import Link
from vio_node.autopilot.messages import ODOMETRY_BYTES, odometry_message
from vio_node.autopilot.preflight import Preflight
from vio_node.errors import InputError
from vio_node.estimators.ekf.standstill import Standstill
from vio_node.geometry.pose import Pose
from vio_node.inertial.odometry import Covariances
from vio_node.inertial.propagator import BodyMotion
from vio_node.ros.buffer.cdr import read_imu

LEVEL = ControlOdometry(10**9, Pose.identity(), np.zeros(6), np.eye(6), np.eye(6), 90, 1)
RIGHT = {
    PX4: {"EKF2_EV_CTRL": 15, "EKF2_EV_NOISE_MD": 0, "EKF2_EV_QMIN": 0, "EKF2_EV_DELAY": 0.0, "EKF2_HGT_REF": 3}
    | {"EKF2_GPS_CTRL": 0, **{f"EKF2_EV_POS_{axis}": 0.0 for axis in "XYZ"}},
    ARDUPILOT: {"VISO_TYPE": 1, "VISO_QUAL_MIN": 0, "VISO_DELAY_MS": 20, **{f"VISO_POS_{axis}": 0.0 for axis in "XYZ"}}
    | {f"EK3_SRC1_{state}": 6 for state in ("POSXY", "VELXY", "POSZ", "VELZ", "YAW")},
}


@given(strategies.integers(0, 10**6))
def test_the_frames_are_those_of_an_independent_conversion(seed):
    rng = np.random.default_rng(seed)
    yaw, pitch, roll = rng.uniform(-1.5, 1.5, 3) * (2, 1, 2)
    position, twist, (pose_errors, twist_errors) = rng.normal(0, 9, 3), rng.normal(0, 3, 6), rng.normal(size=(2, 6, 20))
    pose = Pose(Rotation.from_euler("ZYX", [yaw, pitch, roll]).as_matrix(), position)
    odometry = ControlOdometry(5_000_006_000, pose, twist, np.cov(pose_errors), np.cov(twist_errors), 42, 1)
    data = odometry_message(odometry, 200).pack(mavlink.MAVLink(None))
    sent = mavlink.MAVLink(None).decode(bytearray(data))

    def frd(rows):
        return np.array([(forward, -left, -up) for forward, left, up in rows.reshape(-1, 3, *rows.shape[1:])])

    w, x, y, z = sent.q
    assert_allclose(Rotation.from_quat([x, y, z, w]).as_euler("ZYX"), [-yaw, -pitch, roll], atol=1e-4)
    assert abs(np.linalg.norm(sent.q) - 1) < 1e-5
    assert_allclose([sent.x, sent.y, sent.z], frd(position)[0], atol=1e-5)
    assert_allclose(
        [[sent.vx, sent.vy, sent.vz], [sent.rollspeed, sent.pitchspeed, sent.yawspeed]], frd(twist), atol=1e-5
    )
    for packed, errors in ((sent.pose_covariance, pose_errors), (sent.velocity_covariance, twist_errors)):
        whole = np.cov(frd(errors).reshape(6, -1))
        assert_allclose(packed, [whole[row, column] for row in range(6) for column in range(row, 6)], atol=1e-5)
    form = sent.time_usec, sent.frame_id, sent.child_frame_id, sent.estimator_type, sent.reset_counter, sent.quality
    assert form == (5_000_006, 20, 12, 3, 200, 42) and len(data) == ODOMETRY_BYTES


def test_the_quality_falls_first_and_each_break_is_counted():
    feed = ControlFeed()

    def at(ms, x=0.0, speed_sigma=0.01):
        covariances = Covariances(np.diag([1e4, 1e4, 1e4, 1e-5, 1e-5, 9.0]), speed_sigma**2 * np.eye(6))
        return feed.graded(ms * 10**6, BodyMotion((x, 0, 0, 0, 0, 0, 1), (0,) * 6), covariances)

    assert at(0).quality == FAILED
    feed.note_tracking(0, 60)
    good = at(30)
    assert good.quality > 90 and good.pose_covariance.max() < 0.02**2
    feed.note_tracking(30 * 10**6, 12)
    blind = [at(ms) for ms in range(60, 1200, 30)]
    assert 40 > blind[0].quality > blind[25].quality > 0 and blind[-1].quality == FAILED
    assert {each.resets for each in blind} == {good.resets}
    feed.note_tracking(1200 * 10**6, 60)
    assert at(1200, speed_sigma=0.5).quality == FAILED
    counts = [
        each.resets - good.resets for each in (at(1230), at(1260), at(1290, x=0.5), at(1320, x=0.5), at(1600, x=0.5))
    ]
    assert counts == [1, 1, 2, 2, 3]


@pytest.mark.parametrize("url", ["udpout:host", "udpout:h:99999", "flight.tlog", "udpbcast:255.255.255.255:14550"])
def test_what_is_no_address_is_refused(url):
    with pytest.raises(InputError, match="is no MAVLink address"):
        Address.of(url)


def test_a_missing_pymavlink_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pymavlink", None)
    with pytest.raises(InputError, match="needs the Python package pymavlink"):
        Address.of("udpout:127.0.0.1:14540")


@pytest.mark.parametrize("serial", [False, True])
def test_the_link_keeps_time_and_finds_the_autopilot_again(serial, tmp_path):
    cable = tmp_path / "tty" if serial else None
    with StandIn(cable=cable) as first:
        link = Link(Address.of(first.url), time.time_ns)
        wait_for(lambda: link.round_trip_ns is not None and any(each.tc1 for each in first.heard["TIMESYNC"]))
        answer, met = next(each for each in first.heard["TIMESYNC"] if each.tc1), link.autopilot
        assert abs(answer.tc1 - time.time_ns()) < 60e9 and answer.ts1 < first.boot_ns()
        assert abs(link.on_our_clock(first.boot_ns()) - time.time_ns()) < link.round_trip_ns + 0.5e9
        wait_for(lambda: first.boot_ns() > 1.5e9)
    with StandIn(cable=cable, port=0 if serial else first.port) as rebooted:
        wait_for(lambda: link.autopilot not in (None, met))
        link.send(odometry_message(LEVEL, 1))
        wait_for(lambda: rebooted.heard["ODOMETRY"])
    link.close()
    (sent,) = rebooted.heard["ODOMETRY"]
    assert (sent.get_srcSystem(), sent.get_srcComponent()) == (SYSTEM, 197) and first.heard["HEARTBEAT"]


def examined(stand_in, url=None):
    with stand_in:
        link = Link(Address.of(url or stand_in.url), None)
        preflight = Preflight(link, 35.0)
        preflight.add(LEVEL, LEVEL.stamp_ns + 20_000_000)
        codes = {"autopilot-silent", "autopilot-unchecked"}
        wait_for(lambda: preflight.poll() or not codes & {finding.code for finding in preflight.findings()})
        link.close()
    assert set(stand_in.heard) <= {"HEARTBEAT", "TIMESYNC", "PARAM_REQUEST_READ", "COMMAND_LONG"}
    assert {each.command for each in stand_in.heard["COMMAND_LONG"]} == {mavlink.MAV_CMD_REQUEST_MESSAGE}
    return [finding for finding in preflight.findings() if finding.fault and "round trip" not in finding.evidence]


@pytest.mark.parametrize("kind", [PX4, ARDUPILOT])
def test_each_wrong_parameter_is_named_with_its_right_value(kind):
    right = RIGHT[kind]
    assert not [finding for finding in examined(StandIn(kind, right)) if "DELAY_MS" not in finding.fix]
    wrong = {
        name: type(value)(0 if name == "EKF2_EV_CTRL" else 2000 if "DELAY" in name else 80)
        for name, value in right.items()
    }
    fixes = dict(finding.fix.removeprefix("set ").split(" to ") for finding in examined(StandIn(kind, wrong)))
    assert fixes.keys() == right.keys()
    assert all(float(fixes[name]) == value or name == "VISO_DELAY_MS" for name, value in right.items())


def test_a_slow_line_and_a_wrong_mounting_are_named(tmp_path):
    stand_in = StandIn(PX4, RIGHT[PX4], cable=tmp_path / "tty")
    stand_in.roll = np.pi / 2
    line, tilt = examined(stand_in, f"{tmp_path / 'tty'},57600")
    assert "takes 85750 baud" in line.evidence and "90° from the autopilot's" in tilt.evidence


def test_px4s_imu_is_read_from_a_bag(tmp_path):
    vio("simulate", "--out", tmp_path / "bag", "--format", "sqlite3", "--duration", 1)
    vio("run", tmp_path / "bag", "--out", tmp_path / "imu")
    (tmp_path / "bag/metadata.yaml").unlink()
    with sqlite3.connect(next((tmp_path / "bag").glob("*.db3"))) as bag:
        (topic,) = bag.execute("select id from topics where type = 'sensor_msgs/msg/Imu'").fetchone()
        bag.execute("update topics set type = 'px4_msgs/msg/SensorCombined' where id = ?", [topic])
        for number, data in bag.execute("select id, data from messages where topic_id = ?", [topic]).fetchall():
            stamp_ns, _, reading = read_imu(data, "")
            fields = round(stamp_ns / 1000) + 2500, *reading[:3], 5000, 0, *reading[3:], 5000, 0
            combined = b"\0\1\0\0" + struct.pack("<Q3fIi3fII", *fields)
            bag.execute("update messages set data = ? where id = ?", [combined, number])
    vio("run", tmp_path / "bag", "--out", tmp_path / "px4", "--calibration", tmp_path / "imu/calibration.yaml")
    assert_allclose(poses(tmp_path / "px4")[:, 1:4], poses(tmp_path / "imu")[:, 1:4], atol=0.02)
    assert "needs --live" in refused("doctor", tmp_path / "bag", "--mavlink", "udpout:127.0.0.1:9")


@pytest.mark.slow
def test_a_hover_is_no_standstill_and_shows_no_projectors_dots(monkeypatch):
    standing, update = [], Standstill.update

    def record(standstill, *arguments, **options):
        update(standstill, *arguments, **options)
        standing.append(standstill.standing)

    monkeypatch.setattr(Standstill, "update", record)
    drone, odometer, command = Quadrotor(20), Odometer(calibration_of_rig(RIG, "rig")), np.zeros(3)
    for _ in range(200):
        imu, frame = drone.fly(command)
        for stamp_ns, reading in imu.rows():
            odometer.add_imu(stamp_ns, reading[:3], reading[3:])
        odometer.add_images(frame.stamp_ns, frame.left, frame.right)
        odometer.poll()
        if now := odometer.predict():
            command = -4 * now.position - 3 * now.velocity
    assert len(standing) > 150 and sum(standing) < 5
    assert not [finding for finding in odometer.findings() if finding.fault]
