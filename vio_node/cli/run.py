"""Estimate a recording's trajectory offline, as fast as possible.

Writes trajectory.txt, covariance.txt, calibration.yaml, summary.json and report.html. Needs no ROS.

  vio run MH_01_easy --out out/mh01
  vio run flight.mcap --calibration camchain-imucam.yaml imu.yaml --out out/flight
"""

from __future__ import annotations

from argparse import ArgumentParser, Namespace

from vio_node.cli import options
from vio_node.cli.job import Job
from vio_node.pipeline import Pipeline

NAME = "run"


def add_arguments(parser: ArgumentParser) -> None:
    options.add_recording(parser)
    options.add_out(parser)
    options.add_settings(parser)


def execute(arguments: Namespace) -> int:
    job = Job(arguments)
    with job.writing(arguments.out):
        for estimate in Pipeline(job.rig, job.settings, job.masks).run(job.events()):
            job.results.add(estimate)
    return 0
