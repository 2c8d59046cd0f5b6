"""A part of a recording, side-by-side folders, and tf as robots publish it."""

import shutil
from dataclasses import replace

import cv2
import numpy as np
import pytest
import yaml
from bag_items import MAKER, info_message, link_message, write
from helpers import poses, refused, shared, summary, vio
from numpy.testing import assert_allclose

from vio_node.errors import InputError
from vio_node.geometry import rotations
from vio_node.geometry.pose import Pose
from vio_node.inertial.samples import ImuSamples
from vio_node.io.bags.writing import MessageMaker
from vio_node.io.calibration import kalibr
from vio_node.io.opening import open_imu, open_recording, rig_for
from vio_node.settings import TopicSettings
from vio_node.simulation.sensors import make_rig
from vio_node.tracking.frames import Frame

RIG = make_rig()
STILL = Pose.identity()
TURNED = Pose(rotations.exp(np.array([0.0, 0.0, 0.3])), np.zeros(3))
BROKEN = Pose(np.eye(3), np.full(3, np.nan))


@pytest.fixture(scope="module")
def events(simulated):
    return list(open_recording(simulated, TopicSettings(end_s=1.5)).events())


def stamps_of(events):
    events = list(events)
    frames = [event.stamp_ns for event in events if isinstance(event, Frame)]
    return frames, [stamp for event in events if isinstance(event, ImuSamples) for stamp in event.stamps_ns.tolist()]


@pytest.mark.parametrize("storage", ["folder", "MCAP", "SQLITE3", "ROS1", "MCAP cut", "SQLITE3 cut", "ROS1 cut"])
def test_start_and_end_choose_the_same_part_of_every_kind(storage, simulated, events, tmp_path):
    path = simulated
    if storage != "folder":
        maker = MessageMaker("ROS1_NOETIC") if "ROS1" in storage else MAKER
        items = [item for event in events for item in maker.of_event(event)]
        path = write(tmp_path / ("a.bag" if "ROS1" in storage else "a"), items, storage.split()[0], maker=maker)
    if storage == "ROS1 cut":
        path.write_bytes(path.read_bytes()[:-2000])
    elif "cut" in storage:
        (path / "metadata.yaml").unlink()
    frames, samples = stamps_of(events)
    wanted = tuple([each for each in stamps if 0.5e9 <= each - samples[0] < 1e9] for stamps in (frames, samples))
    part = TopicSettings(start_s=0.5, end_s=1.0)
    recording = open_recording(path, part)
    assert (stamps_of(recording.events()), recording.frame_count) == (wanted, 10)
    assert stamps_of(open_imu(path, part))[1] == wanted[1]
    with pytest.raises(InputError, match="ends before the start at 9 s"):
        open_recording(path, TopicSettings(start_s=9))


def test_a_run_of_a_part(simulated, tmp_path):
    vio("run", simulated, "--start", 2, "--end", 3, "--out", tmp_path)
    assert (summary(tmp_path)["frames"], summary(tmp_path)["errors"]["ate_m"] < 0.02) == (20, True)
    assert "must come after the start" in refused("doctor", simulated, "--start", 2, "--end", 1)


@pytest.mark.parametrize(("name", "topics"), [("kitti_drive", {}), ("tum_rgbd_rpy", {"inertial": False, "mono": True})])
def test_a_part_of_real_data(name, topics):
    frames, _ = stamps_of(open_recording(shared(f"data/{name}"), TopicSettings(start_s=1, end_s=2, **topics)).events())
    assert 0.8e9 < frames[-1] - frames[0] < 1e9


@pytest.mark.parametrize("options", [(), ("--right", "cam0")])
def test_a_folder_of_side_by_side_images(options, simulated, simulated_run, tmp_path):
    root = shutil.copytree(simulated, tmp_path / "joined", ignore=shutil.ignore_patterns("cam1", "*.png")) / "mav0"
    for file in sorted((simulated / "mav0/cam0/data").iterdir())[:24]:
        pair = [cv2.imread(str(simulated / "mav0" / camera / "data" / file.name), 0) for camera in ("cam0", "cam1")]
        cv2.imwrite(str(root / "cam0/data" / file.name), np.hstack(pair))
    vio("run", root, "--calibration", simulated, "--end", 1.2, "--out", tmp_path, *options)
    assert_allclose(poses(tmp_path)[:15], poses(simulated_run)[:15], rtol=0, atol=1e-9)


def renamed_cameras(simulated, root, left, right):
    root.mkdir()
    for name, source in ((left, "cam0"), (right, "cam1"), ("imu0", "imu0")):
        (root / name).symlink_to(simulated / "mav0" / source)
    return root


@pytest.mark.parametrize(("left", "right"), [("cam2", "cam3"), ("cam1", "cam0"), ("front_left", "front_right")])
def test_a_folder_gives_the_cameras_that_are_named(left, right, simulated, simulated_run, tmp_path):
    root = renamed_cameras(simulated, tmp_path / "renamed", left, right)
    vio("run", root, "--left", left, "--right", right, "--end", 1.2, "--out", tmp_path)
    assert_allclose(poses(tmp_path)[:15], poses(simulated_run)[:15], rtol=0, atol=1e-9)


def test_a_named_folder_takes_its_entry_of_a_longer_chain(simulated, tmp_path):
    root = renamed_cameras(simulated, tmp_path / "renamed", "cam2", "cam3")
    narrow = replace(RIG, left=replace(RIG.left, fx=2 * RIG.left.fx))
    chain = kalibr.dumps(replace(narrow, others=(RIG,)))
    entries = yaml.safe_load(chain)
    for name in ("cam0", "cam1", "cam2", "cam3"):
        entries[name]["rostopic"] = f"/{name}/image_raw"
    (tmp_path / "chain.yaml").write_text(yaml.safe_dump(entries))
    rig = rig_for(open_recording(root, TopicSettings(left="cam2", right="cam3")), [tmp_path / "chain.yaml"])
    assert rig.left.fx == pytest.approx(RIG.left.fx)


def test_one_camera_of_a_folder_can_be_the_right_one(simulated):
    rig = rig_for(open_recording(simulated, TopicSettings(left="cam1", mono=True)), [simulated])
    assert_allclose(rig.T_imu_left.t, rig_for(open_recording(simulated, TopicSettings()), []).T_imu_right.t)


def test_a_folder_that_is_named_must_exist_but_a_topic_is_passed_over(simulated):
    with pytest.raises(InputError, match="has no sensor cam5"):
        open_recording(simulated, TopicSettings(right="cam5"))
    with pytest.raises(InputError, match="the folder that goes with cam1"):
        open_recording(simulated, TopicSettings(left="cam1"))
    assert open_recording(simulated, TopicSettings(left="/left/image_raw", right="/right/image_raw")).frame_count


def described_by(links, events, path):
    start = int(events[0].stamps_ns[0])
    items = [(topic, start, link_message(*each)) for topic, *each in links]
    items += [(f"/cam{side}/camera_info", start, info_message(RIG.left, name)) for side, name in enumerate("lr")]
    items += [item for event in events[:6] for item in MAKER.of_event(event)]
    recording = open_recording(write(path / "bag", items), TopicSettings())
    return rig_for(recording, []), recording.notes


CAMERAS = ("head", "l", RIG.T_imu_left), ("/head", "/r", RIG.T_imu_right)
NECK = ("body", "imu", STILL), ("body", "head", STILL)


@pytest.mark.parametrize(
    ("links", "note"),
    [
        ([("/tf_static", ("l", "colour", BROKEN), *CAMERAS, *NECK)], "from 'l' to 'colour'"),
        ([("/tf_static", *CAMERAS, ("l", "l", STILL), ("", "r", STILL)), ("/tf_static", *NECK)], ""),
        ([("/tf_static", *CAMERAS), ("/tf", *NECK, ("odom", "body", STILL)), ("/tf", ("odom", "body", TURNED))], ""),
        ([("/robot/tf", *CAMERAS, *NECK, ("body", "wheel", STILL)), ("/robot/tf", ("body", "wheel", TURNED))], ""),
    ],
    ids=["a broken link elsewhere", "links to itself and to nothing", "a joint on /tf", "all on /tf"],
)
def test_the_links_that_are_needed_come_from_wherever_they_are(links, note, events, tmp_path):
    rig, notes = described_by(links, events, tmp_path)
    assert_allclose(rig.T_imu_right.matrix(), RIG.T_imu_right.matrix(), atol=1e-9)
    assert [note in each for each in notes] == [True] * bool(note)


@pytest.mark.parametrize(
    ("links", "cause"),
    [
        ([("/tf_static", *CAMERAS, NECK[0], ("body", "head", BROKEN))], "broken link from 'body' to 'head'"),
        ([("/tf_static", *CAMERAS), ("/tf", *NECK), ("/tf", ("body", "head", TURNED))], "does not connect"),
    ],
)
def test_a_needed_link_that_is_broken_or_moves_is_refused(links, cause, events, tmp_path):
    with pytest.raises(InputError, match=cause):
        described_by(links, events, tmp_path)
