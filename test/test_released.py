"""All that a release offered, and all that it stored, still works. Each folder in ../shared/released is one release."""

import argparse

import numpy as np
import pytest
import yaml
from helpers import ROOT, shared, summary, vio
from numpy.testing import assert_allclose

from vio_node.cli.main import build_parser
from vio_node.io.calibration import kalibr
from vio_node.io.calibration.loading import load_rig
from vio_node.io.text.parameters import checked_settings, read_parameters
from vio_node.mapping.store.map_file import read_map
from vio_node.ros import graph
from vio_node.ros.launching import cameras
from vio_node.ros.launching.plan import LIVE_ARGUMENTS, REPLAY_ARGUMENTS
from vio_node.sensors import SENSORS
from vio_node.settings import DEFAULT_TOPICS, Settings, entries

# Other messages may gain fields at their end.
FROZEN = ("msg/Status.msg", "msg/MapState.msg", "srv/")


@pytest.fixture(scope="module")
def releases():
    return sorted(shared("released").iterdir())


@pytest.fixture(scope="module")
def offered(releases):
    """The names of each kind, from lines such as `run --map` and `setting preset`."""
    found = {}
    for release in releases:
        for line in (release / "interface.txt").read_text().splitlines():
            kind, name = line.split(" ", 1)
            found.setdefault(kind, set()).add(name)
    return found


def test_every_command_keeps_its_options(offered):
    (commands,) = [
        action.choices for action in build_parser()._actions if isinstance(action, argparse._SubParsersAction)
    ]
    released = [kind for kind in offered if "/" not in kind and kind not in ("setting", "documented")]
    assert "run" in released
    for command in released:
        assert offered[command] <= {option for action in commands[command]._actions for option in action.option_strings}


def test_every_setting_is_still_there(offered):
    assert offered["setting"] <= {entry.key for entry in entries(Settings())}


def test_every_topic_service_and_launch_argument_is_still_there_and_documented(offered):
    ours = {value for value in vars(graph).values() if isinstance(value, str)}
    ours |= {*LIVE_ARGUMENTS, *REPLAY_ARGUMENTS, *DEFAULT_TOPICS.named().values()}
    ours |= {sensor.default_topic for sensor in SENSORS}
    for camera in (cameras.REALSENSE, cameras.GEMINI, cameras.ZED, cameras.OAK):
        ours |= set(camera.arguments())
    ours |= {topic.rpartition("/")[2] for topic in DEFAULT_TOPICS.info_topics()}
    assert offered["documented"] <= ours
    manual = "".join(page.read_text() for page in (ROOT / "docs").glob("*.md"))
    assert not [name for name in offered["documented"] if f"`{name}" not in manual]


def test_every_message_keeps_its_fields_in_place(offered):
    files = [kind for kind in offered if kind.startswith(("msg/", "srv/"))]
    assert "msg/Status.msg" in files
    for file in files:
        lines = [" ".join(line.partition("#")[0].split()) for line in (ROOT / file).read_text().splitlines()]
        fields = {f"{index} {line}" for index, line in enumerate(filter(None, lines))}
        assert fields == offered[file] if file.startswith(FROZEN) else fields >= offered[file]


def test_stored_calibrations_open_whole(releases):
    for file in (release / "calibration.yaml" for release in releases):
        stored, again = yaml.safe_load(file.read_text()), yaml.safe_load(kalibr.dumps(load_rig([file])))
        for sensor, fields in stored.items():
            for key, value in fields.items():
                if isinstance(value, str):
                    assert again[sensor][key] == value
                elif isinstance(value, dict):
                    assert_allclose(again[sensor][key]["M"], value["M"], atol=1e-12)
                elif key != kalibr.VERSION_KEY:
                    assert_allclose(again[sensor][key], value, atol=1e-12)


def test_stored_settings_open_whole(releases):
    for release in releases:
        values = read_parameters(release / "vio.yaml")
        loaded = {entry.key: str(entry.value).lower() for entry in entries(checked_settings(values))}
        assert len(values) > 3
        assert {key: loaded[key] for key in values} == values


def test_stored_maps_open_whole(releases):
    for file in (release / "mh01.viomap" for release in releases):
        atlas = read_map(file)
        with np.load(file) as stored:
            for name in ("nodes", "edges", "landmarks"):
                for column in stored[name].dtype.names:
                    assert np.array_equal(getattr(atlas, name)[column], stored[name][column])


@pytest.mark.slow
def test_a_run_with_all_that_a_release_stored_finds_itself_in_its_map(releases, tmp_path):
    for release in releases:
        stored = ("--calibration", release / "calibration.yaml", "--params-file", release / "vio.yaml")
        vio(
            "run",
            shared("data/euroc_mh01"),
            "--out",
            tmp_path,
            *stored,
            "--load-map",
            release / "mh01.viomap",
            "--end",
            8,
        )
        assert summary(tmp_path)["map"]["frames"] > 120
        assert summary(tmp_path)["map"]["ate_m"] < 0.01
