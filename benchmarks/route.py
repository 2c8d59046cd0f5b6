"""The odometry and the mapper on a long simulated route."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from benchmarks.tools import Bench, header, row
from vio_node.evaluation.errors import Comparison, false_loops
from vio_node.evaluation.map_results import Mapped
from vio_node.evaluation.results import Results
from vio_node.geometry.rig import Rig
from vio_node.io.text.trajectories import read_tum
from vio_node.mapping.mapper import Mapper
from vio_node.mapping.store.cloud import Cloud
from vio_node.mapping.store.export import export
from vio_node.pipeline import Pipeline
from vio_node.settings import configure
from vio_node.simulation.recording import Scenario, Simulation
from vio_node.simulation.sensors import make_rig

SETTINGS = configure({"map.enabled": True})


def route(bench: Bench) -> None:
    """Print the map's accuracy after ten minutes through corridors."""
    loops = "Loop edges", "False ones", "Points within 3σ of a surface"
    header("Images", "Path, m", "ATE, m", "In the map", "With its scale fitted", *loops)
    _walk(bench, make_rig())
    _walk(bench, make_rig(halved=True))


def _walk(bench: Bench, rig: Rig) -> None:
    simulation = Simulation(rig, Scenario("corridors", 607.0, camera_hz=10.0))
    mapper = Mapper(rig, SETTINGS)
    results = Results("corridors", rig, SETTINGS)
    pipeline = Pipeline(rig, SETTINGS, mapper=mapper)
    for estimate in pipeline.run(simulation.events()):
        results.add(estimate)
    results.frames = len(simulation.frame_times)
    out = bench.cache / f"results/route{rig.left.width}"
    mapper.adjust()
    atlas = mapper.compact().joined
    export(mapper, out, SETTINGS.map)
    results.mapped = Mapped(atlas, mapper.trail())
    summary = results.write(out, simulation.truth)
    wrong = false_loops(out / "loops.txt", simulation.truth, rig)
    errors = summary["errors"]
    cloud = Cloud.of(mapper.atlas)
    points = simulation.T_truth_map(read_tum(out / "trajectory_map.txt")).apply(cloud.points)
    distances = simulation.room.distance(points)
    sigmas = cloud.sigmas(mapper.atlas)
    path = Comparison.of(read_tum(out / "trajectory_map.txt"), simulation.truth)
    scale = np.sqrt(path.truth.positions.var(axis=0).sum() / path.estimate.positions.var(axis=0).sum())
    scaled = replace(path, estimate=replace(path.estimate, positions=scale * path.estimate.positions))
    ates = (f"{ate:.3f}" for ate in (errors["ate_m"], path.ate_m(), scaled.ate_m()))
    size = f"{rig.left.width}x{rig.left.height}"
    within = f"{(distances < 3 * sigmas).mean():.1%}"
    row(size, f"{errors['path_m']:.0f}", *ates, len(wrong), wrong.sum(), within)
