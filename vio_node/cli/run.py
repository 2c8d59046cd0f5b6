"""Estimate a recording's trajectory offline, as fast as possible.

Writes trajectory.txt, covariance.txt, calibration.yaml, summary.json and report.html; with --map also
trajectory_map.txt, map.ply and a floor plan. Needs no ROS.

  vio run MH_01_easy --out out/mh01
  vio run flight.mcap --calibration camchain-imucam.yaml imu.yaml --out out/flight
  vio run MH_01_easy --out out/mh01 --map --save-map hall.viomap
"""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from pathlib import Path

from vio_node.cli import options
from vio_node.cli.job import Job
from vio_node.evaluation.map_results import Mapped
from vio_node.interrupts import ignore_interrupts
from vio_node.mapping.export import export
from vio_node.mapping.map_file import starting_map, write_map
from vio_node.mapping.mapper import Mapper
from vio_node.pipeline import Pipeline

NAME = "run"


def add_arguments(parser: ArgumentParser) -> None:
    options.add_recording(parser)
    options.add_out(parser)
    options.add_settings(parser)
    options.add_mapping(parser)


def execute(arguments: Namespace) -> int:
    job = Job(arguments)
    settings = job.settings
    mapper = Mapper(job.rig, settings, job.masks, starting_map(settings.map)) if settings.map.wanted() else None
    with job.writing(arguments.out):
        try:
            for estimate in Pipeline(job.rig, settings, job.masks, mapper).run(job.events()):
                job.results.add(estimate)
        finally:
            if mapper is not None and job.results.last is not None:
                ignore_interrupts()
                _keep_map(mapper, job, arguments.out)
    return 0


def _keep_map(mapper: Mapper, job: Job, folder: Path) -> None:
    settings, atlas = job.settings.map, mapper.compact()
    job.results.mapped = Mapped(atlas, mapper.trail())
    export(mapper, folder, settings)
    if settings.save:
        write_map(Path(settings.save).expanduser(), atlas)
