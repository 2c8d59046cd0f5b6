"""Bags as they come off robots."""

import shutil

import cv2
import numpy as np
import pytest
from bag_items import MAKER, link_message, write
from drivers import DRIVERS
from helpers import poses, refused, shared, summary, vio
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from vio_node.errors import InputError
from vio_node.inertial.samples import ImuSamples
from vio_node.io import images, messages
from vio_node.io.bags.storage import Bag
from vio_node.io.bags.writing import MessageMaker
from vio_node.io.calibration import camera_info
from vio_node.io.datasets.folders import FolderRecording
from vio_node.io.opening import open_recording
from vio_node.settings import TopicSettings
from vio_node.tracking.frames import Frame

STORAGES = ["MCAP", "SQLITE3"]


@pytest.fixture(scope="module")
def events(simulated):
    return list(FolderRecording(simulated).events())


def items_of(events, maker=MAKER):
    return [item for event in events for item in maker.of_event(event)]


def content(events):
    frames = [(event.stamp_ns, event.left.sum(), event.right.sum()) for event in events if isinstance(event, Frame)]
    return frames, np.vstack([event.readings for event in events if isinstance(event, ImuSamples)]).tolist()


def read(path, **topics):
    recording = open_recording(path, TopicSettings(**topics))
    return content(list(recording.events())), " ".join(recording.notes)


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("compression", [None, "FILE", "MESSAGE"])
def test_compressed_with_and_without_metadata(storage, compression, events, tmp_path):
    bag = write(tmp_path / "bag", items_of(events[:20]), storage, compression)
    assert read(bag) == (content(events[:20]), "")
    (bag / "metadata.yaml").unlink()
    assert read(bag)[0] == content(events[:20])


@pytest.mark.parametrize("storage", STORAGES)
def test_split_into_more_than_ten_files(storage, events, tmp_path):
    (tmp_path / "bag").mkdir()
    for part in range(12):
        (file,) = write(tmp_path / f"bag_{part}", items_of(events[3 * part : 3 * part + 3]), storage).glob("bag_*")
        shutil.move(file, tmp_path / "bag")
    assert read(tmp_path / "bag")[0] == content(events[:36])


@pytest.mark.parametrize(
    ("storage", "compression"), [("MCAP", None), ("MCAP", "STORAGE"), ("SQLITE3", None), ("ROS1", None)]
)
def test_cut_off_by_a_power_loss(storage, compression, events, tmp_path):
    maker = MessageMaker("ROS1_NOETIC") if storage == "ROS1" else MAKER
    bag = write(
        tmp_path / ("cut.bag" if storage == "ROS1" else "cut"),
        items_of(events[:42], maker),
        storage,
        compression,
        maker,
    )
    (file,) = [bag] if bag.is_file() else bag.glob("cut*")
    file.write_bytes(file.read_bytes()[: file.stat().st_size * 6 // 10])
    (frames, _), notes = read(bag)
    assert len(frames) >= 9
    assert frames == content(events)[0][: len(frames)]
    assert "cut off" in notes


@pytest.mark.parametrize("storage", STORAGES)
@settings(max_examples=25)
@given(damage=st.lists(st.tuples(st.floats(0, 1), st.binary(min_size=1, max_size=8)), min_size=1, max_size=5))
def test_any_damage_gives_a_result_or_a_clear_error(storage, damage, events, tmp_path_factory):
    tiny = [Frame(e.stamp_ns, e.left[:8, :8], e.right[:8, :8]) if isinstance(e, Frame) else e[:2] for e in events[:8]]
    (file,) = write(tmp_path_factory.mktemp("damaged") / "bag", items_of(tiny), storage).glob("bag*")
    data = bytearray(file.read_bytes())
    for place, junk in damage:
        at = int(place * (len(data) - 8))
        data[at : at + len(junk)] = junk
    file.write_bytes(data)
    try:
        assert len(list(open_recording(file, TopicSettings()).events())) <= 20
    except InputError as error:
        assert file.name in str(error)


def test_compressed_side_by_side_images_and_a_split_imu(events, tmp_path):
    items = []
    for event in events[:20]:
        if isinstance(event, Frame):
            data = cv2.imencode(".png", np.hstack([event.left, event.right]))[1].ravel()
            both = MAKER.make("sensor_msgs/CompressedImage", MAKER.header(event.stamp_ns, ""), "png", data)
            items.append(("/stereo/compressed", event.stamp_ns, both))
            continue
        for stamp, reading in zip(event.stamps_ns.tolist(), event.readings, strict=True):
            for name, part in (("gyro", [1, 1, 1, 0, 0, 0]), ("accel", [0, 0, 0, 1, 1, 1])):
                items.append((f"/{name}/sample", stamp, MAKER.imu(stamp, reading * part)))
    bag = write(tmp_path / "bag", items)
    assert read(bag, left="stereo/compressed", right="stereo/compressed")[0] == content(events[:20])


def test_right_stamps_a_few_milliseconds_off(events, tmp_path):
    items = items_of(events[:20])
    for topic, stamp, message in items:
        if "cam1" in topic:
            message.header = MAKER.header(stamp + 3_000_000, "cam1")
    assert read(write(tmp_path / "bag", items))[0] == content(events[:20])


def test_several_choices_are_listed(events, tmp_path):
    items = [(prefix + topic, *rest) for topic, *rest in items_of(events[:6]) for prefix in ("/front", "/rear")]
    bag = write(tmp_path / "bag", items)
    assert "/front/cam1/image_raw, /rear/cam0/image_raw" in refused("run", bag, "--out", tmp_path)
    assert read(bag, left="/rear/cam0/image_raw", imu="/rear/imu0")[0] == content(events[:6])


def test_a_bag_with_camera_info_and_tf_needs_no_file(events, simulated_run, tmp_path):
    driver, start = DRIVERS["oak-d"], int(events[0].stamps_ns[0])
    items = []
    for side, (_, frame, fields) in enumerate(driver.infos()):
        region = MAKER.make("sensor_msgs/RegionOfInterest", 0, 0, 0, 0, False)
        info = MAKER.make("sensor_msgs/CameraInfo", MAKER.header(start, frame), *fields.values(), 0, 0, region)
        items.append((f"/cam{side}/camera_info", start, info))
    without_tf = write(tmp_path / "without", items + items_of(events[:6]))
    assert "does not connect the IMU's frame 'imu'" in refused("run", without_tf, "--out", tmp_path)
    items.append(("/tf_static", start, link_message(("imu", driver.frames[0], driver.rig.T_imu_left))))
    vio("run", write(tmp_path / "bag", items + items_of(events)), "--out", tmp_path)
    assert_allclose(poses(tmp_path), poses(simulated_run), rtol=0, atol=1e-5)
    assert not any(finding["fault"] for finding in summary(tmp_path)["findings"])


@pytest.mark.parametrize("name", ["ardrone_imu.bag", "aruco_images.bag", "imu_static", "phidgets_imu_upside_down.bag"])
def test_real_bags_are_read_whole(name, tmp_path):
    bag, count, forces = Bag(shared(f"data/bags/{name}")), 0, []
    for topic, message in bag.messages(bag.topics):
        count += 1
        kind = bag.topics[topic].kind
        if kind == "Imu":
            forces.append(np.linalg.norm(messages.vector_of(message.linear_acceleration)))
        elif kind == "CompressedImage":
            assert images.from_message(message, topic).shape == (960, 1280)
        elif kind == "CameraInfo":
            assert camera_info.from_message(message, topic, rectified=False).camera.width == 1280
    assert not forces or 9 < np.median(forces) < 10.5
    assert (count, bag.notes) == (sum(topic.count for topic in bag.topics.values()), [])
    wanted = "needs one stereo pair" if "images" in name else "needs images"
    assert wanted in refused("run", bag.path, "--out", tmp_path)
