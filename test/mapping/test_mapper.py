"""The mapper on a ground robot that drives three laps of a room."""

from dataclasses import replace
from types import SimpleNamespace

import cv2
import numpy as np
import pytest
import yaml
from numpy.testing import assert_allclose

from vio_node.errors import InputError
from vio_node.estimators.interface import Keyframe, Landmarks
from vio_node.estimators.pose_reset import Hint
from vio_node.evaluation.errors import Comparison, false_loops, interpolate
from vio_node.evaluation.map_results import Mapped
from vio_node.evaluation.results import Results
from vio_node.geometry import rotations
from vio_node.geometry.pose import Pose
from vio_node.io.images import read_image
from vio_node.io.text.trajectories import read_tum
from vio_node.mapping import mapper as mapper_module
from vio_node.mapping.mapper import Mapper
from vio_node.mapping.store.cloud import Cloud
from vio_node.mapping.store.export import export
from vio_node.mapping.store.map_file import read_map, write_map
from vio_node.pipeline import Pipeline
from vio_node.settings import configure
from vio_node.simulation.recording import Scenario, Simulation
from vio_node.simulation.sensors import make_rig

RIG, SETTINGS = make_rig(halved=True), configure({"map.enabled": True, "map.dense": False})
LAP = 63  # keyframes
ELSEWHERE = Pose(rotations.exp(np.array([0.0, 0.0, 2.5])), np.array([30.0, -20.0, 4.0]))


def mapped(simulation, out):
    mapper, results, given, sizes = Mapper(RIG, SETTINGS), Results("laps", RIG, SETTINGS), [], []
    add = mapper.add
    mapper.add = lambda *item: (given.append(item[:2]), add(*item), sizes.append(len(mapper.atlas.landmarks)))
    for estimate in Pipeline(RIG, SETTINGS, mapper=mapper).run(simulation.events()):
        results.add(estimate)
    mapper.adjust()
    export(mapper, out, SETTINGS.map)
    results.mapped = Mapped(mapper.compact().joined, mapper.trail())
    summary = results.write(out, simulation.truth)
    return SimpleNamespace(simulation=simulation, mapper=mapper, given=given, sizes=sizes, summary=summary, out=out)


@pytest.fixture(scope="module")
def laps(tmp_path_factory):
    return mapped(Simulation(RIG, Scenario("circle", 57.0, camera_hz=10.0)), tmp_path_factory.mktemp("laps"))


@pytest.fixture(scope="module")
def saved(laps):
    write_map(laps.out / "room.viomap", laps.mapper.compact().joined)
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
    assert len(laps.mapper.compact().joined.nodes) < LAP


def test_exported_points_lie_on_the_walls(laps):
    header, _, data = (laps.out / "map.ply").read_bytes().partition(b"end_header\n")
    vertices = np.frombuffer(data, [("point", "<f4", 3), ("colour", "u1", 3), ("sigma", "<f4")])
    assert f"element vertex {len(vertices)}\n".encode() in header and len(vertices) > 300
    points = laps.simulation.T_truth_map(read_tum(laps.out / "trajectory_map.txt")).apply(vertices["point"])
    distances = laps.simulation.room.distance(points)
    assert np.mean(distances < 3 * vertices["sigma"]) >= 0.95
    assert np.median(distances) < 0.05 and np.median(vertices["sigma"]) < 0.18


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
    keyframe, pictures = laps.given[3]
    grey = pictures.left
    colours = Cloud.of(fed([(keyframe, replace(pictures, left=np.dstack([0 * grey, grey // 2, grey])))]).atlas).colours
    assert len(colours) > 20 and not colours[:, 2].any() and (colours[:, 1] == colours[:, 0] // 2).all()


def test_pruning_bounds_the_graph_and_keeps_the_trail(laps, monkeypatch):
    monkeypatch.setattr(mapper_module, "MAX_PASSING", 30)
    mapper = fed(laps.given)
    assert len(mapper.atlas.nodes) < len(laps.given) / 2
    assert_allclose(mapper.trail().positions[:, :2], laps.mapper.trail().positions[:, :2], atol=0.015)


@pytest.mark.parametrize("extend", [True, False])
def test_the_robot_finds_itself_in_a_loaded_map(laps, saved, extend):
    later = in_another_world(laps.given[100:115])
    mapper = fed(later, read_map(saved), configure({"map.extend": extend}))
    assert mapper.localised and mapper.trail().stamps_ns[0] - later[0][0].frame_ns < 2e9
    assert misplacement(mapper, laps) < 0.02
    if not extend:
        for name in ("nodes", "edges", "landmarks"):
            assert (
                getattr(mapper.compact().joined, name).rows.tobytes() == getattr(read_map(saved), name).rows.tobytes()
            )


def test_a_loaded_map_is_extended(laps):
    half = fed(laps.given[: LAP // 3]).compact().joined
    known = len(half.landmarks)
    mapper = fed(in_another_world(laps.given[LAP + 30 : 2 * LAP + 10]), half)
    assert mapper.localised and misplacement(mapper, laps) < 0.05
    assert len(Cloud.of(mapper.atlas).rows) > 1.5 * known


@pytest.mark.parametrize("unseen", [0, 30])
def test_the_robot_finds_itself_after_a_reset(laps, unseen):
    (first, picture), *later = in_another_world(laps.given[LAP + unseen : LAP + unseen + 7])
    mapper = fed([*laps.given[:LAP], (replace(first, relative_pose=replace(first.relative_pose, since_ns=0)), picture)])
    assert unseen or not mapper.localised
    for item in later:
        mapper.add(*item)
    assert mapper.localised and misplacement(mapper, laps) < 0.04


def test_a_lost_keyframe_does_not_split_the_map(laps):
    assert fed(laps.given[:5] + laps.given[7:12]).localised


def test_a_room_that_only_looks_the_same_is_no_loop(laps):
    """The odometry is sure that the robot has gone 5 m aside."""
    keyframe, picture = laps.given[LAP - 15]
    aside = Pose(np.eye(3), np.array([5.0, 0.0, 0.0])) @ keyframe.relative_pose.T_then_now
    moved = replace(keyframe, relative_pose=replace(keyframe.relative_pose, T_then_now=aside)), picture
    atlas = fed([*laps.given[: LAP - 15], moved, *laps.given[LAP - 14 : LAP + 15]]).atlas
    assert not (atlas.loops()["b"] - atlas.loops()["a"] > LAP / 2).any()


def test_a_larger_copy_of_a_mapped_place_is_not_that_place(laps, saved):
    def enlarged(keyframe):
        held = keyframe.landmarks
        return replace(keyframe, landmarks=Landmarks(held.ids, 1.25 * held.positions, held.covariances))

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


def test_a_robot_that_is_carried_off_unnoticed_finds_itself_again(laps, saved):
    """The odometry goes on as if nothing had happened, but the pictures are from across the room."""
    before, after = laps.given[100:110], laps.given[140:158]
    move = before[-1][0].T_world_camera @ laps.given[139][0].T_world_camera.inverse()
    shift_ns = before[-1][0].frame_ns - laps.given[139][0].frame_ns

    def carried(keyframe):
        relative_pose = replace(keyframe.relative_pose, since_ns=keyframe.relative_pose.since_ns + shift_ns)
        pose = move @ keyframe.T_world_camera
        return replace(
            keyframe, frame_ns=keyframe.frame_ns + shift_ns, T_world_camera=pose, relative_pose=relative_pose
        )

    mapper = fed([*before, *((carried(keyframe), pictures) for keyframe, pictures in after)], read_map(saved))
    assert mapper.localised
    assert_allclose(mapper.atlas.pose(-1).t, laps.mapper.trail().positions[157], atol=0.03)


def test_a_hint_holds_until_the_map_is_seen_and_the_covariance_follows(laps, saved):
    later = in_another_world(laps.given[100:106])
    rough = Pose(np.eye(3), np.array([0.5, 0.0, 0.0])) @ laps.mapper.T_map_world @ ELSEWHERE.inverse()
    mapper = fed([(later[0][0], None)], read_map(saved))
    assert mapper.covariance[0, 0] > 100
    mapper.add(later[1][0], None, Hint(rough, 0.5))
    mapper.add(later[2][0], None)
    assert_allclose(mapper.T_map_world.apply(ELSEWHERE.t), rough.apply(ELSEWHERE.t), atol=0.02)
    assert mapper.covariance[0, 0] > 100 and not mapper.localised
    for item in later[3:]:
        mapper.add(*item)
    assert misplacement(mapper, laps) < 3 * np.sqrt(mapper.covariance[:3, :3].trace()) < 0.15


def test_a_hint_moves_a_map_that_is_being_made(laps):
    mapper = fed(laps.given[:10])
    (first, pictures), *later = in_another_world(laps.given[10:14])
    mapper.add(first, pictures, Hint(Pose.identity(), 0.1))
    for item in later:
        mapper.add(*item)
    assert mapper.localised and np.linalg.norm(mapper.T_map_world.apply(ELSEWHERE.t) - ELSEWHERE.t) < 0.02
    assert_allclose(mapper.atlas.pose(0).t, ELSEWHERE.apply(laps.given[0][0].T_world_camera.t), atol=0.02)


def test_landmarks_that_are_gone_fade_and_the_map_does_not_grow(laps, saved):
    atlas = read_map(saved)
    known = len(atlas.landmarks)
    gone = np.arange(known) % 4 == 0
    atlas.landmarks["patches"][gone] = np.random.default_rng(0).integers(0, 256, atlas.landmarks["patches"][gone].shape)
    atlas.landmarks["colour"][:] = gone[:, None]
    for visit in range(3):
        assert len(atlas.landmarks) == known, visit
        atlas = fed(in_another_world(laps.given[100:116]), atlas).compact().joined
    left = np.bincount(atlas.landmarks["colour"][:, 0] == 1)
    assert left[1] < gone.sum() - 15 and 0.97 * (~gone).sum() < left[0] <= (~gone).sum()


def test_a_further_camera_knows_a_place_that_the_first_has_mapped(laps, saved):
    """The first camera sees nothing, and looks the other way."""
    turned = Pose(rotations.exp(np.array([0.0, np.pi, 0.0])), np.array([0.0, 0.0, -0.4]))
    mapper = Mapper(replace(RIG, others=(RIG,)), SETTINGS, atlas=read_map(saved))
    for keyframe, pictures in in_another_world(laps.given[100:106]):
        relative_pose = replace(keyframe.relative_pose, T_then_now=turned.inverse() @ keyframe.relative_pose.T_then_now)
        mapper.add(replace(keyframe, relative_pose=relative_pose, camera=1), pictures)
        relative_pose = replace(relative_pose, T_then_now=relative_pose.T_then_now @ turned)
        mapper.add(
            replace(keyframe, T_world_camera=keyframe.T_world_camera @ turned, relative_pose=relative_pose), None
        )
    assert mapper.localised and misplacement(mapper, laps) < 0.02
    assert len(mapper.trail()) >= 3 and (np.diff(mapper.trail().stamps_ns) > 0).all()


@pytest.mark.parametrize("heading_deg", [0, 100, 180])
def test_a_camera_that_looks_down_is_known_at_any_heading(laps, heading_deg):
    """A wall that is seen head-on stands in for the ground."""
    keyframe, pictures = laps.given[20]
    camera = RIG.left
    lens_rig = replace(RIG, left=replace(camera, distortion="none", coefficients=(), fy=camera.fx))
    lens_rig = replace(lens_rig.left_only(), T_imu_left=Pose.identity(), T_imu_right=Pose.identity())
    pixels = cv2.goodFeaturesToTrack(pictures.left, 60, 0.01, 12)[:, 0]
    points = 5.0 * np.column_stack([(pixels - (camera.cx, camera.cy)) / camera.fx, np.ones(len(pixels))])
    held = Landmarks(np.arange(len(points)), points, np.tile(1e-4 * np.eye(3), (len(points), 1, 1)))
    down = Pose(np.diag([1.0, -1.0, -1.0]), np.array([0.0, 0.0, 5.0]))
    still = replace(keyframe.relative_pose, T_then_now=Pose.identity())
    first = Keyframe(0, down, 1e-5, still, held)
    mapper = Mapper(lens_rig, SETTINGS)
    mapper.add(first, pictures)

    turn = Pose(rotations.exp(np.array([0.0, 0.0, np.radians(heading_deg)])), np.zeros(3))
    warp = cv2.getRotationMatrix2D((camera.cx, camera.cy), heading_deg, 1.0)
    seen = replace(pictures, left=cv2.warpAffine(pictures.left, warp, pictures.left.shape[::-1]))
    mapper.load(mapper.compact().joined)
    for count in range(1, 5):
        relative_pose = replace(still, since_ns=count - 1)
        mapper.add(Keyframe(count, ELSEWHERE @ down, 1e-5, relative_pose, held.moved(turn.inverse())), seen)
    assert mapper.localised
    assert_allclose(mapper.atlas.pose(-1).matrix(), (down @ turn).matrix(), atol=0.05)


def test_at_a_standstill_the_mapper_only_glances(laps, monkeypatch):
    mapper, looks = fed(laps.given[:10]), []
    keyframe, pictures = laps.given[9]
    look = mapper._look
    monkeypatch.setattr(mapper, "_look", lambda *given: looks.append(given[0].frame_ns) or look(*given))
    for _ in range(100):
        still = replace(keyframe.relative_pose, since_ns=keyframe.frame_ns, T_then_now=Pose.identity())
        keyframe = replace(keyframe, frame_ns=keyframe.frame_ns + 250_000_000, relative_pose=still)
        mapper.add(keyframe, pictures)
    assert len(looks) == 12 + 2 and mapper.localised
