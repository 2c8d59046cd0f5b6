"""A sensor is added to the filter from outside the package. docs/adding-a-sensor.md walks through it."""

from dataclasses import dataclass

import numpy as np
import pytest

from vio_node.errors import InputError
from vio_node.estimators.driver import EstimatorDriver
from vio_node.estimators.ekf.blocks import Block
from vio_node.estimators.ekf.update import Residual
from vio_node.evaluation.monte_carlo import compare
from vio_node.inertial.buffer import ImuWindow
from vio_node.inertial.measurements import Measurement
from vio_node.pipeline import Pipeline
from vio_node.settings import configure
from vio_node.simulation.features import Sight, simulate_features
from vio_node.simulation.recording import Scenario, Simulation
from vio_node.simulation.sensors import make_rig

RIG, SIGMA_M, SEA_LEVEL_M = make_rig(halved=True), 0.01, 3.0


@dataclass(frozen=True)
class Height(Measurement):
    metres: float


class HeightSource:
    measurement_type = Height

    def __init__(self):
        self.offset = Block("height offset", 0.0, sigma=10.0, walk=1e-4)
        self.blocks = [self.offset]

    def linearise(self, height, imu):
        expected = imu.T_world_imu.t[2] + self.offset.value
        jacobians = imu.jacobians(by_position=np.array([[0.0, 0.0, 1.0]]))
        jacobians[self.offset] = np.eye(1)
        return Residual(height.metres - expected, jacobians, noise=np.array([[SIGMA_M**2]]))


def heights_of(simulation):
    """At 7 Hz, so that they fall between the frames."""
    truth = simulation.truth[3::29]
    metres = truth.positions[:, 2] + SEA_LEVEL_M + np.random.default_rng(0).normal(0, SIGMA_M, len(truth))
    return list(map(Height, truth.stamps_ns.tolist(), metres.tolist()))


def fly(simulation, heights, changes=None):
    made = []

    def make():
        made.append(HeightSource())
        return made[-1]

    driver = EstimatorDriver(RIG, configure({"filter.max_landmarks": 25, **(changes or {})}), sources=[make])
    estimates = driver.add_window(ImuWindow(0, 0, simulation.imu))
    for height in heights:
        estimates += driver.add(height)
    for features, _ in simulate_features(simulation, RIG, Sight(count=30)):
        estimates += driver.add(features)
    return compare(estimates, simulation.truth), made[-1]


@pytest.mark.parametrize("changes", [{}, {"estimator": "ekf-euclidean", "filter.mechanisation": "world"}], ids=str)
def test_a_height_sensor_holds_the_height_in_the_dark(changes):
    simulation = Simulation(RIG, Scenario(duration_s=16.0, camera_hz=10.0, dark=((6.0, 16.0),)))
    blind, _ = fly(simulation, [], changes)
    aided, source = fly(simulation, heights_of(simulation), changes)
    errors, sigmas = aided.errors()[60:, 2], np.sqrt(aided.estimate.covariances[60:, 2, 2])
    assert abs(errors).max() < 0.03 < 0.1 < abs(blind.errors()[-1, 2])
    assert (abs(errors) < 3.5 * sigmas).all()
    assert source.offset.value[0] == pytest.approx(SEA_LEVEL_M + simulation.truth.positions[40, 2], abs=0.02)


def test_the_shared_gate_keeps_a_wild_reading_out_and_order_of_arrival_does_not_matter():
    simulation = Simulation(RIG, Scenario(duration_s=3.0, camera_hz=10.0))
    heights = heights_of(simulation)
    clean, _ = fly(simulation, heights[:12] + heights[13:])
    wild, _ = fly(simulation, [*heights[13:], Height(heights[12].stamp_ns, 50.0), *heights[11::-1]])
    assert abs(wild.estimate.positions - clean.estimate.positions).max() < 1e-3


def test_the_pipeline_takes_the_sensor_among_its_events():
    simulation = Simulation(RIG, Scenario(duration_s=1.0, camera_hz=10.0))
    source = HeightSource()
    pipeline = Pipeline(RIG, configure({}), sources=[lambda: source])
    assert len(list(pipeline.run([*heights_of(simulation), *simulation.events()]))) == 10
    assert source.offset.value[0] == pytest.approx(SEA_LEVEL_M + simulation.truth.positions[40, 2], abs=0.03)


def test_a_sensor_that_nothing_takes_is_refused():
    with pytest.raises(InputError, match="use ekf"):
        EstimatorDriver(RIG, configure({"estimator": "keyframe"}), sources=[HeightSource])
    with pytest.raises(TypeError, match="no source for a Height"):
        EstimatorDriver(RIG, configure({})).add(Height(0, 1.0))
