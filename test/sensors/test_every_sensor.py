"""What holds for each sensor that has a description, whatever it measures."""

from dataclasses import astuple

import numpy as np
import pytest

from vio_node.estimators.driver import EstimatorDriver
from vio_node.estimators.pose_reset import PoseReset
from vio_node.geometry import rotations
from vio_node.geometry.pose import Pose
from vio_node.inertial.buffer import ImuWindow
from vio_node.inertial.measurements import Measurement
from vio_node.io.bags.writing import write_bag
from vio_node.io.datasets.folders import write_folder
from vio_node.io.opening import open_recording
from vio_node.sensors import SENSORS
from vio_node.settings import configure
from vio_node.simulation.features import Sight, simulate_features
from vio_node.simulation.recording import START_NS, Scenario, Simulation
from vio_node.simulation.sensors import make_rig

RIG = make_rig(halved=True)
every_sensor = pytest.mark.parametrize("sensor", [each for each in SENSORS if each.models], ids=lambda each: each.name)


def measurements_of(sensor, simulation):
    # A receiver must be this good to find its heading in so small a room.
    return sensor.load(sensor.simulation)(
        simulation, min(sensor.simulated_sigma, 0.02 if sensor.places_on_earth else 9)
    )


@every_sensor
@pytest.mark.parametrize("late_s", [0.3, 0.5])
@pytest.mark.parametrize("event", ["set_pose", "restart"])
def test_late_readings_are_used_before_and_after_a_pose_reset_or_a_restart(sensor, late_s, event):
    simulation = Simulation(RIG, Scenario("circle", 14.0, camera_hz=10.0))
    settings = configure({"filter.max_landmarks": 20, f"topics.{sensor.name}": sensor.default_topic})
    driver = EstimatorDriver(RIG, settings)
    driver.add_window(ImuWindow(0, 0, simulation.imu))
    waiting = measurements_of(sensor, simulation)[::-1]
    sent = [0] * 140
    used = [0] * 140
    for number, (features, _) in enumerate(simulate_features(simulation, RIG, Sight(count=25))):
        while waiting[-1].stamp_ns + late_s * 1e9 <= features.stamp_ns:
            sent[number] += 1
            driver.add(waiting.pop())
        if number == 60 and event == "set_pose":
            elsewhere = Pose(rotations.exp(np.array([0.0, 0.0, 2.0])), np.array([30.0, -20.0, 7.0]))
            driver.reset_pose(PoseReset(elsewhere, 0.01 * np.eye(6)))
        elif number == 60:
            driver._estimator._restart_cause = "a test"
        before = driver.channels[sensor.name].health.record.used
        (estimate,) = driver.add(features)
        used[number] = driver.channels[sensor.name].health.record.used - before
    assert estimate.frame_ns - START_NS == 13.9e9
    # A new filter knows no pose from before its start.
    for frames in (slice(10, 60), slice(60 if event == "set_pose" else 70, 140)):
        assert sum(used[frames]) >= 0.95 * sum(sent[frames]) > 0


@every_sensor
@pytest.mark.parametrize("write", [write_folder, write_bag])
def test_what_is_written_is_read_again(sensor, write, tmp_path):
    simulation = Simulation(RIG, Scenario("circle", 0.2, camera_hz=5.0))
    written = measurements_of(sensor, simulation)
    write(tmp_path / "recording", simulation.events(written), RIG, None)
    topics = configure({f"topics.{sensor.name}": sensor.default_topic}).topics
    read = [
        event for event in open_recording(tmp_path / "recording", topics).events() if isinstance(event, Measurement)
    ]
    assert [each.stamp_ns for each in read] == [each.stamp_ns for each in written]
    for ours, theirs in zip(astuple(written[-1]), astuple(read[-1]), strict=True):
        # Our bags hold no mountings.
        if not isinstance(ours, tuple):
            assert theirs == pytest.approx(ours, rel=1e-12)
