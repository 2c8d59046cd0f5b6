import pytest
from helpers import poses, shared, summary, vio
from numpy.testing import assert_allclose
from rosbags.rosbag1 import Writer

from vio_node.io.bags.writing import MessageMaker, write_bag
from vio_node.io.datasets.folders import FolderRecording
from vio_node.io.opening import rig_for


def as_bag(folder, path, storage):
    recording = FolderRecording(folder)
    write_bag(path, recording.events(), rig_for(recording, []), recording.ground_truth(), storage)
    return path


@pytest.mark.parametrize("storage", ["mcap", "sqlite3"])
def test_a_ros2_bag_gives_the_folders_result(storage, simulated, simulated_run, tmp_path):
    vio("run", as_bag(simulated, tmp_path / "bag", storage), "--out", tmp_path)
    assert_allclose(poses(tmp_path), poses(simulated_run), rtol=0, atol=1e-6)
    assert summary(tmp_path)["errors"]["ate_m"] == pytest.approx(summary(simulated_run)["errors"]["ate_m"], abs=1e-6)


def test_a_ros1_bag_gives_the_folders_result(simulated, simulated_run, tmp_path):
    maker, connections = MessageMaker("ROS1_NOETIC"), {}
    with Writer(tmp_path / "flight.bag") as writer:
        for topic, stamp, message in (
            item for event in FolderRecording(simulated).events() for item in maker.of_event(event)
        ):
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, message.__msgtype__, typestore=maker.types)
            writer.write(connections[topic], stamp, maker.types.serialize_ros1(message, message.__msgtype__))
    vio("run", tmp_path / "flight.bag", "--calibration", simulated, "--out", tmp_path)
    assert_allclose(poses(tmp_path), poses(simulated_run), rtol=0, atol=1e-6)


@pytest.mark.slow
def test_real_data_as_an_mcap_bag_gives_the_same_trajectory(mh01_run, tmp_path):
    folder = shared("data/euroc_mh01")
    (file,) = as_bag(folder, tmp_path / "bag", "mcap").glob("*.mcap")
    vio("run", file, "--calibration", folder, "--out", tmp_path)
    assert (tmp_path / "trajectory.txt").read_text() == (mh01_run / "trajectory.txt").read_text()
