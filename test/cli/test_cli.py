import json
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest
from helpers import ROOT, poses, refused, shared, summary, vio

from vio_node.io.text.trajectories import read_euroc, write_tum


def test_a_run_writes_the_documented_files(simulated_run):
    figures, covariances = summary(simulated_run), np.loadtxt(simulated_run / "covariance.txt")
    assert (figures["frames"], figures["dropped_frames"]) == (80, 0)
    assert figures["cpu_ms_per_frame"] > 0
    assert figures["errors"]["ate_m"] < 0.01
    assert poses(simulated_run).shape == (80, 8)
    assert np.array_equal(covariances[:, 0], poses(simulated_run)[:, 0])
    assert np.linalg.eigvalsh(covariances[1:, 1:].reshape(-1, 6, 6)).min() > 0


def test_real_flight_by_the_benchmarks_scorer(mh01_run):
    command = [sys.executable, shared("bench/score.py"), shared("data/euroc_mh01"), mh01_run / "trajectory.txt"]
    score = json.loads(subprocess.check_output([*command, "--covariance", mh01_run / "covariance.txt"]))
    assert score["ate_m"] <= 0.0058
    assert score["coverage"] >= 0.95
    ours = json.loads(vio("eval", shared("data/euroc_mh01"), mh01_run).stdout)
    assert ours["position_nees"] == pytest.approx(score["position_nees"], rel=0.01)


def test_a_real_vehicle_at_rest_stays_put(tmp_path):
    vio("run", shared("data/euroc_v101_rest"), "--out", tmp_path)
    assert poses(tmp_path)[0, 0] < 1403715273.262 + 1
    assert np.linalg.norm(poses(tmp_path)[:, 1:4] - poses(tmp_path)[0, 1:4], axis=1).max() < 0.005


def test_ate_agrees_with_evo(simulated, simulated_run, tmp_path):
    pytest.importorskip("evo", reason="evo needs a newer NumPy")
    from evo.core import metrics, sync
    from evo.tools.file_interface import read_tum_trajectory_file as read

    # evo takes the nearest true pose and we interpolate, so the estimate is put on the truth's own stamps.
    truth = read_euroc(simulated / "mav0/state_groundtruth_estimate0/data.csv")
    write_tum(truth, tmp_path / "truth.txt", None)
    rows = poses(simulated_run)
    rows[:, 0] = np.round(rows[:, 0] * 200) / 200
    np.savetxt(tmp_path / "estimate.txt", rows, "%.6f")
    reference, estimate = sync.associate_trajectories(read(tmp_path / "truth.txt"), read(tmp_path / "estimate.txt"))
    estimate.align(reference)
    ape = metrics.APE(metrics.PoseRelation.translation_part)
    ape.process_data((reference, estimate))
    ours = json.loads(vio("eval", tmp_path / "truth.txt", tmp_path / "estimate.txt").stdout)
    assert ours["ate_m"] == pytest.approx(ape.get_statistic(metrics.StatisticsType.rmse), rel=1e-3)


def test_bad_input_exits_2_with_one_message(simulated, tmp_path):
    (tmp_path / "rig.yaml").write_text("cam0: {intrinsics: [1, 2]}")
    (tmp_path / "noise.mcap").write_bytes(bytes(range(256)))
    out = ("--out", tmp_path / "out")
    assert "absent: No such file" in refused("run", tmp_path / "absent", *out)
    assert "noise.mcap" in refused("run", tmp_path / "noise.mcap", *out)
    assert "rig.yaml: cam0.resolution" in refused("run", simulated, *out, "--calibration", tmp_path / "rig.yaml")
    assert "unknown setting 'colour'" in refused("run", simulated, *out, "--set", "colour=blue")
    assert "unknown estimator 'magic'" in refused("run", simulated, *out, "--estimator", "magic")
    assert "rig.yaml" in refused("run", simulated, "--out", tmp_path / "rig.yaml")
    assert "exists already" in refused("simulate", "--out", simulated)
    assert "rig.yaml" in refused("live", "--calibration", tmp_path / "rig.yaml")


def test_a_corrupt_image_costs_its_frame_and_a_note(simulated, tmp_path):
    shutil.copytree(simulated, tmp_path / "copy")
    image = sorted((tmp_path / "copy/mav0/cam1/data").iterdir())[30]
    image.write_bytes(image.read_bytes()[:10])
    assert image.name in vio("run", tmp_path / "copy", "--out", tmp_path).stderr
    assert len(poses(tmp_path)) == 79


def test_ctrl_c_keeps_the_output_so_far(simulated, tmp_path):
    # The signal comes from inside, at the 20th pose, so that the test needs no timing.
    program = f"""
import os, sys
from vio_node.cli.main import main
from vio_node.evaluation.results import Results
add = Results.add
def add_then_interrupt(self, estimate):
    add(self, estimate)
    if len(self.trajectory()) == 20:
        os.kill(os.getpid(), {int(signal.SIGINT)})
Results.add = add_then_interrupt
sys.exit(main(sys.argv[1:]))
"""
    done = subprocess.run(
        [sys.executable, "-c", program, "run", simulated, "--out", tmp_path], cwd=ROOT, capture_output=True
    )
    assert (done.returncode, b"Traceback" in done.stderr) == (130, False)
    assert len(poses(tmp_path)) == 20
    assert (tmp_path / "report.html").exists()
