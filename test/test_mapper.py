"""The mapper on a ground robot that drives three laps of a room."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import yaml
from numpy.testing import assert_allclose

from vio_node.errors import InputError
from vio_node.estimators.interface import Landmarks
from vio_node.evaluation.errors import Comparison, false_loops, interpolate
from vio_node.evaluation.map_results import Mapped
from vio_node.evaluation.results import Results
from vio_node.geometry import rotations
from vio_node.geometry.pose import Pose
from vio_node.io.images import read_image
from vio_node.io.trajectories import read_tum
from vio_node.mapping import mapper as mapper_module
from vio_node.mapping.cloud import Cloud
from vio_node.mapping.export import export
from vio_node.mapping.map_file import read_map, write_map
from vio_node.mapping.mapper import Mapper
from vio_node.pipeline import Pipeline
from vio_node.settings import configure
from vio_node.simulation.recording import Scenario, Simulation
from vio_node.simulation.sensors import make_rig

RIG, SETTINGS = make_rig(halved=True), configure({"map.enabled": True})
LAP = 63  # keyframes
ELSEWHERE = Pose(rotations.exp(np.array([0.0, 0.0, 2.5])), np.array([30.0, -20.0, 4.0]))


def mapped(simulation, out):
    mapper, results, given, sizes = Mapper(RIG, SETTINGS), Results("laps", RIG, SETTINGS), [], []
    add = mapper.add
    mapper.add = lambda *item: (given.append(item), add(*item), sizes.append(len(mapper.atlas.landmarks)))
    for estimate in Pipeline(RIG, SETTINGS, mapper=mapper).run(simulation.events()):
        results.add(estimate)
    export(mapper, out, SETTINGS.map)
    results.mapped = Mapped(mapper.compact(), mapper.trail())
    summary = results.write(out, simulation.truth)
    return SimpleNamespace(simulation=simulation, mapper=mapper, given=given, sizes=sizes, summary=summary, out=out)


@pytest.fixture(scope="module")
def laps(tmp_path_factory):
    return mapped(Simulation(RIG, Scenario("circle", 57.0, camera_hz=10.0)), tmp_path_factory.mktemp("laps"))


@pytest.fixture(scope="module")
def saved(laps):
    write_map(laps.out / "room.viomap", laps.mapper.compact())
    return laps.out / "room.viomap"


def fed(items, atlas=None, settings=SETTINGS):
    mapper = Mapper(RIG, settings, atlas=atlas)
    for item in items:
        mapper.add(*item)
    return mapper


def in_another_world(items):
    return [
        (replace(keyframe, T_world_camera=ELSEWHERE @ keyframe.T_world_camera), picture) for keyframe, picture in items
    ]


def misplacement(mapper, laps):
    """Of the newest keyframe by the published correction, from where the whole run's map has it."""
    trail = laps.mapper.trail()
    last = mapper.atlas.nodes["frame_ns"][-1]
    keyframe = next(keyframe for keyframe, _ in in_another_world(laps.given) if keyframe.frame_ns == last)
    return np.linalg.norm(
        mapper.T_map_world.apply(keyframe.T_world_camera.t) - trail.positions[trail.stamps_ns == last]
    )


def test_loops_are_true_and_cut_the_error_without_tilting(laps):
    wrong = false_loops(laps.out / "loops.txt", laps.simulation.truth, RIG)
    assert len(wrong) > 100 and not wrong.any()
    assert laps.summary["map"]["ate_m"] < 0.6 * laps.summary["errors"]["ate_m"]
    odometry, corrected = (read_tum(laps.out / name) for name in ("trajectory.txt", "trajectory_map.txt"))
    assert corrected.stamps_ns.tolist() == odometry.stamps_ns.tolist()
    assert_allclose(corrected.attitudes[:, 2], odometry.attitudes[:, 2], atol=1e-8)
    assert laps.mapper.T_map_world.R[2].tolist() == [0, 0, 1]


def test_the_map_stops_growing_and_merges_what_it_sees_again(laps):
    assert laps.sizes[-1] < 1.1 * laps.sizes[LAP]
    assert laps.sizes[-1] == laps.sizes[2 * LAP]
    assert np.median(laps.mapper.atlas.landmarks["sightings"]) > 3
    assert len(laps.mapper.compact().nodes) < LAP


def test_exported_points_lie_on_the_walls(laps):
    header, _, data = (laps.out / "map.ply").read_bytes().partition(b"end_header\n")
    vertices = np.frombuffer(data, [("point", "<f4", 3), ("colour", "u1", 3), ("sigma", "<f4")])
    assert f"element vertex {len(vertices)}\n".encode() in header and len(vertices) > 300
    points = laps.simulation.T_truth_map(read_tum(laps.out / "trajectory_map.txt")).apply(vertices["point"])
    distances = laps.simulation.room.distance(points)
    assert np.mean(distances < 3 * vertices["sigma"]) >= 0.95
    assert np.median(distances) < 0.05 and np.median(vertices["sigma"]) < 0.15


def test_the_floor_plan_as_nav2_reads_it(laps):
    about = yaml.safe_load((laps.out / "map.yaml").read_text())
    occupancy = 1 - read_image(laps.out / about["image"])[::-1] / 255
    assert about["free_thresh"] < occupancy[0, 0] < about["occupied_thresh"], "outside is unknown"
    rows, columns = np.nonzero(occupancy > about["occupied_thresh"])
    walls = np.column_stack([columns + 0.5, rows + 0.5, 0 * rows]) * about["resolution"] + about["origin"]
    assert len(walls) > 200 and np.percentile(laps.simulation.room.distance(walls), 95) < 0.25
    columns, rows, _ = ((laps.simulation.truth.positions - about["origin"]) / about["resolution"]).astype(int).T
    assert np.mean(occupancy[rows, columns] < about["free_thresh"]) > 0.95


def test_landmarks_take_the_pictures_colour(laps):
    keyframe, grey = laps.given[3]
    colours = Cloud.of(fed([(keyframe, np.dstack([0 * grey, grey // 2, grey]))]).atlas).colours
    assert len(colours) > 20 and not colours[:, 2].any() and (colours[:, 1] == colours[:, 0] // 2).all()


def test_pruning_bounds_the_graph_and_keeps_the_trail(laps, monkeypatch):
    monkeypatch.setattr(mapper_module, "MAX_PASSING", 30)
    mapper = fed(laps.given)
    assert len(mapper.atlas.nodes) < len(laps.given) / 2
    assert_allclose(mapper.trail().positions[:, :2], laps.mapper.trail().positions[:, :2], atol=0.01)


@pytest.mark.parametrize("extend", [True, False])
def test_the_robot_finds_itself_in_a_loaded_map(laps, saved, extend):
    later = in_another_world(laps.given[100:115])
    mapper = fed(later, read_map(saved), configure({"map.extend": extend}))
    assert mapper.localised and mapper.trail().stamps_ns[0] - later[0][0].frame_ns < 2e9
    assert misplacement(mapper, laps) < 0.02
    if not extend:
        for name in ("nodes", "edges", "landmarks"):
            assert getattr(mapper.compact(), name).rows.tobytes() == getattr(read_map(saved), name).rows.tobytes()


def test_a_loaded_map_is_extended(laps):
    half = fed(laps.given[: LAP // 3]).compact()
    known = len(half.landmarks)
    mapper = fed(in_another_world(laps.given[LAP + 30 : 2 * LAP + 10]), half)
    assert mapper.localised and misplacement(mapper, laps) < 0.05
    assert len(Cloud.of(mapper.atlas).rows) > 1.5 * known


@pytest.mark.parametrize("unseen", [0, 30])
def test_the_robot_finds_itself_after_a_reset(laps, unseen):
    (first, picture), *later = in_another_world(laps.given[LAP + unseen : LAP + unseen + 7])
    mapper = fed([*laps.given[:LAP], (replace(first, travel=replace(first.travel, since_ns=0)), picture)])
    assert unseen or not mapper.localised
    for item in later:
        mapper.add(*item)
    assert mapper.localised and misplacement(mapper, laps) < 0.04


def test_a_lost_keyframe_does_not_split_the_map(laps):
    assert fed(laps.given[:5] + laps.given[7:12]).localised


def test_a_room_that_only_looks_the_same_is_no_loop(laps):
    """The odometry is sure that the robot has gone 5 m aside."""
    keyframe, picture = laps.given[LAP - 15]
    aside = Pose(np.eye(3), np.array([5.0, 0.0, 0.0])) @ keyframe.travel.T_then_now
    moved = replace(keyframe, travel=replace(keyframe.travel, T_then_now=aside)), picture
    atlas = fed([*laps.given[: LAP - 15], moved, *laps.given[LAP - 14 : LAP + 15]]).atlas
    assert not (atlas.loops()["b"] - atlas.loops()["a"] > LAP / 2).any()


def test_a_larger_copy_of_a_mapped_place_is_not_that_place(laps, saved):
    def enlarged(keyframe):
        held = keyframe.landmarks
        return replace(keyframe, landmarks=Landmarks(held.ids, 1.15 * held.positions, held.covariances))

    mapper = fed([(enlarged(keyframe), picture) for keyframe, picture in laps.given[100:110]], read_map(saved))
    assert not mapper.localised and not len(mapper.trail())


def test_a_loop_can_be_removed(laps):
    mapper = fed(laps.given[: LAP + 8])
    closed, number = mapper.atlas.pose(-1).t, int(mapper.atlas.loops()["loop"][-1])
    mapper.remove_loop(number)
    assert number not in mapper.atlas.edges["loop"]
    assert np.linalg.norm(mapper.atlas.pose(-1).t - closed) > 1e-3
    with pytest.raises(InputError, match=f"has no loop {number}"):
        mapper.remove_loop(number)


def test_after_darkness_the_path_is_right_in_the_map(tmp_path):
    run = mapped(Simulation(RIG, Scenario("circle", 27.0, camera_hz=10.0, dark=((9.0, 21.0),))), tmp_path)
    odometry, corrected = (
        read_tum(tmp_path / name)[np.r_[:90, 210:270]] for name in ("trajectory.txt", "trajectory_map.txt")
    )
    truth = interpolate(run.simulation.truth, odometry.stamps_ns)
    assert Comparison.of(corrected, truth).ate_m() < 0.05 < Comparison.of(odometry, truth).ate_m()
