"""The nodes between a simulated quadrotor and a stand-in for its autopilot."""

import subprocess

import numpy as np
import pytest
from helpers import ROOT, VIO, poses, vio
from numpy.testing import assert_allclose

pytest.importorskip("rclpy")
pytestmark = pytest.mark.ros

from drone import ARDUPILOT, Quadrotor, StandIn
from rclpy.qos import qos_profile_sensor_data
from robot import Robot, live, ros, stamp_ns
from scipy.spatial.transform import Rotation
from sensor_msgs.msg import FluidPressure, NavSatFix
from trolley import calibration

from vio_node.io.datasets.folders import FolderRecording
from vio_node.msg import ControlOdometry

ON_BASE = "output.imu_in_base=0 0 0 0 0 0 1"
FRD = np.array([1.0, -1.0, -1.0])


class Flight:
    """Position control in the autopilot's own axes, from the last ODOMETRY that the stand-in has decoded."""

    def __init__(self, robot, autopilot, side_m):
        self.robot, self.heard, self.drone = robot, autopilot.heard["ODOMETRY"], Quadrotor(side_m)
        self.goal, self.errors = np.zeros(3), []

    def age_s(self):
        return self.drone.stamp_ns / 1e9 - self.heard[-1].time_usec / 1e6 if self.heard else np.inf

    def step(self, velocity=(0.0, 0.0, 0.0), light=1.0):
        self.goal = self.goal + 0.1 * np.array(velocity)
        # Without odometry, an autopilot would land. This one only stays level, with the air to brake it.
        command = -self.drone.velocity
        if is_fed := self.age_s() < 0.3:
            last = self.heard[-1]
            moving = Rotation.from_quat([*last.q[1:], last.q[0]]).apply([last.vx, last.vy, last.vz])
            command = FRD * np.clip(4 * (self.goal - (last.x, last.y, last.z)) + 3 * (velocity - moving), -3, 3)
        for event in self.drone.fly(command, light):
            self.robot.send(event)
        self.robot.spin(0.02)
        for _ in range(200):
            poses = self.robot.poses
            has_pose = not poses or self.drone.stamp_ns - stamp_ns(poses[-1]) < 1.5e8
            if has_pose and (not (is_fed and light) or self.age_s() < 0.05):
                break
            self.robot.spin(0.01)
        self.errors.append(np.linalg.norm(FRD * self.drone.position - self.goal))


@pytest.mark.parametrize(
    ("hover_s", "side_m"),
    [(6, 2), pytest.param(60, 20, marks=pytest.mark.long)],
)
def test_a_quadrotor_hovers_flies_a_square_and_is_told_of_the_dark(hover_s, side_m, tmp_path):
    options = "--calibration", calibration(tmp_path), "--set", ON_BASE, "autopilot.origin=48 11 500"
    with (
        StandIn(ARDUPILOT, cable=tmp_path / "tty") as autopilot,
        ros() as executor,
        live(tmp_path / "log", *options, "--mavlink", autopilot.url),
    ):
        robot = Robot(executor)
        pressures, fixes = (
            robot.listen(FluidPressure, "vio/autopilot/pressure"),
            robot.listen(NavSatFix, "vio/autopilot/fix"),
        )
        robot.connect()
        robot.wait(lambda: pressures and fixes and autopilot.heard["SET_GPS_GLOBAL_ORIGIN"])
        control = robot.listen(ControlOdometry, "vio/control_odometry")
        flight = Flight(robot, autopilot, side_m)
        for _ in range(10 * hover_s):
            flight.step()
        hover_m = max(flight.errors)
        for velocity in ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (-1.0, 0.0, 0.0), (0.0, -1.0, 0.0)):
            for _ in range(10 * side_m):
                flight.step(velocity)
        for _ in range(30):
            flight.step()
        closing_m, lit = flight.errors[-1], list(flight.heard)
        print(f"hovers within {hover_m:.3f} m, and closes the square to {closing_m:.3f} m")
        assert hover_m < 0.1 and closing_m < 0.2
        assert 30 < 1e6 / np.median(np.diff([each.time_usec for each in lit])) < 50
        assert (
            len({each.reset_counter for each in lit}) == 1
            and max(each.pose_covariance[0] for each in lit[35:]) < 0.1**2
        )

        for _ in range(80):
            flight.step(light=0.0)
        assert flight.age_s() > 8 - 2 and 0 < flight.heard[-1].quality < 20
        robot.wait(lambda: control[-1].quality == -1)
        for _ in range(10):
            flight.step()
        robot.wait(lambda: flight.age_s() < 1)
        assert flight.heard[-1].reset_counter != lit[-1].reset_counter
    assert (pressures[-1].fluid_pressure, fixes[-1].altitude, fixes[-1].position_covariance[0]) == (95500, 500, 2.25)
    assert autopilot.heard["SET_GPS_GLOBAL_ORIGIN"][0].latitude == 480_000_000


def test_px4_over_dds_gives_its_imu_and_gets_our_odometry(simulated, simulated_run, tmp_path):
    px4 = pytest.importorskip("px4_msgs.msg")
    options = (
        "--calibration",
        simulated,
        "--imu",
        "fmu/out/sensor_combined",
        "--set",
        "autopilot.px4_topic=fmu/in/vision",
    )
    with ros() as executor, live(tmp_path / "log", *options):
        robot = Robot(executor)
        robot.imu = robot.node.create_publisher(px4.SensorCombined, "fmu/out/sensor_combined", qos_profile_sensor_data)
        heard = robot.listen(px4.VehicleOdometry, "fmu/in/vision")
        robot.connect()
        robot.wait(lambda: robot.node.count_subscribers("/vio/control_odometry"))

        def send(event):
            if not hasattr(event, "readings"):
                return robot.send(event)
            for stamp, reading in event.rows():
                gyro, accel = reading.astype(np.float32).reshape(2, 3)
                fields = {"timestamp": stamp // 1000 + 2500, "gyro_integral_dt": 5000}
                robot.imu.publish(px4.SensorCombined(gyro_rad=gyro, accelerometer_m_s2=accel, **fields))
                robot.spin(0.002)

        robot.play(list(FolderRecording(simulated).events())[:80], send)
    last, offline = heard[-1], poses(simulated_run)
    expected = [np.interp(last.timestamp_sample / 1e6, offline[:, 0], offline[:, axis]) for axis in (1, 2, 3)]
    assert_allclose(last.position, FRD * expected, atol=0.1)
    assert (last.pose_frame, last.velocity_frame) == (2, 3) and last.quality > 50


def test_the_doctor_reads_an_autopilot_and_sends_it_no_odometry(simulated):
    with StandIn(parameters={"EKF2_EV_CTRL": 0}) as autopilot:
        command = [*VIO, "doctor", "--live", "--duration", "5", "--calibration", simulated, "--mavlink", autopilot.url]
        done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT, timeout=120)
    assert done.returncode == 1 and "set EKF2_EV_CTRL to 15" in done.stdout, done.stdout + done.stderr
    assert not autopilot.heard["ODOMETRY"]


def test_a_replay_sends_the_recordings_own_stamps(simulated, tmp_path):
    with StandIn() as autopilot:
        vio("replay", simulated, "--out", tmp_path, "--rate", 0.5, "--mavlink", autopilot.url)
    sent, offline = autopilot.heard["ODOMETRY"], poses(tmp_path)
    assert len(sent) > 50 and offline[0, 0] < sent[0].time_usec / 1e6 < offline[-1, 0]
    answers_s = np.array([each.tc1 for each in autopilot.heard["TIMESYNC"] if each.tc1]) / 1e9
    assert abs(answers_s - offline[-20, 0]).min() < 0.5
