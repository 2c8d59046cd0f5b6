"""Depth in the units, sizes, compressions and frames that drivers send."""

import contextlib
import json
import struct
from types import SimpleNamespace

import cv2
import numpy as np
import pytest
from bag_items import MAKER, depth_message, info_message, link_message, write
from helpers import summary, vio
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose

from vio_node.diagnosis.depth import DepthChecks
from vio_node.errors import InputError
from vio_node.geometry import rotations
from vio_node.geometry.cameras import Camera
from vio_node.geometry.frames import FrameTree
from vio_node.geometry.pose import Pose
from vio_node.io.alignment import DepthAlignment, at_size
from vio_node.io.depth import depth_of
from vio_node.io.opening import open_recording
from vio_node.settings import TopicSettings
from vio_node.simulation.sensors import make_rig
from vio_node.tracking.frames import Frame

COLOUR = Camera(640, 480, 610.0, 612.0, 318.0, 244.0, "radtan", (0.05, -0.02, 0.0, 0.0))
INFRARED = Camera(424, 240, 212.0, 212.0, 214.0, 118.0)
APART = Pose(rotations.exp(np.array([0.01, -0.02, 0.005])), np.array([0.059, 0.001, -0.002]))
TOPICS = TopicSettings(left="/color/image_raw", depth="/depth/image_rect_raw/compressedDepth")


def in_metres(depth):
    return depth * (1e-3 if depth.dtype == np.uint16 else 1.0)


def rvl(depth, header=(0, 0, 0), encoding="16UC1"):
    numbers, last, values = [], 0, depth.ravel().tolist()
    while values:
        holes = next((at for at, value in enumerate(values) if value), len(values))
        end = next((at for at in range(holes, len(values)) if not values[at]), len(values))
        numbers += [holes, end - holes]
        for value in values[holes:end]:
            numbers.append(2 * abs(value - last) - (value < last))
            last = value
        values = values[end:]
    digits = ""
    for number in numbers:
        *leading, final = reversed(f"{number:o}")
        digits += "".join(f"{int(digit) + 8:x}" for digit in leading) + final
    words = [int(digits[at : at + 8].ljust(8, "0"), 16) for at in range(0, len(digits), 8)]
    data = struct.pack(f"<iffII{len(words)}I", *header, *depth.shape[::-1], *words)
    return SimpleNamespace(format=f"{encoding}; compressedDepth rvl", data=data)


@given(arrays(np.uint16, (5, 7), elements=st.just(0) | st.integers(0, 65535)))
def test_rvl_gives_every_depth_back(depth):
    assert depth_of(rvl(depth), "topic").tolist() == depth.tolist()


def test_rvl_of_floats_holds_inverse_depths():
    assert_allclose(depth_of(rvl(np.array([[0, 4000]]), (0, 10100.0, -1009.0), "32FC1"), "topic"), [[0, 2.01637]], 1e-5)


@given(st.binary(max_size=60), st.sampled_from([3, 9000, 2**31]))
def test_broken_rvl_is_a_bad_message(code, width):
    with contextlib.suppress(InputError):
        data = struct.pack("<iffII", 0, 0, 0, width, 2) + code
        assert depth_of(SimpleNamespace(format="16UC1; compressedDepth rvl", data=data), "topic").shape == (2, width)


@pytest.mark.parametrize(
    ("value", "encoding", "unit_m"),
    [
        (np.uint16(2500), "mono16", 0),
        (np.uint16(10000), "16UC1", 0.00025),
        (np.int16(2500), "16SC1", 0),
        (np.int32(2500), "32SC1", 0),
        (np.float32(2500), "32FC1", 0.001),
        (np.float64(2.5), "64FC1", 0),
    ],
)
def test_encodings_and_units(value, encoding, unit_m):
    depth = depth_of(depth_message(0, "", np.full((2, 3), value), encoding), "topic", unit_m)
    assert_allclose(in_metres(depth), np.full((2, 3), 2.5), 1e-6)


def test_floats_in_millimetres_are_named_with_the_setting():
    checks = DepthChecks()
    for _ in range(10):
        checks.add(np.full((48, 64), 2500, np.float32))
    assert [(each.code, "topics.depth_unit_m" in each.fix) for each in checks.findings()] == [("depth-units", True)]


def slope_seen_by(camera, T_world_camera=None):
    """The depth of a slanted wall."""
    pose = T_world_camera or Pose.identity()
    rays = camera.unproject(np.indices((camera.height, camera.width))[::-1].reshape(2, -1).T.astype(float))
    normal = np.array([0.5, 0.2, 1.0])
    depths = (1.5 - normal @ pose.t) / ((rays / rays[:, 2:]) @ pose.R.T @ normal)
    return depths.reshape(camera.height, camera.width).astype(np.float32)


def test_a_decimated_depth_is_enlarged_and_keeps_its_holes():
    small = slope_seen_by(Camera(212, 120, 106.0, 106.0, 106.75, 58.75))
    small[50:60, 50:60] = 0
    large = at_size(small, (240, 424))
    assert np.isnan(large[100:120, 100:120]).all()
    assert_allclose(large[130:-1, 1:-1], slope_seen_by(INFRARED)[130:-1, 1:-1], 1e-4)
    assert at_size(small, (480, 640)) is small


def alignment(link, described=True):
    tree = FrameTree()
    if link is not None:
        tree.add("colour", "depth", link)
    aligner = DepthAlignment(TOPICS, tree)
    if described:
        aligner.infos["/color/camera_info"] = info_message(COLOUR, "colour")
        aligner.infos["/depth/camera_info"] = info_message(INFRARED, "depth")
    return aligner


@pytest.mark.parametrize("link", [APART, Pose.identity()], ids=["apart", "another lens"])
def test_depth_from_another_camera_is_moved_onto_the_image(link):
    moved = alignment(link).aligned(slope_seen_by(INFRARED, link), "depth", (480, 640), "colour")
    assert_allclose(moved, slope_seen_by(COLOUR), 0.005)


def test_frames_are_judged_by_their_places_and_not_by_their_names():
    depth = np.ones((480, 640), np.uint16)
    for link, doubt in ((Pose.identity(), ""), (None, "taken to be aligned")):
        aligner = alignment(link, described=False)
        assert aligner.aligned(depth, "depth", depth.shape, "colour") is depth
        assert (bool(aligner.doubt), doubt in aligner.doubt) == (bool(doubt), True)
    with pytest.raises(InputError, match=r"59 mm and 1\.3° apart.*/depth/camera_info.*align_depth"):
        alignment(APART, described=False).aligned(depth, "depth", depth.shape, "colour")
    with pytest.raises(InputError, match="tf does not connect"):
        alignment(None).aligned(depth[:240, :424], "depth", depth.shape, "colour")


def test_a_bag_with_unaligned_small_depth_in_another_unit(with_depth, tmp_path):
    """The right camera gives the image. The depth is the left one's, 11 cm away."""
    rig = make_rig("rectified")
    recording = open_recording(with_depth, TopicSettings())
    start = int(next(recording.events()).stamps_ns[0])
    items = [
        ("/color/camera_info", start, info_message(rig.right, "colour")),
        ("/depth/camera_info", start, info_message(rig.left.halved(), "depth")),
        ("/tf_static", start, link_message(("imu", "colour", rig.T_imu_right), ("imu", "depth", rig.T_imu_left))),
    ]
    for event in recording.events():
        if isinstance(event, Frame):
            stamp = event.stamp_ns
            depth = cv2.imread(str(with_depth / f"mav0/depth0/data/{stamp}.png"), cv2.IMREAD_UNCHANGED)
            items.append(("/color/image_raw", stamp, MAKER.image(stamp, "colour", event.right)))
            items.append(("/depth/image_raw", stamp, depth_message(stamp, "depth", 4 * depth[::2, ::2].clip(0, 16000))))
        else:
            items += MAKER.of_event(event)
    options = "--depth", "/depth/image_raw", "--set", "topics.depth_unit_m=0.00025"
    vio("run", write(tmp_path / "bag", items), "--out", tmp_path, *options)
    assert not [each for each in summary(tmp_path)["findings"] if each["fault"]]
    assert json.loads(vio("eval", with_depth, tmp_path / "trajectory.txt").stdout)["ate_m"] < 0.02
