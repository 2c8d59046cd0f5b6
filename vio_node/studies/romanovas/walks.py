"""A walk with dark stairs, its visual odometry, and the ways to fuse that with the IMU."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from vio_node.estimators.cloning.loose import Cloning, DeadReckoning, Fusion, Substitution
from vio_node.estimators.cloning.visual import VisualOdometry
from vio_node.evaluation.errors import Comparison, interpolate
from vio_node.geometry.arrays import Array
from vio_node.inertial.integration import ProcessNoise, turns_to
from vio_node.inertial.navigation import NavigationState
from vio_node.io.text.trajectories import Trajectory
from vio_node.sensors.magnetometer.cloning_update import FieldUpdate
from vio_node.sensors.magnetometer.compass import Compass
from vio_node.sensors.magnetometer.measurement import MagneticSamples
from vio_node.sensors.magnetometer.reader import FieldReader
from vio_node.sensors.magnetometer.simulation import field_samples
from vio_node.settings import configure
from vio_node.simulation.features import EXACT, Sight, known_start, simulate_features
from vio_node.simulation.motion import STAIRS_S
from vio_node.simulation.recording import Scenario, Simulation
from vio_node.simulation.sensors import make_rig
from vio_node.studies.romanovas.vector_filter import PaperFusion

CAMERA_HZ = 10.0
SIGHT = Sight(count=60, noise_px=0.4, outlier_rate=0.02)
REST_BIAS_SIGMA = 5e-4  # rad/s
SETTINGS = configure(EXACT | {"filter.gyro_bias_sigma": REST_BIAS_SIGMA})
COLUMNS = ("ATE (m)", "RMS heading error (°)", "RMS tilt error (°)", "orientation NEES")


def _with_field(start: NavigationState, noise: ProcessNoise, fields: MagneticSamples, fusion: str) -> Fusion:
    cloning = Cloning(start, noise)
    reader = FieldReader.of(fields, configure({"magnetometer.fusion": fusion}))
    cloning.sensors = [FieldUpdate(reader.channel)]
    return cloning


METHODS: dict[str, Callable[[NavigationState, ProcessNoise, MagneticSamples], Fusion]] = {
    "vo": lambda start, noise, _: DeadReckoning(start, noise),
    "paper's substitution": partial(PaperFusion, clones=False, field="none"),
    "paper's substitution, magnetometer": partial(PaperFusion, clones=False, field="always"),
    "paper's substitution, gate": partial(PaperFusion, clones=False, field="gate"),
    "paper's cloning": partial(PaperFusion, clones=True, field="none"),
    "paper's cloning, magnetometer": partial(PaperFusion, clones=True, field="always"),
    "paper's cloning, gate": partial(PaperFusion, clones=True, field="gate"),
    "substitution": lambda start, noise, _: Substitution(start, noise),
    "cloning": lambda start, noise, _: Cloning(start, noise),
    "cloning, update": partial(_with_field, fusion="update"),
    "cloning, gate": partial(_with_field, fusion="gate"),
}


class Walk:
    """One seed's simulation and increments, which all methods share."""

    def __init__(self, seed: int, duration_s: float, dark: bool) -> None:
        rig = make_rig()
        scenario = Scenario("stairs", duration_s, seed, CAMERA_HZ, dark=(STAIRS_S,) if dark else ())
        self.simulation = Simulation(rig, scenario)
        # As after a start-up at rest, which shows the gyro's bias. Substitution cannot find its vertical part.
        imu = self.simulation.imu
        rest_bias = np.append(self.simulation.biases[0, :3], np.zeros(3))
        rng = np.random.default_rng([seed, 5])
        rest_bias[:3] += rng.normal(0, REST_BIAS_SIGMA, 3)
        self._imu = replace(imu, readings=imu.readings - rest_bias)
        self._fields = MagneticSamples.of(field_samples(self.simulation))
        self._start = known_start(self.simulation, SETTINGS, rng).navigation
        self._noise = ProcessNoise.of(rig.imu_noise, SETTINGS.imu)
        odometry = VisualOdometry(rig)
        frames = [features for features, _ in simulate_features(self.simulation, rig, SIGHT)]
        self._increments = [(features.stamp_ns, odometry.step(features)) for features in frames][1:]

    def fused(self, method: str, shift_ns: int = 0) -> list[NavigationState]:
        """A method's states at the frames. The fusion takes each frame to be `shift_ns` later than it is."""
        start = self._start
        first_ns = start.stamp_ns + shift_ns
        turn = turns_to(self._imu, np.array([first_ns]), start.stamp_ns, start.scale, start.bias)[0]
        pose = replace(start.T_world_imu, R=start.T_world_imu.R @ turn)
        fusion = METHODS[method](replace(start, stamp_ns=first_ns, T_world_imu=pose), self._noise, self._fields)
        states = []
        for stamp_ns, increment in self._increments:
            fusion.advance(increment, self._imu, stamp_ns + shift_ns)
            states.append(fusion.state)
        return states

    def aligned(self, states: list[NavigationState], gyro_only: bool) -> list[NavigationState]:
        """The states as a compass behind the estimator turns them."""
        compass = Compass(FieldReader.of(self._fields, SETTINGS), gyro_only)
        return [compass.align(state, self._imu, state.stamp_ns) for state in states]

    def score(self, states: list[NavigationState]) -> Array:
        """The COLUMNS of a path."""
        estimate = Trajectory.of(states)
        comparison = Comparison(estimate, interpolate(self.simulation.truth, estimate.stamps_ns))
        x, y, z = np.degrees(np.sqrt((comparison.errors()[:, 3:] ** 2).mean(axis=0)))
        return np.array([comparison.ate_m(), z, np.hypot(x, y), comparison.nees((1e-6, 1e-6))[:, 1].mean()])
