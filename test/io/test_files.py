import numpy as np
import pytest
from helpers import ROOT, shared
from numpy.testing import assert_allclose

from vio_node.cli.commands.reference import table
from vio_node.errors import InputError
from vio_node.io.calibration import kalibr
from vio_node.io.calibration.loading import load_rig
from vio_node.io.files import new_folder, write_text
from vio_node.io.text.parameters import read_parameters
from vio_node.settings import configure
from vio_node.simulation.sensors import LENSES, make_rig


def assert_same_rig(one, other):
    assert (one.left, one.right, one.imu_noise) == (other.left, other.right, other.imu_noise)
    assert_allclose(one.T_imu_left.matrix(), other.T_imu_left.matrix(), atol=1e-9)
    assert_allclose(one.T_imu_right.matrix(), other.T_imu_right.matrix(), atol=1e-9)
    assert_allclose([one.time_offset_s, *one.imu_scale], [other.time_offset_s, *other.imu_scale])


@pytest.mark.parametrize("lens", LENSES)
def test_a_written_calibration_loads_again(lens, tmp_path):
    rig = make_rig(lens)
    rig.imu_scale[:] = np.linspace(0.99, 1.01, 6)
    write_text(tmp_path / "rig.yaml", kalibr.dumps(rig))
    assert_same_rig(load_rig([tmp_path / "rig.yaml"]), rig)


def test_kalibr_and_euroc_files_of_one_rig_agree():
    files = sorted(shared("data/calibrations/openvins/euroc_mav").iterdir())
    assert_same_rig(load_rig(files), load_rig([shared("data/euroc_mh01")]))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("intrinsics: [455.0, ", "intrinsics: [", "cam0 has 3 intrinsics"),
        ("[455.0", "[wide", "cam0.intrinsics must hold numbers"),
        ("[455.0", "[0", "not calibrated"),
        ("radtan", "fov", "distortion model 'fov'"),
        ("resolution", "size", "cam0.resolution is missing"),
        ("[0.0, 0.0, 0.0, 1.0]", "[0.1, 0.0, 0.0, 1.0]", "transposed"),
        ("T_cam_imu", "T_other", "lacks the camera-IMU transform"),
        ("cam1:", "cam1: [", "not valid YAML"),
        ("vio_node_format: 1", "vio_node_format: 2", "is newer"),
    ],
)
def test_a_malformed_calibration_names_the_file_and_the_cause(old, new, cause, tmp_path):
    write_text(tmp_path / "rig.yaml", kalibr.dumps(make_rig()).replace(old, new))
    with pytest.raises(InputError, match=f"rig.yaml.*{cause}"):
        load_rig([tmp_path / "rig.yaml"])


@pytest.mark.parametrize(
    ("key", "value", "cause"),
    [
        ("tracker.max_feature", 1, "did you mean tracker.max_features"),
        ("tracker.max_features", "50.5", "whole number from 10"),
        ("tracker.min_depth_m", "nan", "must be a number"),
        ("output.publish_tf", "maybe", "true or false"),
    ],
)
def test_a_bad_setting_is_explained(key, value, cause):
    with pytest.raises(InputError, match=cause):
        configure({key: value})


def test_the_example_parameters_load():
    assert configure(read_parameters(ROOT / "config/vio.yaml")).topics.imu == "imu0"


def test_the_parameter_reference_is_current():
    assert table() in (ROOT / "docs/parameters.md").read_text(), "paste in the output of `vio settings`"


def test_a_failed_write_leaves_nothing_behind(tmp_path):
    with pytest.raises(KeyboardInterrupt), new_folder(tmp_path / "recording") as staging:
        staging.mkdir()
        raise KeyboardInterrupt
    assert not list(tmp_path.iterdir())
