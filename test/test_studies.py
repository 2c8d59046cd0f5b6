import json

import numpy as np
import pytest
from helpers import refused, vio

from vio_node.evaluation.studies import cloning, coupling, efficiency, mechanisation, parametrisation
from vio_node.evaluation.studies.trials import in_turn

pytestmark = pytest.mark.slow


def small(study, runs, size):
    results = study.run(runs, in_turn, size)
    assert "plotly-graph-div" in "".join(study.sections(results))
    json.dumps(results, default=lambda array: array.tolist(), allow_nan=False)
    return results


def test_the_command_writes_both_files_and_repeats_itself(tmp_path):
    for name in "ab":
        vio("study", "linearisation", "--out", tmp_path / name, "--runs", 4000)
    results = json.loads((tmp_path / "a/results.json").read_text())
    assert (tmp_path / "a/results.json").read_text() == (tmp_path / "b/results.json").read_text()
    assert "Particles against" in (tmp_path / "a/report.html").read_text()
    far = {form: np.abs(clouds["50"]["informativity"]).max() for form, clouds in results["clouds"].items()}
    assert far["point-disparity"] < 2 < 6 < far["Euclidean"]
    assert "report.html" in refused("study", "linearisation", "--out", tmp_path / "a/report.html")


def test_point_disparity_is_the_most_honest_form():
    walks = small(parametrisation, 12, 50)["walks"]["S1 EKF"]
    assert 1.5 < walks["point-disparity"]["nees"][0] < 6 < walks["Euclidean"]["nees"][0]
    assert 5 < walks["point-disparity"]["updates_per_landmark"] < 7


def test_composing_keeps_the_filter_nearer_to_honest():
    series = small(mechanisation, 3, 4.0)["each_second"]
    assert series["with composition"]["value"][-1, 1] < series["world-centric"]["value"][-1, 1]


def test_both_couplings_follow_the_walk():
    errors = {name: each["mean"]["value"][-1] for name, each in small(coupling, 1, 12.0)["errors"].items()}
    assert errors["tightly coupled"][0] < 0.1
    assert errors["loosely coupled"][0] < 0.2


def test_the_submap_claims_about_the_bound():
    results = small(efficiency, 2, 8)
    assert np.allclose(results["claimed_sigma_m"], results["root_crlb_m"], rtol=0.4)


def test_cloning_has_the_least_error():
    results = small(cloning, 1, 30.0)
    errors = {name: each["value"][0] for name, each in results["errors"].items()}
    assert errors["cloning"] < min(errors["vo"], errors["substitution"], errors["substitution, magnetometer"])
    assert results["cost_of_lateness_percent"] < 15
