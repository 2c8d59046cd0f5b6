"""Make a recording with rendered stereo images, IMU samples and ground truth.

vio simulate --out out/flight --duration 30
vio simulate --out out/robot --motion circle --format mcap
"""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from pathlib import Path

from vio_node.calibration.targets import aprilgrid
from vio_node.cli.job import with_progress
from vio_node.cli.options import between
from vio_node.io.bags.writing import write_bag
from vio_node.io.datasets.folders import write_folder
from vio_node.sensors import SENSORS
from vio_node.simulation.motion import MOTIONS
from vio_node.simulation.recording import Scenario, Simulation
from vio_node.simulation.sensors import LENSES, make_rig
from vio_node.simulation.target import board_of

NAME = "simulate"
_SIMULATED = [sensor for sensor in SENSORS if sensor.simulation]


def add_arguments(parser: ArgumentParser) -> None:
    """Add this command's arguments."""
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="the new recording")
    parser.add_argument(
        "--format",
        choices=("folder", "mcap", "sqlite3"),
        default="folder",
        help="an EuRoC folder (default) or a ROS 2 bag",
    )
    parser.add_argument(
        "--motion",
        choices=MOTIONS,
        default="flight",
        help="circle and straight are a ground robot; corridors, hallway and stairs a walk; waving stays in front of "
        "an AprilGrid of 6x6 tags of 0.088 m (default: flight)",
    )
    parser.add_argument("--lens", choices=LENSES, default="radtan", help="the cameras (default: radtan)")
    parser.add_argument("--duration", type=between(0.5, 7200), default=20.0, metavar="S", help="seconds (default: 20)")
    parser.add_argument("--seed", type=between(0, 2**32), default=0, metavar="N", help="varies motion, room and noise")
    parser.add_argument(
        "--dark",
        type=float,
        nargs=2,
        action="append",
        default=[],
        metavar=("FROM", "TO"),
        help="a spell without light, in seconds",
    )
    parser.add_argument("--mover", action="store_true", help="add a moving object that covers a third of the view")
    for sensor in _SIMULATED:
        parser.add_argument(
            f"--{sensor.folder}",
            type=between(1e-12, 1e3),
            nargs="?",
            const=sensor.simulated_sigma,
            metavar="SIGMA",
            help=f"add {sensor.default_topic}, with noise of this σ in SI units (default: {sensor.simulated_sigma:g})",
        )


def execute(arguments: Namespace) -> int:
    """Run the command. Returns the exit status."""
    dark = tuple(map(tuple, arguments.dark))
    scenario = Scenario(
        motion=arguments.motion,
        duration_s=arguments.duration,
        seed=int(arguments.seed),
        dark=dark,
        mover=arguments.mover,
    )
    board = board_of(aprilgrid(6, 6, 0.088, 0.3)) if arguments.motion == "waving" else None
    simulation = Simulation(make_rig(arguments.lens), scenario, board)
    sigmas = [getattr(arguments, sensor.folder) for sensor in _SIMULATED]
    logs = [
        each.load(each.simulation)(simulation, sigma) for each, sigma in zip(_SIMULATED, sigmas, strict=True) if sigma
    ]
    events = with_progress(simulation.events(*logs), len(simulation.frame_times))
    if arguments.format == "folder":
        write_folder(arguments.out, events, simulation.rig, simulation.truth)
    else:
        write_bag(arguments.out, events, simulation.rig, simulation.truth, arguments.format)
    print(f"{len(simulation.frame_times)} stereo pairs in {arguments.out}")
    return 0
