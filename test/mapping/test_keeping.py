"""No way of running, stopping or saving loses a map."""

import shutil
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import ROOT, refused, shared, summary, vio

from vio_node.cli.commands import run
from vio_node.cli.main import build_parser
from vio_node.mapping.mapper import Mapper
from vio_node.mapping.store.atlas import Atlas
from vio_node.mapping.store.map_file import read_map, write_map
from vio_node.mapping.store.pruning import with_landmarks
from vio_node.mapping.store.saver import KeptMap, MapSaver
from vio_node.ros.mapper.map_files import MapFiles
from vio_node.settings import configure
from vio_node.simulation.sensors import make_rig


@pytest.fixture
def site(simulated_map, tmp_path):
    (tmp_path / "maps").mkdir()
    return shutil.copy(simulated_map / "room.viomap", tmp_path / "maps/site.viomap")


def sizes(folder):
    return {file.name: len(read_map(file).landmarks) for file in folder.glob("*.viomap")}


def first(atlas, count):
    return KeptMap(with_landmarks(atlas, np.arange(len(atlas.landmarks)) < count), Atlas())


def test_a_file_is_replaced_without_a_word_only_by_a_map_that_grew_from_it(site):
    atlas, saver = read_map(site), MapSaver()
    saver.note_ancestor(site)
    for count, finished in ((30, False), (31, False), (32, True)):
        assert not saver.save(site, first(atlas, count), finished)
    kept = {"site.previous.viomap": len(atlas.landmarks)}
    assert sizes(site.parent) == {"site.viomap": 32, **kept}
    assert "held another map" in MapSaver().save(site, first(atlas, 10))[0]
    assert "site.replaced-2.viomap" in saver.save(site, first(atlas, 33))[0]
    assert sizes(site.parent) == {"site.viomap": 33, "site.replaced.viomap": 32, "site.replaced-2.viomap": 10, **kept}


def test_a_map_that_is_loaded_in_mid_run_is_not_saved_over_the_first(site, tmp_path):
    settings, said = configure({"map.load": site, "map.save": site}), []
    files = MapFiles(settings.map, SimpleNamespace(info=said.append, warning=said.append))
    mapper = Mapper(make_rig(), settings, atlas=files.first_map())
    whole = len(mapper.atlas.landmarks)
    write_map(tmp_path / "b.viomap", first(mapper.atlas, 20).joined)
    files.exchange(mapper, tmp_path / "b.viomap")
    files.save(mapper, files.target)
    assert sizes(site.parent) == {"site.viomap": whole, "site.previous.viomap": whole, "site.b.viomap": 20}
    assert "will be saved as" in said[-1]
    files.exchange(mapper, site)
    assert files.target == site


def test_an_interrupted_run_leaves_another_map_alone(site, simulated, tmp_path, monkeypatch):
    before, add = site.read_bytes(), Mapper.add

    def interrupted(mapper, *keyframe):
        if len(mapper.atlas.nodes) == 4:
            raise KeyboardInterrupt
        return add(mapper, *keyframe)

    monkeypatch.setattr(Mapper, "add", interrupted)
    monkeypatch.setattr("signal.signal", lambda *_: None)
    with pytest.raises(KeyboardInterrupt):
        run.execute(build_parser().parse_args(["run", str(simulated), f"--out={tmp_path}", f"--save-map={site}"]))
    assert site.read_bytes() == before and sizes(site.parent).keys() == {"site.viomap", "site.interrupted.viomap"}
    assert "did not finish" in " ".join(summary(tmp_path)["notes"])


def test_the_map_is_saved_though_an_export_fails(simulated, tmp_path):
    (tmp_path / "dense.ply").mkdir()
    assert "dense.ply" in refused("run", simulated, "--out", tmp_path, "--save-map", tmp_path / "site.viomap")
    assert len(read_map(tmp_path / "site.viomap").landmarks) > 50


def test_a_run_that_never_localises_is_kept_apart(site, tmp_path):
    whole = len(read_map(site).landmarks)
    vio("run", shared("data/euroc_v101_rest"), "--out", tmp_path, "--load-map", site, "--save-map", site)
    found = sizes(site.parent)
    assert found["site.viomap"] == whole and found["site.unjoined.viomap"] > 20
    assert "never met the map" in " ".join(summary(tmp_path)["notes"])


def test_a_second_map_to_load_is_refused(site, simulated, tmp_path):
    assert "vio map merge" in refused("run", simulated, "--out", tmp_path, "--load-map", site, "--load-map", "b.viomap")


KILLED_SAVE = """import os, pathlib, sys
from vio_node.mapping.store.atlas import Atlas
from vio_node.mapping.store.map_file import read_map
from vio_node.mapping.store.saver import KeptMap, MapSaver
path = pathlib.Path(sys.argv[1])
atlas = read_map(path)
for calls_left in range(1, 1000):
    if not os.fork():
        def count(frame, event, function):
            global calls_left
            if event == "c_return" and function.__name__ in ("open", "write", "fsync", "replace", "unlink"):
                calls_left -= 1
                if not calls_left:
                    os.kill(os.getpid(), 9)
        sys.setprofile(count)
        MapSaver().save(path, KeptMap(atlas, Atlas()))
        os._exit(0)
    status = os.wait()[1]
    assert all(len(read_map(file).landmarks) == len(atlas.landmarks) for file in [path, *path.parent.glob("*.viomap")])
    if not status:
        sys.exit(0 if calls_left > 10 else "too few moments were tried")
"""


def test_a_kill_at_any_moment_of_a_save_leaves_whole_maps_and_no_litter_for_good(site):
    subprocess.run([sys.executable, "-c", KILLED_SAVE, site], cwd=ROOT, check=True)
    assert not [file for file in site.parent.iterdir() if file.suffix != ".viomap"]
