"""vio map, on maps of a ground robot that drives round a room."""

import numpy as np
import pytest
import yaml
from helpers import refused, vio
from numpy.testing import assert_allclose

from vio_node.estimators.interface import EarthFix
from vio_node.evaluation.errors import interpolate
from vio_node.geometry import rotations
from vio_node.geometry.geodesy import Datum
from vio_node.geometry.pose import Pose, level_move
from vio_node.inertial.samples import ImuSamples
from vio_node.io.text.trajectories import Trajectory
from vio_node.mapping.earth import EarthTie, position_in_map
from vio_node.mapping.loops.localisation import Localisation
from vio_node.mapping.mapper import Mapper
from vio_node.mapping.occupancy.log_odds import OBSTACLE
from vio_node.mapping.store.map_file import read_map, write_map
from vio_node.pipeline import Pipeline
from vio_node.settings import configure
from vio_node.simulation.recording import START_NS, Scenario, Simulation
from vio_node.simulation.sensors import make_rig

RIG, SETTINGS = make_rig(halved=True), configure({"map.enabled": True})
LAP = Simulation(RIG, Scenario("circle", 16.0, camera_hz=10.0))


def mapped(events, start_s, end_s):
    mapper = Mapper(RIG, SETTINGS)
    chosen = (
        event
        for event in events
        if isinstance(event, ImuSamples) or start_s <= (event.stamp_ns - START_NS) / 1e9 < end_s
    )
    list(Pipeline(RIG, SETTINGS, mapper=mapper).run(chosen))
    return mapper


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, events = tmp_path_factory.mktemp("maps"), list(LAP.events())
    elsewhere = Simulation(RIG, Scenario("circle", 6.0, seed=1, camera_hz=10.0)).events()
    for name, part in {
        "a": (events, 0, 9),
        "b": (events, 5, 13),
        "c": (events, 11, 16),
        "x": (elsewhere, 0, 6),
    }.items():
        write_map(folder / f"{name}.viomap", mapped(*part).compact().joined)
    return folder


def true_cameras(stamps_ns):
    truth = interpolate(LAP.truth, stamps_ns)
    mount = RIG.T_imu_rectified
    return Trajectory(stamps_ns, truth.positions + truth.attitudes @ mount.t, truth.attitudes @ mount.R)


def test_maps_merge_in_any_order_into_the_first_ones_frame(folder, tmp_path):
    vio("map", "merge", *(folder / f"{name}.viomap" for name in "acb"), "--out", tmp_path / "all.viomap")
    merged, parts = read_map(tmp_path / "all.viomap"), [read_map(folder / f"{name}.viomap") for name in "abc"]
    assert len(merged.landmarks) == sum(len(part.landmarks) for part in parts) and not merged.parts().any()
    assert merged.nodes[: len(parts[0].nodes)].tobytes() == parts[0].nodes.rows.tobytes()
    truth = true_cameras(merged.nodes["frame_ns"])
    T_truth_map = level_move(merged.pose(0), truth.pose(0))
    assert np.linalg.norm(T_truth_map.apply(merged.nodes["t"]) - truth.positions, axis=1).max() < 0.1
    walls = [atlas.cells.centres()[atlas.cells.rows["evidence"] >= OBSTACLE] for atlas in (merged, parts[0])]
    assert len(walls[0]) > 1.3 * len(walls[1])
    in_truth = T_truth_map.apply(np.column_stack([walls[0], np.zeros(len(walls[0]))]))
    assert np.percentile(LAP.room.distance(in_truth), 90) < 0.25


def test_maps_of_two_sites_are_refused_and_nothing_is_written(folder, tmp_path):
    message = refused("map", "merge", folder / "a.viomap", folder / "x.viomap", "--out", tmp_path / "both.viomap")
    assert "x.viomap: does not meet" in message and not list(tmp_path.iterdir())


def test_info_export_and_prune(folder, tmp_path):
    file, atlas = folder / "a.viomap", read_map(folder / "a.viomap")
    told = vio("map", "info", file).stdout
    assert f"{len(atlas.landmarks)} landmarks" in told and "stereo, baseline 0.110 m, 376x240" in told
    assert "Recorded: 2023-11-14" in told and told.count("#") > 30
    vio("map", "export", file, "--out", tmp_path)
    assert (tmp_path / yaml.safe_load((tmp_path / "map.yaml").read_text())["image"]).exists()
    atlas.landmarks["misses"][:7] = 1
    write_map(tmp_path / "site.viomap", atlas)
    vio(
        "map",
        "prune",
        tmp_path / "site.viomap",
        "--stale",
        "--region",
        1,
        -99,
        99,
        99,
        "--out",
        tmp_path / "site.viomap",
    )
    pruned = read_map(tmp_path / "site.viomap")
    assert len(pruned.landmarks) == np.count_nonzero(atlas.points(slice(7, None))[:, 0] < 1) > 0
    assert pruned.cells.centres()[:, 0].max() < 1 and (tmp_path / "site.previous.viomap").exists()
    assert "nothing of it" in refused("map", "prune", file, "--region", -99, -99, 99, 99, "--out", tmp_path / "none")


def test_prune_drops_the_parts_that_are_not_joined(folder, tmp_path):
    atlas = read_map(folder / "a.viomap")
    cut = atlas.places["node"][3]
    atlas.edges.rows = atlas.edges[(atlas.edges["b"] < cut) | (atlas.edges["a"] >= cut)]
    write_map(tmp_path / "two.viomap", atlas)
    assert "Parts: 2" in vio("map", "info", tmp_path / "two.viomap").stdout
    vio("map", "prune", tmp_path / "two.viomap", "--out", tmp_path / "one.viomap")
    assert len(read_map(tmp_path / "one.viomap").places) == 3


@pytest.mark.parametrize("rig", [make_rig(), make_rig("fisheye")])
def test_a_map_outlives_its_camera(folder, rig):
    atlas = read_map(folder / "a.viomap")
    T_truth_map = level_move(atlas.pose(0), true_cameras(atlas.nodes["frame_ns"]).pose(0))
    mapper = Mapper(rig, SETTINGS, atlas=atlas)
    pipeline = Pipeline(rig, SETTINGS, mapper=mapper)
    for count, _ in enumerate(pipeline.run(Simulation(rig, LAP.scenario).events())):
        if count == 15:
            break
    trail = mapper.trail()
    assert mapper.localised
    assert_allclose(T_truth_map.apply(trail.positions), true_cameras(trail.stamps_ns).positions, atol=0.06)


def test_fixes_tie_a_map_to_the_earth_and_tell_where_to_look(folder, tmp_path):
    atlas, tie, datum = read_map(folder / "a.viomap"), EarthTie(), Datum(48.0, 11.0, 500.0)
    atlas.nodes["t"][:] *= 30
    T_enu_map = Pose(rotations.exp(np.array([0.0, 0.0, 2.0])), np.array([100.0, -50.0, 3.0]))
    fixes = [EarthFix(datum.from_enu(point), 1.0, fused=True) for point in T_enu_map.apply(atlas.nodes["t"])]
    for number, fix in enumerate(fixes):
        tie.add(number, fix)
    assert tie.anchor(lambda numbers: {0: atlas.pose(0)}) is None
    atlas.earth = tie.anchor(lambda numbers: {number: atlas.pose(number) for number in numbers})
    write_map(tmp_path / "site.viomap", atlas)
    atlas = read_map(tmp_path / "site.viomap")
    assert atlas.earth.heading_rad == pytest.approx(2.0, abs=1e-4)
    node = atlas.places["node"][4]
    assert_allclose(position_in_map(atlas.earth, fixes[node]), atlas.nodes["t"][node], atol=0.01)
    assert np.flatnonzero(Localisation(len(atlas.nodes)).favoured(atlas, fixes[node])).tolist() == [4]
