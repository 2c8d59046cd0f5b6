"""Whatever a file holds, reading it gives a result or an InputError that names it."""

import struct
import zlib
from dataclasses import replace
from types import SimpleNamespace

import cv2
import numpy as np
import pytest
from helpers import ROOT, shared
from hypothesis import given
from hypothesis import strategies as st

from vio_node.errors import InputError
from vio_node.geometry.rectification import Rectifier
from vio_node.io import images
from vio_node.io.calibration import kalibr
from vio_node.io.calibration.loading import load_rig, read_parts
from vio_node.io.text.columns import untitled
from vio_node.io.text.parameters import read_parameters
from vio_node.io.text.tables import read_numbers
from vio_node.io.text.trajectories import read_tum
from vio_node.simulation.sensors import make_rig

TOKENS = [
    b"",
    b"nan",
    b"-",
    b"1e999",
    b"[",
    b"]",
    b"{",
    b": ",
    b"\n",
    b"*a",
    b"&a ",
    b"0",
    b"\x00",
    b"\xff",
    b"!!python/object ",
    b'"',
]
edits = st.lists(
    st.tuples(st.floats(0, 1), st.integers(0, 12), st.sampled_from(TOKENS) | st.binary(max_size=4)), max_size=4
)
GREY = np.random.default_rng(0).integers(0, 255, (32, 48), np.uint8)
SAMPLES = {
    "kalibr": (kalibr.dumps(make_rig()).encode(), lambda path: load_rig([path])),
    "parameters": ((ROOT / "config/vio.yaml").read_bytes(), read_parameters),
    "log": (b"#t,a,b\n100,1.5,2\n200,3,4e-3\n", lambda path: read_numbers(path, untitled(2))),
    "tum": (b"1.5 0 0 0 0 0 0 1\n2.5 1 2 3 0.6 0 0 0.8\n", read_tum),
    **{kind: (cv2.imencode(f".{kind}", GREY)[1].tobytes(), images.read_image) for kind in ("png", "jpg", "pgm")},
}
REAL_SAMPLES = [
    "basalt/euroc_ds_calib.json",
    "vins_fusion/euroc/cam0_mei.yaml",
    "camera_info/ps4/right.yaml",
    "../euroc_aprilgrid/cam0_sensor.yaml",
]


def edited(data, changes):
    for place, length, token in changes:
        at = int(place * len(data))
        data = data[:at] + token + data[at + length :]
    return data


def result_or_clear_error(read, path):
    try:
        assert read(path) is not None
    except InputError as error:
        assert path.name in str(error)
        assert "\n" not in str(error)


@pytest.mark.parametrize("name", SAMPLES)
@given(changes=edits)
def test_damaged_files(name, changes, tmp_path):
    (tmp_path / "damaged").write_bytes(edited(SAMPLES[name][0], changes))
    result_or_clear_error(SAMPLES[name][1], tmp_path / "damaged")


@pytest.mark.parametrize("name", REAL_SAMPLES)
@given(changes=edits)
def test_damaged_real_calibrations(name, changes, tmp_path):
    (tmp_path / "damaged").write_bytes(edited(shared(f"data/calibrations/{name}").read_bytes(), changes))
    result_or_clear_error(lambda path: read_parts([path, path]), tmp_path / "damaged")


@given(
    st.sampled_from(["mono8", "mono16", "rgb8", "bgra16", "yuyv", "bayer_rggb8", "32FC1", ""]),
    *[st.integers(0, 12) | st.just(2**31)] * 2,
    st.integers(0, 100),
    st.integers(0, 1200),
)
def test_any_image_message(encoding, width, height, step, size):
    message = SimpleNamespace(
        encoding=encoding, width=width, height=height, step=step, is_bigendian=0, data=bytes(size)
    )
    try:
        assert images.from_message(message, "/camera").shape == (height, width)
    except InputError as error:
        assert str(error).startswith("/camera: ")


def test_oversized_input_is_refused_before_it_is_expanded(tmp_path):
    bomb = "a0: &a0 [x, x]\n" + "".join(f"a{k + 1}: &a{k + 1} [{f'*a{k}, ' * 9}]\n" for k in range(30))
    for text, cause in ((bomb, "expands to over"), ("[" * 100_000, "levels|depth"), ("#" * 2**20, "over the limit")):
        (tmp_path / "rig.yaml").write_text(text)
        with pytest.raises(InputError, match=cause):
            load_rig([tmp_path / "rig.yaml"])
    header = b"IHDR" + struct.pack(">IIBBBBB", 60000, 60000, 8, 0, 0, 0, 0)
    (tmp_path / "huge.png").write_bytes(b"\x89PNG\r\n\x1a\n\0\0\0\r" + header + struct.pack(">I", zlib.crc32(header)))
    with pytest.raises(InputError, match="60000x60000"):
        images.read_image(tmp_path / "huge.png")


def test_a_lens_model_that_folds_back_loses_only_its_rim():
    camera = make_rig().left
    folded = Rectifier(replace(camera, coefficients=(-0.4, 0.0, 0.0, 0.0)), np.eye(3))
    centre, corner = folded.rectify(np.array([[400.0, 250.0], [5.0, 5.0]]))[0]
    assert np.isfinite(centre).all()
    assert np.isnan(corner).all()


@pytest.mark.parametrize("stamp", ["", "n/a"])
def test_a_broken_stamp_in_the_first_row_is_no_title(stamp, tmp_path):
    (tmp_path / "data.csv").write_text(f"#time,x,y,z\n{stamp},2.1e-05,3.5e-06,4.4e-05\n2,2.1e-05,3.5e-06,4.4e-05\n")
    with pytest.raises(InputError, match="line 2"):
        read_numbers(tmp_path / "data.csv", untitled(3))
