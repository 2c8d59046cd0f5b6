"""Compare a trajectory with ground truth: ATE, relative error, Fréchet distance and NEES, as JSON.

ATE is the RMS position error after the best rigid fit. Relative errors are RMS over one second. NEES needs
covariances and is 3 on average when they are honest. The Fréchet distance compares the
paths' shapes, whatever their timing.

  vio eval MH_01_easy out/mh01
  vio eval truth.txt trajectory.txt --covariance covariance.txt
"""

from __future__ import annotations

import json
from argparse import ArgumentParser, Namespace
from pathlib import Path

from vio_node.errors import InputError
from vio_node.evaluation.errors import Comparison, frechet_m
from vio_node.io.opening import open_ground_truth
from vio_node.io.text.trajectories import read_tum

NAME = "eval"


def add_arguments(parser: ArgumentParser) -> None:
    """Add this command's arguments."""
    parser.add_argument(
        "truth", type=Path, metavar="TRUTH", help="a recording, an EuRoC ground-truth .csv or a TUM file"
    )
    parser.add_argument("trajectory", type=Path, metavar="TRAJECTORY", help="a TUM file, or the output folder of a run")
    parser.add_argument("--covariance", type=Path, metavar="FILE", help="the poses' covariances")


def execute(arguments: Namespace) -> int:
    """Run the command. Returns the exit status."""
    path = arguments.trajectory
    covariance = arguments.covariance
    if path.is_dir():
        covariance = covariance or path / "covariance.txt"
        path = path / "trajectory.txt"
    estimate = read_tum(path, covariance)
    truth = open_ground_truth(arguments.truth)
    try:
        comparison = Comparison.of(estimate, truth)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    print(json.dumps(comparison.figures() | {"frechet_m": frechet_m(comparison)}, indent=2))
    return 0
