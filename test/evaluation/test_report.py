import os
import re
import shutil
import subprocess

import numpy as np
import pytest
from helpers import refused, summary, vio

from benchmarks.dataset import dataset
from vio_node.estimators.interface import Status
from vio_node.evaluation.results import Results
from vio_node.evaluation.verdict import length_text, verdict
from vio_node.io.calibration import kalibr
from vio_node.io.calibration.loading import load_rig
from vio_node.pipeline import Pipeline
from vio_node.settings import Settings
from vio_node.simulation.recording import Scenario, Simulation
from vio_node.simulation.sensors import make_rig

BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)


@pytest.mark.skipif(not BROWSER, reason="needs Chromium")
def test_the_report_draws_offline_and_keeps_a_name_as_text(simulated, tmp_path):
    recording = tmp_path / "<img src=x onerror=alert(1)>"
    recording.symlink_to(simulated)
    vio("run", recording, "--out", tmp_path)
    flags = """--headless --use-angle=swiftshader --enable-unsafe-swiftshader --disable-quic --no-first-run
    --disable-background-networking --disable-component-update --disable-sync --enable-logging=stderr --dump-dom"""
    command = [
        BROWSER,
        *flags.split(),
        "--host-resolver-rules=MAP * ~NOTFOUND",
        f"--user-data-dir={tmp_path / 'browser'}",
    ]
    command += ["--no-sandbox"] * (os.geteuid() == 0) + [(tmp_path / "report.html").as_uri()]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    page = re.sub(r"<script.*?</script>", "", done.stdout, flags=re.DOTALL)
    assert "Uncaught" not in done.stderr
    assert page.count('js-plotly-plot"') == 7
    assert "<canvas" in page
    assert page.count('class="js-line"') >= 6 + 6 + 3 + 2
    assert "&lt;img src=x" in page
    assert "<img src" not in page


def test_the_dark_is_shown_with_its_image_and_spoils_the_verdict(tmp_path):
    rig = make_rig(halved=True)
    simulation = Simulation(rig, Scenario(duration_s=2.0, dark=((1.0, 1.5),)))
    results = Results("dark", rig, Settings())
    for estimate in Pipeline(rig, Settings(), onlookers=[results.troubles.see]).run(simulation.events()):
        results.add(estimate)
    results.write(tmp_path, simulation.truth)
    page = (tmp_path / "report.html").read_text()
    assert "The run had trouble." in page
    assert re.findall(r"<figure><img [^>]*><figcaption><b>([\d.]+) s</b> coasting", page) == ["1.0"]


@pytest.mark.parametrize(("ate_m", "nees", "good"), [(0.1, 3, True), (4.4, 3, False), (0.1, 400, False)])
def test_the_verdict_follows_the_error_and_the_covariance(ate_m, nees, good):
    errors = {"ate_m": ate_m, "path_m": 50.0, "position_nees": nees}
    figures = {"frames": 10, "findings": [], "restarts": [], "errors": errors}
    assert verdict(figures, np.full(10, Status.TRACKING))[0] == good


def test_lengths_have_fitting_units():
    assert [length_text(metres) for metres in (0.00442, 4.4002, 3120)] == ["4.42 mm", "4.4 m", "3.12 km"]


def test_a_rerun_recording_has_every_frame(simulated, tmp_path):
    pytest.importorskip("rerun")
    vio("run", simulated, "--out", tmp_path, "--rerun", tmp_path / "run.rrd")
    recorded = (tmp_path / "run.rrd").read_bytes()
    assert recorded.startswith(b"RRF")
    assert len(recorded) > 10_000 * summary(tmp_path)["frames"]
    assert all(name in recorded for name in (b"world/landmarks", b"images/head0/tracks", b"status"))
    assert not list(tmp_path.glob(".*.partial"))
    assert "ends in .rrd" in refused("run", simulated, "--out", tmp_path, "--rerun", tmp_path / "trajectory.txt")


@pytest.mark.slow
def test_a_folder_of_sequences_gives_a_table_with_its_failures(simulated, tmp_path, capsys):
    # As TUM-VI is laid out.
    sequence = tmp_path / "data/room1"
    shutil.copytree(simulated, sequence, ignore=shutil.ignore_patterns("sensor.yaml"))
    (sequence / "mav0/state_groundtruth_estimate0").rename(sequence / "mav0/mocap0")
    (sequence / "dso").mkdir()
    (sequence / "dso/camchain.yaml").write_text(kalibr.dumps(load_rig([simulated])))
    (tmp_path / "data/broken/mav0").mkdir(parents=True)
    dataset(tmp_path / "data", tmp_path / "cache")
    broken, room, mean = capsys.readouterr().out.splitlines()[2:]
    assert "failed" in broken
    assert float(room.split("|")[3]) < 0.02
    assert "Mean of 1 of 2" in mean
