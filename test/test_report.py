import os
import re
import shutil
import subprocess

import pytest
from helpers import vio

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
    assert page.count('js-plotly-plot"') == 5
    assert "<canvas" in page
    assert page.count('class="js-line"') >= 6 + 6 + 3 + 2
    assert "&lt;img src=x" in page
    assert "<img src" not in page
