import json

import numpy as np
import pytest
from helpers import poses, refused, shared, summary, vio
from hypothesis import given, strategies

from benchmarks.tools import write_part
from vio_node.errors import InputError
from vio_node.evaluation.errors import interpolate, rigid_fit
from vio_node.io.opening import open_ground_truth
from vio_node.io.text.trajectories import read_tum
from vio_node.mapping.store.map_file import read_map


def tables(path):
    atlas = read_map(path)
    return [table.rows.tobytes() for table in (atlas.nodes, atlas.edges, atlas.landmarks)]


def rewritten(path, target, change):
    members = dict(np.load(path, allow_pickle=False))
    change(members)
    with target.open("wb") as file:
        np.savez(file, **members)
    return target


def test_the_mapper_leaves_the_odometry_as_it_is(simulated_map, simulated_run):
    for name in ("trajectory.txt", "covariance.txt"):
        assert (simulated_map / name).read_text() == (simulated_run / name).read_text()
    assert np.loadtxt(simulated_map / "trajectory_map.txt")[:, 0].tolist() == poses(simulated_run)[:, 0].tolist()
    report = (simulated_map / "report.html").read_text()
    assert "<h2>Map and loops</h2>" in report and "<h2>Floor plan</h2>" in report


def test_format_3_keeps_its_columns(simulated_map):
    members = np.load(simulated_map / "room.viomap", allow_pickle=False)
    columns = {name: json.dumps(members[name].dtype.descr, separators=",:").replace('"', "") for name in members}
    assert columns == {
        "vio_node_map_format": "[[,<i8]]",
        "nodes": "[[frame_ns,<i8],[R,<f8,[3,3]],[t,<f8,[3]],[up,<f8,[3]],[tilt_variance,<f8],[head,|u1],[scanned,|u1]]",
        "edges": "[[a,<i8],[b,<i8],[loop,<i8],[R,<f8,[3,3]],[t,<f8,[3]],[covariance,<f8,[6,6]]]",
        "landmarks": "[[anchor,<i8],[position,<f8,[3]],[covariance,<f8,[3,3]],[axes,<f8,[2,3]],[sightings,<u4],"
        "[colour,|u1,[3]],[patches,|u1,[3,256]],[misses,|u1]]",
        "cells": "[[column,<i4],[row,<i4],[evidence,<f2]]",
        "cell_side_m": "[[,<f8]]",
        "rigs": "[[,<U200]]",
        "earth": "[[,<f8]]",
    }


@given(strategies.floats(0, 0.9999), strategies.booleans())
def test_a_damaged_file_is_refused_or_reads_the_same(simulated_map, where, cut):
    whole, damaged = simulated_map / "room.viomap", simulated_map / "damaged.viomap"
    data = bytearray(whole.read_bytes())
    data[int(where * len(data))] ^= 0x55
    damaged.write_bytes(data[: int(where * len(data))] if cut else data)
    try:
        assert tables(damaged) == tables(whole) and not cut
    except InputError as error:
        assert str(damaged) in str(error)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda members: members.update(vio_node_map_format=4), "format 4, which is newer"),
        (lambda members: members.pop("vio_node_map_format"), "not a vio_node map"),
        (lambda members: members.update(nodes=np.array([{}])), "corrupt"),
        (lambda members: members["nodes"]["t"].fill(np.nan), "not finite"),
        (lambda members: members["cells"]["row"].fill(2**30), "too far apart"),
        (lambda members: members.update(cell_side_m=0.0), "side or evidence"),
        (lambda members: members.update(earth=np.array([91.0, 0, 0, 0])), "none on the Earth"),
        (lambda members: members.update(rigs=np.array(["\x1b[2J"], "<U200")), "no lines of text"),
        (lambda members: members["edges"]["b"].fill(10**6), "nodes that it lacks"),
        (lambda members: members["landmarks"]["anchor"].fill(-1), "anchors"),
        (lambda members: members["edges"]["covariance"].fill(0), "variance"),
    ],
)
def test_a_newer_or_senseless_map_is_named(simulated_map, tmp_path, change, cause):
    with pytest.raises(InputError, match=f"bad.viomap: .*{cause}"):
        read_map(rewritten(simulated_map / "room.viomap", tmp_path / "bad.viomap", change))


def test_bad_map_options_are_refused_before_the_run(simulated, tmp_path):
    run = "run", simulated, "--out", tmp_path / "out"
    assert "none.viomap: No such file" in refused(*run, "--load-map", tmp_path / "none.viomap")
    assert "a map cannot be saved there" in refused(*run, "--save-map", tmp_path)
    assert "no map to localise in" in refused(*run, "--map", "--localise-only")
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_real_images_are_localised_in_a_map_of_earlier_ones(tmp_path):
    recording, saved = shared("data/euroc_mh01"), tmp_path / "hall.viomap"
    for name, start, option in (("first", 0.0, "--save-map"), ("second", 0.5, "--load-map")):
        write_part(recording, tmp_path / f"{name}_half", start, start + 0.5)
        vio("run", tmp_path / f"{name}_half", "--out", tmp_path / name, option, saved)
    truth = open_ground_truth(recording)
    first, second = (read_tum(tmp_path / name / "trajectory_map.txt") for name in ("first", "second"))
    assert 0 < len(poses(tmp_path / "second")) - len(second) <= 40
    T_truth_map = rigid_fit(first.positions, interpolate(truth, first.stamps_ns).positions)
    errors = T_truth_map.apply(second.positions) - interpolate(truth, second.stamps_ns).positions
    assert np.linalg.norm(errors, axis=1).max() < 0.05


def test_a_map_of_another_place_is_never_entered(simulated_map, tmp_path):
    vio("run", shared("data/euroc_v101_rest"), "--out", tmp_path, "--load-map", simulated_map / "room.viomap")
    assert (tmp_path / "trajectory_map.txt").read_text() == ""
    assert "never found itself" in summary(tmp_path)["notes"][-1]
