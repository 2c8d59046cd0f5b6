"""The mapper on long simulated runs, and how its cost grows."""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np

from benchmarks.tools import Bench, header, row
from vio_node.estimators.keyframes import keyframes_of
from vio_node.evaluation.errors import Comparison, false_loops
from vio_node.evaluation.map_results import Mapped
from vio_node.evaluation.results import Results
from vio_node.geometry.rig import Rig
from vio_node.inertial.samples import SECOND_NS
from vio_node.io.text.trajectories import read_tum
from vio_node.mapping.loops.descriptors import Query
from vio_node.mapping.loops.place_recognition import match_places
from vio_node.mapping.loops.view import View
from vio_node.mapping.mapper import Mapper
from vio_node.mapping.optimisation.adjustment import adjust
from vio_node.mapping.store.atlas import Atlas
from vio_node.mapping.store.cloud import Cloud
from vio_node.mapping.store.database import Database
from vio_node.mapping.store.export import export
from vio_node.mapping.store.map_file import write_map
from vio_node.pipeline import Pipeline
from vio_node.settings import configure
from vio_node.simulation.graphs import drifting_graph
from vio_node.simulation.motion import GROUND_RADIUS_M, GROUND_SPEED
from vio_node.simulation.recording import START_NS, Scenario, Simulation
from vio_node.simulation.sensors import make_rig
from vio_node.tracking.frames import MISSING, Pictures

RIG = make_rig(halved=True)
SETTINGS = configure({"map.enabled": True})


def route(bench: Bench) -> None:
    """Print the map's accuracy after ten minutes through corridors, and what a query of it costs."""
    loops = "Loop edges", "False ones", "Points within 3σ of a surface"
    header("Images", "Path, m", "ATE, m", "In the map", "With its scale fitted", *loops)
    _walk(bench, make_rig())
    _queries(*_walk(bench, RIG))


def _walk(bench: Bench, rig: Rig) -> tuple[Atlas, list[View]]:
    simulation = Simulation(rig, Scenario("corridors", 607.0, camera_hz=10.0))
    mapper = Mapper(rig, SETTINGS)
    results = Results("corridors", rig, SETTINGS)
    pipeline = Pipeline(rig, SETTINGS, mapper=mapper)
    views = []

    for count, estimate in enumerate(pipeline.run(simulation.events())):
        results.add(estimate)
        if count < 200 and count % 5 == 0:
            keyframe = keyframes_of(replace(estimate, keyframe=True))[-1]
            views.append(mapper.cameras[0].view(keyframe, Pictures(pipeline.tracker.image, MISSING)))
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
    return atlas, views


def _queries(whole: Atlas, views: list[View]) -> None:
    """Pictures from the start of the route, in a tenth of its map and in all of it, in turns."""
    landmarks = whole.landmarks[: whole.places["first"][len(whole.places) // 10]]
    atlases = Atlas(whole.nodes.rows, whole.edges.rows, landmarks), whole
    indices = [Database(atlas).index for atlas in atlases]
    spent = np.zeros(2)
    for view in views * 3:
        for which, (atlas, index) in enumerate(zip(atlases, indices, strict=True)):
            began = time.process_time()
            every_place = np.ones(len(atlas.places), bool)
            match_places(atlas, index, Query.of(view), view, every_place, ~every_place)
            spent[which] += time.process_time() - began
    few, many = (len(atlas.places) for atlas in atlases)
    print(f"\nA query among {many} places costs {spent[1] / spent[0]:.2f} of one among {few}.")


def laps(bench: Bench) -> None:
    """Print how a map grows over ten laps of one circle."""
    lap_s = 2 * np.pi * GROUND_RADIUS_M / GROUND_SPEED
    file = bench.cache / "results/laps.viomap"
    simulation = Simulation(RIG, Scenario("circle", 10 * lap_s + 0.2, camera_hz=10.0))
    mapper = Mapper(RIG, SETTINGS)
    header("Laps", "Places", "Landmarks", "File, KiB")
    due = [1, 2, 5, 10]
    for estimate in Pipeline(RIG, SETTINGS, mapper=mapper).run(simulation.events()):
        if due and estimate.frame_ns - START_NS >= due[0] * lap_s * SECOND_NS:
            write_map(file, mapper.compact().joined)
            row(due.pop(0), len(mapper.atlas.places), len(mapper.atlas.landmarks), file.stat().st_size // 1024)


def adjustment(_: Bench) -> None:
    """Print the time that a large pose graph takes to adjust."""
    header("Poses", "Loops", "CPU, s", "RMS error before, m", "After")
    for loops in (8, 1000):
        atlas, truth = drifting_graph(26_335, loops, np.random.default_rng(0))
        errors = [atlas.nodes["t"] - truth]
        began = time.process_time()
        adjust(atlas, trusted_loop=1)
        spent = time.process_time() - began
        errors.append(atlas.nodes["t"] - truth)
        row(len(truth), loops, f"{spent:.2f}", *(f"{np.sqrt((error**2).sum(axis=1).mean()):.3f}" for error in errors))
