"""A whole simulated recording, rendered as it is read."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vio_node.geometry.arrays import Array
from vio_node.geometry.pose import Pose, level_move
from vio_node.geometry.rig import Rig
from vio_node.inertial.measurements import Measurement
from vio_node.inertial.samples import SECOND_NS, ImuSamples
from vio_node.io.recording import Event, in_stamp_order, interleave
from vio_node.io.text.trajectories import Trajectory
from vio_node.simulation.motion import BLOCK_M, BLOCKS, HALLWAY_M, MOTIONS, SIDEWAY_M, STOREY_M, TOWN_SCALE
from vio_node.simulation.scene import Board, Renderer, Room, make_texture
from vio_node.simulation.sensors import ideal_readings, noisy_readings, walking_biases
from vio_node.tracking.frames import Frame

START_NS = 1_700_000_000 * SECOND_NS
IMU_LEAD_S = 0.2
PIXEL_NOISE = 2.0


@dataclass(frozen=True)
class Scenario:
    """What happens in a simulation.

    `dark` lists spells without light in seconds. With `mover`, a board sways across a third of the view.
    """

    motion: str = "flight"
    duration_s: float = 20.0
    seed: int = 0
    camera_hz: float = 20.0
    imu_hz: float = 200.0
    dark: tuple[tuple[float, float], ...] = ()
    mover: bool = False


class TrueView(NamedTuple):
    """Where the rig really is at one frame."""

    stamp_ns: int  # on the cameras' clock
    time_s: float  # the true time, since the start
    T_world_imu: Pose
    lit: bool


class Simulation:
    """A scenario's truth and IMU samples. `rig` is the true one: its time offset and scale factors go into the data."""

    def __init__(self, rig: Rig, scenario: Scenario, board: Board | None = None) -> None:
        self.rig = rig
        self.scenario = scenario
        self._board = board
        rng = np.random.default_rng(scenario.seed)
        self._motion = MOTIONS[scenario.motion](rng)
        times = np.arange(-IMU_LEAD_S, scenario.duration_s + IMU_LEAD_S, 1 / scenario.imu_hz)
        self.ideal_imu = ImuSamples(_stamps(times), ideal_readings(self._motion, times))
        self.biases = walking_biases(len(times), scenario.imu_hz, rig.imu_noise, rng)  # at each sample
        biased = self.ideal_imu.readings + self.biases
        readings = noisy_readings(biased, scenario.imu_hz, rig.imu_noise, rig.imu_scale, rng)
        self.imu = ImuSamples(self.ideal_imu.stamps_ns, readings)
        self.truth = Trajectory(self.imu.stamps_ns, *self._motion(times))
        buildings = {
            "corridors": Room.building(BLOCKS, BLOCK_M),
            "streets": Room.building(BLOCKS, BLOCK_M).enlarged(TOWN_SCALE),
            "hallway": Room.hallway(HALLWAY_M, SIDEWAY_M),
            "stairs": Room.hallway(HALLWAY_M, SIDEWAY_M, STOREY_M),
        }
        self.room = buildings.get(scenario.motion) or Room.around(self.truth.positions)
        self.frame_times = np.arange(round(scenario.duration_s * scenario.camera_hz)) / scenario.camera_hz

    def views(self) -> Iterator[TrueView]:
        """The truth of each frame."""
        stamps = _stamps(self.frame_times - self.rig.time_offset_s).tolist()
        for stamp, time, position, R in zip(stamps, self.frame_times, *self._motion(self.frame_times), strict=True):
            is_dark = any(start <= time < end for start, end in self.scenario.dark)
            yield TrueView(stamp, time, Pose(R, position), lit=not is_dark)

    def velocities(self, times: Array) -> Array:
        """The IMU's true velocity (n, 3) in the world, at these times in seconds."""
        return (self._motion(times + 1e-3)[0] - self._motion(times - 1e-3)[0]) / 2e-3

    def T_truth_map(self, estimate: Trajectory) -> Pose:
        """The frame of an estimate in the simulation's world, given that both share their first position and
        heading.
        """
        time = (estimate.stamps_ns[:1] - START_NS) / SECOND_NS
        positions, attitudes = self._motion(time)
        return level_move(estimate.pose(0), Pose(attitudes[0], positions[0]))

    def events(self, *measurements: Iterable[Measurement]) -> Iterator[Event]:
        """IMU samples, rendered stereo pairs and any other sensors' measurements, in the order of their stamps."""
        return interleave(self.imu, in_stamp_order(*measurements, self._frames()))

    def _frames(self) -> Iterator[Frame]:
        rig = self.rig
        rng = np.random.default_rng([self.scenario.seed, 1])
        texture = make_texture(rng)
        cameras = [(Renderer(rig.left, self.room, texture), rig.T_imu_left)]
        cameras += [(Renderer(rig.right, self.room, texture), rig.T_imu_right)]
        for stamp_ns, time, T_world_imu, lit in self.views():
            board = _mover(T_world_imu @ rig.T_imu_left, time) if self.scenario.mover else self._board
            images = []
            for side, (renderer, T_imu_camera) in enumerate(cameras):
                gain = (1 + 0.1 * np.sin(time + 2 * side)) * (1.0 if lit else 0.005)
                image = renderer.render(T_world_imu @ T_imu_camera, board) * np.float32(gain)
                image += PIXEL_NOISE * rng.standard_normal(image.shape, np.float32) + 0.5
                images.append(np.clip(image, 0, 255).astype(np.uint8))
            yield Frame(stamp_ns, images[0], images[1])


def _stamps(times: Array) -> Array:
    return START_NS + np.round(times * SECOND_NS).astype(np.int64)


def _mover(T_world_camera: Pose, time: float) -> Board:
    """Like a person who walks along in front of the robot."""
    return Board(T_world_camera @ Pose(np.eye(3), np.array([0.4 * np.sin(0.9 * time), 0.0, 1.2])), 0.36, 0.7)
