import json

import numpy as np
import pytest
from helpers import refused, vio

from vio_node.estimators.ekf.filter import Filter
from vio_node.studies.kleinert import efficiency, mechanisation, submaps
from vio_node.studies.leutenegger import coupling, route
from vio_node.studies.petersen import ablation, parametrisation, runtime
from vio_node.studies.romanovas import attitude, cloning, delay
from vio_node.studies.trials import as_json, in_turn

pytestmark = pytest.mark.slow


def small(study, runs, size):
    results = study.run(runs, in_turn, size)
    assert "</table>" in "".join(study.sections(results))
    json.dumps(as_json(results), allow_nan=False)
    return results


def test_the_command_writes_both_files_and_repeats_itself(tmp_path):
    for name in "ab":
        vio("study", "linearisation", "--out", tmp_path / name, "--runs", 4000)
    results = json.loads((tmp_path / "a/results.json").read_text())
    assert (tmp_path / "a/results.json").read_text() == (tmp_path / "b/results.json").read_text()
    assert "Particles against" in (tmp_path / "a/report.html").read_text()
    far = {form: np.abs(clouds["50"]["informativity"]).max() for form, clouds in results["clouds"].items()}
    assert far["point-disparity"] < 2 < 6 < far["Euclidean"]
    unsure = {form: each["10°"][1] for form, each in results["view_direction"].items()}
    assert unsure["inverse-depth"] < -20 < -3 < unsure["point-disparity"]
    assert results["map_error_percent"]["Euclidean"]["25 baselines, 3°"][0] == pytest.approx(-25.9, abs=5)
    assert results["pole_error_percent"][2][-1] == pytest.approx(-47, abs=5)
    assert "report.html" in refused("study", "linearisation", "--out", tmp_path / "a/report.html")


def test_point_disparity_is_the_most_honest_form():
    results = small(parametrisation, 12, 50)
    arcs = (results[key]["90°, 8 steps, 2 updates"] for key in ("arcs", "arcs_from_a_certain_pose"))
    doubted, certain = (arc["Euclidean"]["rmse"][0] for arc in arcs)
    assert doubted > 4 * certain
    walks = results["walks"]["S1 EKF"]
    assert 1.5 < walks["point-disparity"]["nees"][0] < 6 < walks["Euclidean"]["nees"][0]
    assert 5 < walks["point-disparity"]["updates_per_landmark"] < 7


def test_composing_keeps_the_filter_nearer_to_honest():
    series = small(mechanisation, 3, 4.0)["each_second"]
    assert series["with composition"]["value"][-1, 1] < series["world-centric"]["value"][-1, 1]


def test_a_run_that_breaks_down_is_counted_and_ranks_last(monkeypatch):
    step = Filter.step

    def failing(self, features, imu):
        if features.stamp_ns - imu.stamps_ns[0] > 1.5e9:
            raise np.linalg.LinAlgError("broke down")
        return step(self, features, imu)

    monkeypatch.setattr(Filter, "step", failing)
    ours = as_json(small(mechanisation, 1, 2.0))["each_second"]["world-centric"]
    assert ours["failed"] == 1
    assert ours["value"][0][0] < 1
    assert ours["value"][1] == [None] * 3


def test_the_couplings_compared():
    results = small(coupling, 1, 70.0)
    tight, loose, alone = (each["mean"]["value"][-1] for each in results["errors"].values())
    assert max(tight[2], loose[2]) < 0.6 * alone[2]
    assert tight[0] < min(loose[0], alone[0])
    assert not any(results["unsolved_frames"].values())


def test_the_couplings_follow_a_drive():
    results = small(route, 1, 6.0)
    assert all(each["mean"]["value"][-1, 0] < 0.03 * results["distances_m"][-1] for each in results["errors"].values())


def test_the_times_are_relative_and_cover_every_form():
    times = small(runtime, 1, 1)["relative_time"]
    assert times["Euclidean"]["value"][0] == 1
    assert [len(each["value"]) for each in times.values()] == [5, 5, 5]


def test_every_form_finds_the_calibration_and_more_noise_claims_less():
    noise, _, forms = small(ablation, 1, 4.0)["errors"].values()
    assert all(each["value"][3] < 0.6 for each in forms.values())
    assert noise["heuristic"]["value"][1] < noise["the IMU's alone"]["value"][1]


def test_a_shift_in_time_hurts_cloning_more_than_substitution():
    errors = {name: each["value"][:, 0] for name, each in small(delay, 1, 10.0)["errors"].items()}
    growth = {name: each[[1, 3]].mean() / each[2] for name, each in errors.items()}
    assert growth["cloning"] > 1.5 * growth["substitution"]


def test_sliding_features_have_heavy_residuals_and_loose_edges_claim_less():
    results = small(submaps, 1, 6.0)
    tails = {case: shares[6:].sum() for case, shares in results["chi2_shares"].items()}
    assert tails["sliding"] > 1.5 * tails["white noise"]
    assert tails["sliding, tracks of 4 keyframes"] < tails["sliding"]
    nees = {case: each["value"][1] for case, each in results["errors"].items()}
    assert nees["white noise, edges with σ 0.01"] < nees["white noise"]


def test_the_attitude_holds_in_every_kind_of_motion():
    errors = small(attitude, 1, 25.0)["errors"]
    ours = {kind: each["vio attitude"]["value"][0] for kind, each in errors.items()}
    assert max(ours.values()) < 1.3
    assert ours["fast translation"] < errors["fast translation"]["paper with its gate"]["value"][0] / 2


def test_the_submap_claims_about_the_bound():
    results = small(efficiency, 2, 8)
    assert np.allclose(results["claimed_sigma_m"], results["root_crlb_m"], rtol=0.4)


def test_cloning_has_the_least_error():
    results = small(cloning, 1, 30.0)
    errors = {name: each["value"][0] for name, each in results["errors"].items()}
    assert errors["cloning"] < min(errors["vo"], errors["substitution"], errors["paper's cloning"]) / 5
    assert errors["paper's cloning"] < errors["vo"]
    assert errors["cloning, update"] < 0.15
