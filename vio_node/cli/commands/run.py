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
from vio_node.errors import InputError
from vio_node.evaluation.map_results import Mapped
from vio_node.geometry.rig import Rig
from vio_node.interrupts import ignore_interrupts
from vio_node.io.export.rerun_file import RerunFile
from vio_node.io.text.trajectories import Trajectory
from vio_node.mapping.mapper import Mapper
from vio_node.mapping.optimisation.refinement import Refiner
from vio_node.mapping.store.export import export
from vio_node.mapping.store.map_file import starting_map
from vio_node.mapping.store.saver import MapSaver, unused_beside
from vio_node.pipeline import Pipeline

NAME = "run"


def add_arguments(parser: ArgumentParser) -> None:
    """Add this command's arguments."""
    options.add_recording(parser)
    options.add_out(parser)
    options.add_settings(parser)
    options.add_mapping(parser)
    parser.add_argument("--refine", action="store_true", help="end with a full bundle adjustment; implies --map")
    parser.add_argument("--rerun", type=Path, metavar="FILE.rrd", help="also write a recording for the Rerun viewer")


def execute(arguments: Namespace) -> int:
    """Run the command. Returns the exit status."""
    arguments.map = arguments.map or arguments.refine
    job = Job(arguments)
    settings = job.settings
    mapper = None
    refiner = None
    if settings.map.wanted() and isinstance(job.rig, Rig):
        mapper = Mapper(job.rig, settings, job.masks, starting_map(settings.map))
        if arguments.refine:
            refiner = Refiner(job.rig, settings, len(mapper.atlas.nodes))
    saver = MapSaver()
    saver.note_ancestor(Path(settings.map.load).expanduser())
    trail = None
    is_complete = False
    with job.writing(arguments.out):
        try:
            _estimate(job, mapper, refiner, arguments.rerun)
            is_complete = True
            if mapper and refiner:
                trail = _refine(mapper, refiner, job)
        finally:
            if mapper is not None and job.results.last is not None:
                ignore_interrupts()
                # The map comes first: all else can be made again.
                try:
                    _keep_map(mapper, trail, job, saver, is_complete)
                finally:
                    export(mapper, arguments.out, settings.map)
    return 0


def _estimate(job: Job, mapper: Mapper | None, refiner: Refiner | None, rerun_path: Path | None) -> None:
    rerun = RerunFile(rerun_path) if rerun_path else None
    onlookers = [job.results.troubles.see, rerun.see] if rerun else [job.results.troubles.see]
    try:
        pipeline = Pipeline(job.rig, job.settings, job.masks, mapper=mapper, refiner=refiner, onlookers=onlookers)
        for estimate in pipeline.run(job.events()):
            job.results.add(estimate)
            if rerun:
                rerun.add(estimate)
    finally:
        if rerun:
            rerun.close()


def _refine(mapper: Mapper, refiner: Refiner, job: Job) -> Trajectory | None:
    mapper.adjust()
    try:
        return refiner.refine(mapper.atlas, mapper.trail())
    except InputError as error:
        job.results.notes.append(f"The map was not refined: {error}.")
        return None


def _keep_map(mapper: Mapper, trail: Trajectory | None, job: Job, saver: MapSaver, is_complete: bool) -> None:
    mapper.adjust()
    kept = mapper.compact()
    job.results.mapped = Mapped(kept.joined, trail or mapper.trail())
    if not job.settings.map.save:
        return
    path = Path(job.settings.map.save).expanduser()
    if not is_complete and path.exists() and not saver.grew_from(path):
        if not len(kept.joined.landmarks):
            return
        stub = unused_beside(path, "interrupted")
        job.results.notes.append(f"The run did not finish, so {path} stays as it was, and this map is {stub}.")
        path = stub
    job.results.notes += [f"{note}." for note in saver.save(path, kept)]
