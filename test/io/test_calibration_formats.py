import cv2
import numpy as np
import pytest
from helpers import shared
from numpy.testing import assert_allclose

from vio_node.errors import InputError
from vio_node.evaluation.monte_carlo import compare
from vio_node.geometry.cameras import Camera
from vio_node.io.calibration import kalibr
from vio_node.io.calibration.loading import load_rig, read_parts
from vio_node.io.datasets.folders import FolderRecording
from vio_node.io.text.columns import untitled
from vio_node.io.text.tables import read_numbers
from vio_node.pipeline import Pipeline
from vio_node.settings import Settings, TopicSettings
from vio_node.simulation.sensors import make_rig

EUROC_SETS = [
    "basalt/euroc_ds*",
    "basalt/euroc_eucm*",
    "kalibr/*-euroc.yaml",
    "openvins/euroc_mav/*",
    "vins_fusion/euroc/euroc*",
    "vins_fusion/euroc/euroc* vins_fusion/euroc/*pinhole*",
]
OTHER_SETS = {
    "kalibr/tumvi*": 0.101,
    "kalibr/*noextr*": 0.1,
    "kalibr/dellaldd*": 0.05,
    "openvins/rs_t265/*": 0.064,
    "vins_fusion/realsense_d435i/*": 0.05,
}


def files(patterns):
    return [file for pattern in patterns.split() for file in sorted(shared("data/calibrations").glob(pattern))]


@pytest.fixture(scope="module")
def mh01():
    recording = FolderRecording(shared("data/euroc_mh01"), TopicSettings(end_s=8))
    return list(recording.events()), recording.ground_truth()


@pytest.mark.parametrize("patterns", EUROC_SETS)
@pytest.mark.slow
def test_each_calibration_of_the_euroc_rig_tracks_mh01(patterns, mh01):
    assert compare(Pipeline(load_rig(files(patterns)), Settings()).run(mh01[0]), mh01[1]).ate_m() <= 0.015


@pytest.mark.parametrize("patterns", OTHER_SETS)
def test_other_rigs_load(patterns):
    assert load_rig(files(patterns)).baseline_m == pytest.approx(OTHER_SETS[patterns], abs=0.012)


def test_incomplete_sets_are_read_and_say_what_they_lack():
    (pair,) = read_parts(files("camera_info/ps4/*")[::-1])
    assert pair.T_right_left.t[0] == pytest.approx(-0.0795, abs=1e-3)
    for patterns, lacking in (("camera_info/ps4/*", "camera-IMU transform"), ("openvins/rs_d455/*", "right camera")):
        with pytest.raises(InputError, match=f"lacks the {lacking}"):
            load_rig(files(patterns))


@pytest.mark.parametrize("patterns", ["basalt/euroc_ds*", "basalt/euroc_eucm*", "vins_fusion/euroc/euroc*"])
def test_wide_models_invert_agree_with_the_pinhole_and_are_written_whole(patterns, tmp_path):
    rig, pixels = load_rig(files(patterns)), np.random.default_rng(0).uniform((50, 50), (700, 430), (200, 2))
    rays = rig.left.unproject(pixels)
    assert_allclose(rig.left.project(rays), pixels, atol=1e-5)
    assert abs(load_rig([shared("data/euroc_mh01")]).left.project(rays) - pixels).max() < 10
    (tmp_path / "rig.yaml").write_text(kalibr.dumps(rig))
    assert load_rig([tmp_path / "rig.yaml"]).left == rig.left


def test_the_rational_model_agrees_with_opencv():
    coefficients, rays = (
        (2.1, -9.0, 1e-3, -2e-3, 12.0, 2.0, -8.7, 11.8),
        np.random.default_rng(0).uniform((-1, -1, 2), (1, 1, 3), (50, 3)),
    )
    K = np.array([[400.0, 0, 320], [0, 410, 200], [0, 0, 1]])
    expected = cv2.projectPoints(rays, np.zeros(3), np.zeros(3), K, np.array(coefficients))[0][:, 0]
    assert_allclose(Camera(640, 400, 400, 410, 320, 200, "radtan", coefficients).project(rays), expected, atol=1e-8)


AS_SAVED = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "empty rows": lambda text: text.replace("\n", "\n\n").encode(),
}
YAML_AS_SAVED = {
    "tabs": lambda text: text.replace("\n  ", "\n\t").replace(": ", ":\t").encode(),
    "OpenCV header": lambda text: f"%YAML:1.0\n---\n{text}".encode(),
    "bare exponents": lambda text: text.replace("0.0025", "25e-4").encode(),
}
CSV_AS_SAVED = {
    "semicolons and decimal commas": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "tabs": lambda text: text.replace(",", "\t").encode(),
    "title row": lambda text: ("2024 flight, 3rd attempt\n,,\n" + text.replace("#", "")).encode(),
}


@pytest.mark.parametrize("form", [*AS_SAVED, *YAML_AS_SAVED])
def test_a_calibration_as_people_save_it(form, tmp_path):
    clean = kalibr.dumps(make_rig())
    (tmp_path / "clean").write_text(clean)
    (tmp_path / "saved").write_bytes((AS_SAVED | YAML_AS_SAVED)[form](clean))
    assert kalibr.dumps(load_rig([tmp_path / "saved"])) == kalibr.dumps(load_rig([tmp_path / "clean"]))


@pytest.mark.parametrize("form", [*AS_SAVED, *CSV_AS_SAVED])
def test_a_log_as_people_save_it(form, tmp_path):
    clean = "#time,a,b,c\n1403636584663555584,1.5,-2,3e-3\n1403636584668555521,4,5.25,6\n"
    (tmp_path / "log").write_bytes((AS_SAVED | CSV_AS_SAVED)[form](clean))
    stamps, values = read_numbers(tmp_path / "log", untitled(3))
    assert stamps.tolist() == [1403636584663555584, 1403636584668555521]
    assert values.tolist() == [[1.5, -2, 0.003], [4, 5.25, 6]]
